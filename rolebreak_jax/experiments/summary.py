"""Turns a method's scores on each split into its figures in results.json."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rolebreak_jax.experiments.method import Scored
from rolebreak_jax.experiments.metrics import (
    METRICS,
    bootstrap_intervals,
    mean_of,
    ranking_metrics,
    stratified_auroc,
    summaries_by,
)
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.store.format import Rows


def _mean(records: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {key: mean_of(records, key) for key in METRICS}


def _over_seeds(records: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The mean and the sample standard deviation of the seeds' means."""
    seeds = list(summaries_by("seed", records, _mean).values())
    summary = _mean(seeds)
    for key in METRICS:
        defined = len(seeds) > 1 and summary[key] is not None
        summary[f"{key}_std"] = float(np.std([s[key] for s in seeds], ddof=1)) if defined else None
    return summary


def _records(
    rows: Rows, splits: Sequence[Split], outcomes: Sequence[Scored], chosen: np.ndarray
) -> list[dict[str, Any]]:
    """Each split's metrics on its chosen test rows. A split with none of them is left out."""
    return [
        {"seed": split.seed, "subset": split.subset, "test_rows": int(keep.sum())}
        | ({} if split.fold is None else {"fold": split.fold})
        | ranking_metrics(rows.labels[split.test][keep], outcome.scores[keep])
        for split, outcome in zip(splits, outcomes, strict=True)
        if (keep := chosen[split.test]).any()
    ]


def summarise_part(
    rows: Rows, splits: Sequence[Split], outcomes: Sequence[Scored], chosen: np.ndarray
) -> dict[str, Any]:
    """Like `summarise`, but only on the test rows in the mask `chosen` [N]. Nothing is refitted."""
    records = _records(rows, splits, outcomes, chosen)
    summary = _over_seeds(records)
    if undefined := sum(record["auroc"] is None for record in records):
        summary["note"] = f"These test rows hold one class in {undefined} of {len(records)} splits."
    elif not records:
        summary["note"] = "No split has any of these rows among its test rows."
    return summary | {"per_seed": summaries_by("seed", records, _mean)}


def summarise_within(
    rows: Rows, splits: Sequence[Split], outcomes: Sequence[Scored], strata: np.ndarray
) -> dict[str, Any]:
    """The same fits' mean AUROC, comparing only rows of the same stratum [N]."""
    records = [
        {"auroc": stratified_auroc(rows.labels[split.test], outcome.scores, strata[split.test])}
        for split, outcome in zip(splits, outcomes, strict=True)
    ]
    return {"auroc": mean_of(records, "auroc")}


def summarise(
    rows: Rows, splits: Sequence[Split], outcomes: Sequence[Scored], *, intervals: bool = True
) -> dict[str, Any]:
    """Averages a method's metrics over each seed's subsets and folds, and then over seeds.

    Args:
      rows: The rows that the splits index.
      splits: The splits that were scored.
      outcomes: What `score_splits` returned for them.
      intervals: Whether to add bootstrap intervals, which take most of the time.

    Returns:
      A method's entry in results.json. docs/reference/outputs.md lists its keys.
    """
    records = _records(rows, splits, outcomes, np.ones(len(rows), bool))
    summary = _over_seeds(records)
    if intervals:
        scores = [outcome.scores for outcome in outcomes]
        bounds = bootstrap_intervals(rows.labels, rows.image_ids, splits, scores)
        summary |= {f"{key}_interval": bounds[key] for key in METRICS}
    return summary | {
        "features": max(outcome.features for outcome in outcomes),
        "parameters": max(
            (o.parameters for o in outcomes if o.parameters is not None), default=None
        ),
        "converged": all(outcome.converged for outcome in outcomes),
        "per_seed": summaries_by("seed", records, _mean),
        "per_subset": summaries_by("subset", records, _over_seeds),
        "per_kind": {
            kind: summarise_part(rows, splits, outcomes, rows.kinds == kind)
            for kind in np.unique(rows.kinds).tolist()
            if kind
        },
        "splits": records,
    }
