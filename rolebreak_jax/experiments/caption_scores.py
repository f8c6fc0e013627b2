"""CHAIR, object recall and length of captions, with intervals that resample their images."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from rolebreak_jax.experiments.metrics import image_draws, percentile_interval

# Repeating a true object lowers CHAIRi and mends nothing, so `chair_once` counts each object once.
METRICS = ("chair_s", "chair_i", "chair_once", "recall", "words")


def tally(text: str, mentioned: Sequence[str], present: Collection[str]) -> np.ndarray:
    """One caption's numerator and denominator for each metric, [5, 2]."""
    wrong = sum(category not in present for category in mentioned)
    named, found = len(set(mentioned)), len(set(mentioned) & set(present))
    chair = [wrong > 0, 1], [wrong, len(mentioned)], [named - found, named]
    return np.array([*chair, [found, len(present)], [len(text.split()), 1]])


def _resampled(tallies: np.ndarray) -> np.ndarray:
    """Tallies [images, 5, 2] -> metrics [1 + draws, 5]: as measured, then with images resampled.

    The draws are the same at every call, so that two sets of captions can be compared in pairs.
    """
    weights = np.vstack([np.ones(len(tallies)), image_draws(len(tallies))])
    totals = np.tensordot(weights, tallies, 1)
    return totals[..., 0] / np.where(totals[..., 1] > 0, totals[..., 1], np.nan)


def _figures(values: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each metric's value and its interval. They are None where a denominator is zero."""
    points, intervals = {}, {}
    for name, column in zip(METRICS, values.T, strict=True):
        points[name] = float(column[0]) if np.isfinite(column[0]) else None
        bounds = percentile_interval(column[1:])
        intervals[name] = None if bounds is None else bounds.tolist()
    return points, intervals


def caption_scores(tallies: np.ndarray) -> dict[str, Any]:
    """Each metric and its 95% interval, from the captions' tallies [images, 5, 2]."""
    points, intervals = _figures(_resampled(tallies))
    return points | {"intervals": intervals}


def paired_change(tallies: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    """How each metric differs from `reference`, which tallies the same images in the same order."""
    points, intervals = _figures(_resampled(tallies) - _resampled(reference))
    return {"change": points, "change_intervals": intervals}


def gap_at_equal_recall(tallies: np.ndarray, curve: Sequence[np.ndarray]) -> dict[str, Any]:
    """How CHAIRi differs from a control's at the same recall, with the 95% interval.

    Args:
      tallies: The captions to judge, [images, 5, 2].
      curve: The control's captions of the same images, at each of its settings. Its CHAIRi is
        interpolated between them, afresh in each resampling of the images.

    Returns:
      `chair_i` and its `interval`. They are None where the control never loses so much recall.
    """
    columns = [METRICS.index("recall"), METRICS.index("chair_i")]
    ours = _resampled(tallies)[:, columns]  # [1 + draws, 2]
    theirs = np.stack([_resampled(point)[:, columns] for point in curve], 1)
    gaps = np.empty(len(ours))
    for draw, ((recall, chair), points) in enumerate(zip(ours, theirs, strict=True)):
        recalls, chairs = points[np.lexsort(points.T[::-1])].T
        gaps[draw] = chair - np.interp(recall, recalls, chairs, left=np.nan)
    bounds = percentile_interval(gaps[1:])
    return {
        "chair_i": float(gaps[0]) if np.isfinite(gaps[0]) else None,
        "interval": None if bounds is None else bounds.tolist(),
    }
