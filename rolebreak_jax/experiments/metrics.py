"""AUROC and AUPRC, with bootstrap intervals that resample images."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.metrics import average_precision_score, roc_auc_score

from rolebreak_jax.experiments.splits import Split

METRICS = ("auroc", "auprc")
BOOTSTRAP_DRAWS = 1000
CONFIDENCE = 0.95
TAIL = (1 - CONFIDENCE) / 2  # The chance that an interval leaves out on each side.


def ranking_metrics(labels: np.ndarray, scores: np.ndarray) -> dict[str, float | None]:
    """AUROC and average precision of scores [N]. Both are None if the labels hold one class."""
    if len(np.unique(labels)) < 2:
        return dict.fromkeys(METRICS)
    return {
        "auroc": float(roc_auc_score(labels, scores)),
        "auprc": float(average_precision_score(labels, scores)),
    }


def stratified_auroc(labels: np.ndarray, scores: np.ndarray, strata: np.ndarray) -> float | None:
    """The AUROC over only those pairs of a hallucinated and a faithful row that share a stratum.

    A score that depends on the stratum alone gets 0.5. It is None if there is no such pair.
    """
    ordered = pairs = 0.0
    for stratum in np.unique(strata):
        inside = strata == stratum
        wrong, right = int(labels[inside].sum()), int(np.sum(labels[inside] == 0))
        ranks = rankdata(scores[inside])[labels[inside] == 1]
        ordered, pairs = ordered + ranks.sum() - wrong * (wrong + 1) / 2, pairs + wrong * right
    return float(ordered / pairs) if pairs else None


def mean_of(records: Sequence[Mapping[str, float | None]], key: str) -> float | None:
    """The mean of one key. It is None if any record's is, since a partial mean would mislead."""
    values = [value for record in records if (value := record[key]) is not None]
    return float(np.mean(values)) if values and len(values) == len(records) else None


def summaries_by(
    key: str, records: Sequence[dict[str, Any]], summarise: Callable[..., dict[str, Any]]
) -> dict[str, dict[str, Any]]:
    """Summarises the records of each seed or subset, leaving out a subset that has no name."""
    names = dict.fromkeys(record[key] for record in records if record[key] != "")
    return {str(name): summarise([r for r in records if r[key] == name]) for name in names}


def weighted_metrics(labels: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """AUROC and average precision [2, B] under row weights [N, B]; NaN where one class is left.

    These are scikit-learn's values for each column of weights, from one sort instead of B.
    """
    order = np.argsort(-scores, kind="stable")
    thresholds = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    weights = weights[order]
    flagged = np.cumsum(weights, axis=0, dtype=np.float32)[thresholds]
    hits = np.cumsum(weights * (labels[order, None] == 1), axis=0, dtype=np.float32)[thresholds]
    gained, alarms = np.diff(hits, axis=0, prepend=np.float32(0)), flagged - hits
    area = (np.diff(alarms, axis=0, prepend=np.float32(0)) * (hits - gained / 2)).sum(0, float)
    precision = (gained * hits / np.maximum(flagged, 1)).sum(0, float)
    positives = np.where((hits[-1] > 0) & (alarms[-1] > 0), hits[-1], np.nan).astype(float)
    return np.stack([area / (positives * alarms[-1]), precision / positives])


def image_draws(images: int) -> np.ndarray:
    """How often each bootstrap draw takes each image, [draws, images]. Every call is the same."""
    chances = np.full(images, 1 / images)
    return np.random.default_rng(0).multinomial(images, chances, BOOTSTRAP_DRAWS)


def percentile_interval(draws: np.ndarray) -> np.ndarray | None:
    """The 95% interval [2] of a figure's draws, or None if over a tenth of them are undefined."""
    defined = draws[np.isfinite(draws)]
    # Many draws fail only when images are few. The others would then understate the spread.
    return np.quantile(defined, [TAIL, 1 - TAIL]) if len(defined) >= 0.9 * len(draws) else None


def bootstrap_intervals(
    labels: np.ndarray,
    image_ids: np.ndarray,
    splits: Sequence[Split],
    scores: Sequence[np.ndarray],
) -> dict[str, list[float] | None]:
    """95% percentile intervals for each metric's mean over the splits.

    A draw resamples the images once for all splits, because splits share test images. Every method
    gets the same draws. A draw that leaves some split with a single class is not counted.

    Args:
      labels: Every row's label, [N].
      image_ids: Every row's image, [N].
      splits: The splits that were scored.
      scores: For each split, the scores of its test rows.

    Returns:
      Each metric's lower and upper bound, or None if over a tenth of the draws were not counted.
    """
    images, image_of = np.unique(image_ids, return_inverse=True)
    counts = np.ascontiguousarray(image_draws(len(images)).T, np.float32)
    draws = np.mean(
        [
            weighted_metrics(labels[split.test], values, counts[image_of[split.test]])
            for split, values in zip(splits, scores, strict=True)
        ],
        axis=0,
    )
    return {
        name: None if bounds is None else bounds.clip(0, 1).tolist()
        for name, bounds in zip(METRICS, map(percentile_interval, draws), strict=True)
    }
