"""Lists the analyses, and runs them on one workdir into analysis.json, figures/ and report.html."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from etils import epath

from rolebreak_jax import __version__, storage
from rolebreak_jax.analysis.claims.ablations import channel_choice, components, ladder
from rolebreak_jax.analysis.claims.case_study import case_study
from rolebreak_jax.analysis.claims.controls import polarity, sample_efficiency
from rolebreak_jax.analysis.claims.finding1 import directions, sufficiency
from rolebreak_jax.analysis.claims.finding2 import deviations, head_maps, roles
from rolebreak_jax.analysis.claims.finding3 import amplitude, anatomy
from rolebreak_jax.analysis.study import NotApplicableError, Section, Study
from rolebreak_jax.analysis.verdicts import DID_NOT_HOLD, INCONCLUSIVE
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.experiments.results import resume, run_title
from rolebreak_jax.experiments.splits import SEEDS, check_seeds
from rolebreak_jax.method.checks import check_settings
from rolebreak_jax.method.role import EPS
from rolebreak_jax.report.analysis_page import write_report
from rolebreak_jax.store.features import Features, Labels, features_digest, load_features
from rolebreak_jax.store.shards import Store


@dataclasses.dataclass(frozen=True)
class Analysis:
    """One claim of the paper, and the function that tests it."""

    measure: Callable[[Study], Section]
    group: str
    claim: str
    # Whether the claim can hold only if the labels pass the gate. The exceptions make the gate's
    # comparison themselves, on what they measure, or say nothing about hallucination.
    gated: bool = True

    @property
    def name(self) -> str:
        return self.measure.__name__

    def run(self, study: Study) -> Section:
        """The claim's section of analysis.json. Its figures are measured whatever the gate says."""
        section = self.measure(study)
        if self.gated:
            section["gate"] = dataclasses.asdict(study.gate)
        if verdict := self.verdict_of_gate(study):
            sentence = f"{study.gate.sentence} The figures may have other causes. "
            section |= {"verdict": verdict, "sentence": sentence + section["sentence"]}
        return section

    def verdict_of_gate(self, study: Study) -> str | None:
        """The verdict if the gate settles it, which takes no fit. None if the claim's tests do."""
        if not self.gated or study.gate.passed:
            return None
        return INCONCLUSIVE if study.gate.passed is None else DID_NOT_HOLD


ANALYSES = (
    Analysis(directions, "finding1", "An indicator's direction depends on the head", gated=False),
    Analysis(sufficiency, "finding1", "Pooling a layer's heads loses information"),
    Analysis(roles, "finding2", "Heads have stable and distinct roles", gated=False),
    Analysis(deviations, "finding2", "Deviations repeat, and gather in a few heads"),
    Analysis(
        head_maps, "finding2", "A hallucinated token strays further from the role", gated=False
    ),
    Analysis(anatomy, "finding3", "A linear probe reads which head and source moved"),
    Analysis(amplitude, "finding3", "The signal is the pattern, not its size"),
    Analysis(components, "ablations", "Four sources beat one, and no MLP is needed"),
    Analysis(case_study, "case_study", "Hallucinations come in distinct patterns"),
    Analysis(ladder, "ablations", "Head identity is the ingredient that matters"),
    Analysis(channel_choice, "ablations", "The four sources beat other head statistics"),
    Analysis(polarity, "controls", "The forced answer does not explain the score"),
    Analysis(sample_efficiency, "controls", "A few hundred labels a class are enough"),
)


def choose(names: Sequence[str] | None) -> list[Analysis]:
    """The analyses with these names or in these groups; all of them for None."""
    if names is None:
        return list(ANALYSES)
    names = [name.strip() for name in (names.split(",") if isinstance(names, str) else names)]
    singles = [analysis.name for analysis in ANALYSES]
    groups = list(dict.fromkeys(a.group for a in ANALYSES if a.group not in singles))
    if not names or (unknown := [name for name in names if name not in singles + groups]):
        problem = f"There is no analysis {unknown[0]!r}" if names else "No analysis was chosen"
        raise RoleBreakError(
            f"{problem}. The analyses are {', '.join(singles)}, in the groups {', '.join(groups)}."
        )
    return [analysis for analysis in ANALYSES if {analysis.name, analysis.group} & set(names)]


FORMAT_VERSION = 1
# Raised whenever the rules for verdicts change, so that verdicts by older rules are not reused.
RULES_VERSION = 3


def analyze(
    workdir: storage.PathLike,
    *,
    only: Sequence[str] | None = None,
    allow_partial: bool = False,
    labels: Labels = None,
    seeds: Sequence[int] = SEEDS,
    eps: float = EPS,
    C: float = 1.0,
) -> dict[str, Any]:
    """Tests the paper's claims on the features in a workdir.

    analysis.json is saved after each probe and each analysis. Whatever it already holds for the
    same features and settings is not computed again. Results for other features or settings are
    kept under `earlier/`, with their report.

    Args:
      workdir: A folder that `extract` has filled.
      only: The names or groups of the analyses to run. By default, all of them.
      labels: Corrected labels to use in place of the stored ones, as for `load_features`.
      allow_partial: Whether to accept an unfinished feature store.
      seeds: One 80/20 split is made for each. The first also seeds the folds and the nulls.
      eps: Added to the shares before their logarithms are taken.
      C: The inverse strength of the probes' L2 penalty.

    Returns:
      The content of analysis.json.
    """
    check_settings(eps, C)
    check_seeds(seeds)
    chosen = choose(only)
    features = load_features(workdir, allow_partial=allow_partial, labels=labels)
    _check_rows(features, workdir)
    path = storage.as_path(workdir) / "analysis.json"
    settings: Section = {"seeds": [int(seed) for seed in seeds], "eps": float(eps), "C": float(C)}
    header = _header(features, settings, partial=bool(Store(workdir).absent_shards()))
    results: Section = _resume(path, header) | {"title": run_title(features)}
    study = Study(
        features=features,
        probes=results["probes"],
        save=lambda: _save(path, results),
        **settings,
    )
    study.save()  # The results may have come from `earlier/`, with nothing left to compute.
    for analysis in chosen:
        earlier = results["analyses"][analysis.name]
        # What was skipped is tried again, since a mended shard or a larger machine may allow it.
        if earlier["status"] == "done" and not earlier.get("skipped"):
            continue
        try:
            outcome = {"status": "done"} | analysis.run(study)
        except NotApplicableError as error:
            outcome = {"status": "not applicable", "reason": str(error)}
        results["analyses"][analysis.name] = _entry(analysis, outcome)
        study.save()
    write_report(workdir, results)
    return results


def _check_rows(features: Features, workdir: storage.PathLike) -> None:
    if not len(features):
        raise RoleBreakError(f"{workdir} has no scored rows to analyse. Extract more images.")
    shares = features.allocations
    valid = (shares.min(axis=(1, 2, 3)) >= 0) & np.isfinite(shares.max(axis=(1, 2, 3)))
    if not valid.all():
        raise RoleBreakError(
            f"In {workdir}, the allocations of rows {some_of(features.ids[~valid])} are not finite "
            "shares. Extract into a new workdir, with --dtype=float32 if the model overflowed."
        )


def _header(features: Features, settings: Section, partial: bool) -> Section:
    """Everything that the figures depend on."""
    manifest = features.manifest
    digest = hashlib.sha256(json.dumps(dataclasses.asdict(manifest), sort_keys=True).encode())
    for column in (features.ids, features.image_ids, features.labels, features.allocations):
        digest.update(np.ascontiguousarray(column).view(np.uint8).data)
    data = {
        "benchmark": manifest.benchmark,
        "unit": manifest.unit,
        "rows": len(features),
        "hallucinated": int(features.labels.sum()),
        "images": len(np.unique(features.image_ids)),
        "partial": partial,
        "digest": digest.hexdigest(),
        "features": features_digest(features),  # As in results.json, for `compare` to match.
        "labels": manifest.settings.get("labels"),
    }
    versions = {"format_version": FORMAT_VERSION, "version": __version__, "rules": RULES_VERSION}
    return versions | {"model": manifest.model, "settings": settings, "data": data}


def _entry(analysis: Analysis, outcome: Section) -> Section:
    return {"group": analysis.group, "claim": analysis.claim} | outcome


def _checksum(results: Section) -> str:
    content = {key: value for key, value in results.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _save(path: epath.Path, results: Section) -> None:
    results["checksum"] = _checksum(results)
    storage.write_json(path, results)


def _resume(path: epath.Path, header: Section) -> Section:
    """The intact results with this header if there are any, and otherwise empty ones."""

    def usable(earlier: Section) -> bool:
        return earlier | header == earlier and earlier.get("checksum") == _checksum(earlier)

    if earlier := resume(path, usable, ["report.html", "figures"]):
        return earlier
    advice = "Run `rolebreak analyze --only={}` to add it."
    analyses = {
        analysis.name: _entry(
            analysis, {"status": "not run", "reason": advice.format(analysis.name)}
        )
        for analysis in ANALYSES
    }
    return header | {"analyses": analyses, "probes": {}}
