"""Runs the analyses on one workdir, into analysis.json, figures/ and report.html."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from etils import epath

from rolebreak_jax import __version__, storage
from rolebreak_jax.analysis.catalogue import ANALYSES, Analysis, choose
from rolebreak_jax.analysis.study import NotApplicableError, Section, Study
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.experiments.digest import features_digest
from rolebreak_jax.experiments.results import resume, run_title
from rolebreak_jax.experiments.splits import SEEDS, check_seeds
from rolebreak_jax.extraction.features import Features, Labels, load_features
from rolebreak_jax.extraction.store import Store
from rolebreak_jax.method.checks import check_settings
from rolebreak_jax.method.role import EPS
from rolebreak_jax.report.analysis_page import write_report

FORMAT_VERSION = 1
# Raised whenever the rules for verdicts change, so that verdicts by older rules are not reused.
RULES_VERSION = 2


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
