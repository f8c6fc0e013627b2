"""Measures every method on one workdir, with flipping and CHAIR, and writes results.json."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from etils import epath
from sklearn.metrics import accuracy_score, f1_score

from rolebreak_jax import __version__, progress, storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.baselines import all_methods
from rolebreak_jax.experiments.method import Method, check_splits, score_splits, without_output
from rolebreak_jax.experiments.metrics import mean_of, summaries_by
from rolebreak_jax.experiments.own_methods import code_digest, prepared
from rolebreak_jax.experiments.results import (
    FORMAT_VERSION,
    malformed_keys,
    results_path,
    resume,
    run_title,
)
from rolebreak_jax.experiments.splits import SEEDS, Split, check_seeds, holdout_splits
from rolebreak_jax.experiments.summary import (
    summarise,
    summarise_part,
    summarise_within,
)
from rolebreak_jax.method.checks import check_settings
from rolebreak_jax.method.role import EPS
from rolebreak_jax.store.features import Features, Labels, features_digest, load_features
from rolebreak_jax.store.format import Rows
from rolebreak_jax.store.shards import Store
from rolebreak_jax.user_code import own_object

FLIPPING_METRICS = ("accuracy", "macro_f1")


def _answer_metrics(truth: np.ndarray, answers: np.ndarray) -> dict[str, float]:
    return {
        "accuracy": float(accuracy_score(truth, answers)),
        "macro_f1": float(f1_score(truth, answers, average="macro")),
    }


def flipping(
    rows: Rows, own: np.ndarray, splits: Sequence[Split], logits: Sequence[np.ndarray]
) -> dict[str, Any]:
    """Flips each answer that the detector gives more than 0.5, as in the paper's Section 4.5.

    Args:
      rows: The N forced answers.
      own: The mask [N] that `own_answers` gives.
      splits: Only their test rows are measured.
      logits: For each split, the detector's log-odds on its test rows.

    Returns:
      Accuracy and macro-F1 before and after: overall, by seed, by subset, and for each split.
    """
    records: list[dict[str, Any]] = []
    for split, values in zip(splits, logits, strict=True):
        given, flip = split.test[own[split.test]], values[own[split.test]] > 0
        answers = rows.answers[given]
        truth = answers ^ rows.labels[given]
        records.append(
            {
                "seed": split.seed,
                "subset": split.subset,
                "questions": len(given),
                "flipped": int(flip.sum()),
                "before": _answer_metrics(truth, answers),
                "after": _answer_metrics(truth, answers ^ flip),
            }
        )

    def mean(chosen: list[dict[str, Any]]) -> dict[str, Any]:
        return {
            stage: {key: mean_of([r[stage] for r in chosen], key) for key in FLIPPING_METRICS}
            for stage in ("before", "after")
        }

    return mean(records) | {
        "per_seed": summaries_by("seed", records, mean),
        "per_subset": summaries_by("subset", records, mean),
        "splits": records,
    }


def chair(features: Features) -> dict[str, Any]:
    """The shares of captions and of mentions that hallucinate. Captions with no mention count."""
    captions = len(features.responses.keys() | set(features.example_ids.tolist()))
    return {
        "chair_s": len(np.unique(features.example_ids[features.labels == 1])) / captions,
        "chair_i": float(features.labels.mean()),
        "captions": captions,
        "mentions": len(features),
    }


_NOT_REACHED = "The evaluation stopped before this method. Run `rolebreak evaluate` again."


def evaluate(
    workdir: storage.PathLike,
    *,
    methods: Sequence[str | Method] | None = None,
    seeds: Sequence[int] = SEEDS,
    eps: float = EPS,
    C: float = 1.0,
    original_recipes: bool = False,
    allow_partial: bool = False,
    labels: Labels = None,
) -> dict[str, Any]:
    """Measures methods on held-out images, by the protocol of the paper's Section 4.2.

    results.json is saved after each method. A method that was already measured, on the same
    features and with the same settings, is not computed again, unless it is your own.
    Results for other features or settings are kept in the workdir's `earlier` folder.

    Args:
      workdir: The folder that holds the feature store.
      methods: Our methods' names, and your own as `Method`s or as "FILE.py:NAME". By default, all
        of ours that apply to the store.
      seeds: Each seed holds out a different fifth of the images.
      eps: Added to every share before the logarithms, as in `fit_probe`.
      C: The inverse strength of the detector's L2 penalty, as in `fit_probe`.
      original_recipes: Whether DHCP and VIB-Probe train with their original settings.
      allow_partial: Whether to accept a store whose extraction is not finished.
      labels: Files of corrected labels, to use instead of the stored ones.

    Returns:
      What results.json then holds. docs/reference/outputs.md lists its keys.
    """
    check_settings(eps, C)
    check_seeds(seeds)
    known = all_methods(eps, C, original_recipes)
    chosen, codes = _choose(known, methods)
    features = load_features(workdir, allow_partial=allow_partial, labels=labels)
    splits = holdout_splits(features, seeds)
    check_splits(features.labels, splits)
    manifest = features.manifest
    unit = manifest.scored_unit
    own = unit.calibration_rows(features) if unit.is_short_answer else None

    settings = {"seeds": [int(seed) for seed in seeds], "eps": float(eps), "C": float(C)}
    settings["original_recipes"] = bool(original_recipes)
    results = _describe(features, settings, partial=bool(Store(workdir).absent_shards()))
    results["skipped"] = {m.name: why for m in chosen if (why := m.obstacle(features))}
    if refused := [name for name in codes if name in results["skipped"]]:
        raise RoleBreakError(f"Cannot evaluate {refused[0]}. {results['skipped'][refused[0]]}")
    if all(method.name in results["skipped"] for method in chosen):
        reasons = " ".join(f"{name}: {why}" for name, why in results["skipped"].items())
        raise RoleBreakError(f"None of the chosen methods applies to {workdir}. {reasons}")
    if unit.is_short_answer and own is None:
        why = f"The model's own answers are not known. {without_output(manifest)}"
        results["skipped"] |= dict.fromkeys(("own_answers", "flipping"), why)
    path = results_path(workdir)
    results |= _finished_work(path, results)
    for name in codes:  # Its code may have changed in ways that no file shows.
        results["methods"].pop(name, None)
    todo = [m for m in chosen if m.name not in results["skipped"] | results["methods"]]
    results["unfinished"] = {method.name: _NOT_REACHED for method in todo}

    for number, method in enumerate(todo, 1):
        title = f"Evaluating {method.name} ({number}/{len(todo)})"
        try:
            with progress.bar(title, len(splits), "splits") as advance:
                outcomes = score_splits(method, features, splits, functools.partial(advance, 1))
        except RoleBreakError as error:
            results["unfinished"][method.name] = str(error)
            continue
        summary = summarise(features, splits, outcomes) | {"control": method.control}
        summary |= {"code": codes[method.name]} if method.name in codes else {}
        if unit.names_objects:
            # A repeated mention has the first one's label, and is easy to tell from a first.
            first = features.repeats == 0
            summary["first_mentions"] = summarise_part(features, splits, outcomes, first)
        for name, strata in unit.control_strata(features).items():
            summary[name] = summarise_within(features, splits, outcomes, strata)
        if own is not None:
            summary["own_answers"] = summarise_part(features, splits, outcomes, own)
            if method.name == "role_break":
                logits = [outcome.scores for outcome in outcomes]
                results["flipping"] = flipping(features, own, splits, logits)
        finished = results["methods"] | {method.name: summary}
        results["methods"] = {name: finished[name] for name in known | finished if name in finished}
        del results["unfinished"][method.name]
        storage.write_json(path, results)
    if results["methods"] or (codes and path.exists()):
        storage.write_json(path, results)
    _report_failures(results, path)
    return results


def _choose(
    known: dict[str, Method], wanted: Sequence[str | Method] | None
) -> tuple[list[Method], dict[str, str]]:
    """The methods to measure, ours first; and a digest of the code of each of the user's own."""
    listed = (
        list(known) if wanted is None else [wanted] if isinstance(wanted, str | Method) else wanted
    )
    given = [own_object(each, Method) for each in listed]
    if not given or (unknown := [n for n in given if isinstance(n, str) and n not in known]):
        problem = f"There is no method {unknown[0]!r}" if given else "No method was chosen"
        raise RoleBreakError(
            f"{problem}. The methods are {', '.join(known)}. Give your own as FILE.py:NAME."
        )
    chosen, codes = [method for name, method in known.items() if name in given], dict[str, str]()
    for own in (each for each in given if isinstance(each, Method)):
        chosen.append(prepared(own, taken=[*known, *codes, "own_answers", "flipping"]))
        codes[own.name] = code_digest(own)
    return chosen, codes


def _describe(features: Features, settings: dict[str, Any], partial: bool) -> dict[str, Any]:
    """results.json before any method has run."""
    manifest = features.manifest
    results = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "title": run_title(features),
        "model": manifest.model,
        "prompt": manifest.prompt,
        "benchmark": manifest.benchmark,
        "unit": manifest.unit,
        "extraction": manifest.settings,
        "settings": settings,
        "data": {
            "rows": len(features),
            "images": len(set(features.image_ids.tolist())),
            "hallucinated": int(features.labels.sum()),
            "left_out": manifest.left_out,
            "partial": partial,
            "digest": features_digest(features),
        },
        "methods": {},
    }
    return results | ({"chair": chair(features)} if manifest.scored_unit.names_objects else {})


def _finished_work(path: epath.Path, fresh: dict[str, Any]) -> dict[str, Any]:
    """The figures that earlier runs computed from the same features, settings and release."""

    def usable(earlier: dict[str, Any]) -> bool:
        keys = ("format_version", "version", "settings", "data")
        same = all(earlier.get(key) == fresh[key] for key in keys)
        return same and not any(malformed_keys(earlier))

    earlier = resume(path, usable) or {}
    return {key: earlier[key] for key in ("methods", "flipping") if key in earlier}


def _report_failures(results: dict[str, Any], path: epath.Path) -> None:
    if failed := results["unfinished"]:
        first, *others = failed
        also = f" {', '.join(others)} failed too." if others else ""
        kept = f" The methods that finished are in {path}." if results["methods"] else ""
        raise RoleBreakError(failed[first] + also + kept)
