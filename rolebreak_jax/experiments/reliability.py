"""Calibrates a probe on one set of images, and measures the outcome on another."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from rolebreak_jax.experiments.metrics import CONFIDENCE
from rolebreak_jax.method.calibration import (
    LEAST_SLOPE,
    Calibration,
    false_alarm_cut,
    fit_sigmoid,
)

BINS = 10
_FEWEST_OF_A_CLASS = 5  # To fit a slope and an intercept.
_ROUGH_BELOW = 25
_RATE_DRAWS, _ERROR_DRAWS = 1000, 200


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Scored units, [N] each."""

    logits: np.ndarray
    labels: np.ndarray
    images: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Sample":
        return Sample(self.logits[rows], self.labels[rows], self.images[rows])

    @property
    def faithful(self) -> np.ndarray:
        return self.logits[self.labels == 0]

    @property
    def rarer_class(self) -> int:
        return int(np.bincount(self.labels, minlength=2).min())


def calibrate(sample: Sample, rate: float) -> tuple[Calibration | None, list[str]]:
    """As much of a calibration as the sample allows, and notes on what it does not."""
    faithful, notes = len(sample.faithful), []
    held = (
        f"The calibration images hold {faithful} faithful and "
        f"{len(sample.labels) - faithful} hallucinated outputs"
    )
    if not faithful:
        return None, [f"{held}, so `detect` gives raw probabilities and flags above 0.5."]
    if sample.rarer_class < _FEWEST_OF_A_CLASS:
        notes.append(
            f"{held}. Calibrating takes {_FEWEST_OF_A_CLASS} of each, so probabilities stay raw "
            "and only the threshold is set. Extract more images."
        )
    elif sample.rarer_class < _ROUGH_BELOW:
        notes.append(f"{held}, so the calibration is rough. Extract more images.")
    slope, intercept = _sigmoid(sample)
    if slope < 1.01 * LEAST_SLOPE:
        notes.append(
            "On the calibration images the probe ranks the model's own outputs no better than "
            "chance, so every probability is near the base rate and flags mean little."
        )
    if faithful < (needed := math.ceil(1 / rate - 1e-9) - 1):
        notes.append(
            f"A false-alarm rate of {rate:g} takes {needed} faithful outputs to set. The threshold "
            f"is the highest of the {faithful} here, which gives about {1 / (faithful + 1):.2g}."
        )
    values = {"slope": slope, "intercept": intercept, "cut": false_alarm_cut(sample.faithful, rate)}
    return Calibration(**{k: jnp.asarray(np.float32(v)) for k, v in values.items()}), notes


def _sigmoid(sample: Sample) -> tuple[float, float]:
    enough = sample.rarer_class >= _FEWEST_OF_A_CLASS
    return fit_sigmoid(sample.logits, sample.labels) if enough else (1.0, 0.0)


def reliability(probabilities: np.ndarray, labels: np.ndarray) -> list[dict[str, float]]:
    """The occupied ones of ten equal bins of probability."""
    bins = np.minimum((probabilities * BINS).astype(int), BINS - 1)
    return [
        {
            "rows": int(inside.sum()),
            "predicted": float(probabilities[inside].mean()),
            "observed": float(labels[inside].mean()),
        }
        for inside in (bins == index for index in np.unique(bins))
    ]


def calibration_error(probabilities: np.ndarray, labels: np.ndarray) -> float:
    """The expected calibration error: each bin's gap, weighted by its share of the rows."""
    bins = reliability(probabilities, labels)
    return sum(b["rows"] * abs(b["predicted"] - b["observed"]) for b in bins) / len(labels)


def _redeals(known: Sample, new: Sample, draws: int) -> Iterator[tuple[Sample, Sample]]:
    """The two samples' images, dealt again at random into two sets of the same sizes.

    The probe has seen neither set, so the real deal is just one more of these. The spread of a
    figure over them covers the luck of both samples, and any likeness within an image.
    """
    names, images = np.unique(np.concatenate([known.images, new.images]), return_inverse=True)
    both = Sample(np.r_[known.logits, new.logits], np.r_[known.labels, new.labels], images)
    first, rng = np.isin(names, known.images), np.random.default_rng(0)
    for _ in range(draws):
        rows = rng.permutation(first)[images]
        yield both[rows], both[~rows]


def _interval(values: list[float]) -> list[float]:
    tail = (1 - CONFIDENCE) / 2
    low, high = (
        np.quantile(values, tail, method="lower"),
        np.quantile(values, 1 - tail, method="higher"),
    )
    return [float(low), float(high)]


def false_alarm_interval(known: Sample, new: Sample, rate: float) -> list[float]:
    """Where the false-alarm rate on `new` should fall, if `known` sets the threshold for `rate`."""
    return _interval(
        [
            float(np.mean(second.faithful > false_alarm_cut(first.faithful, rate)))
            for first, second in _redeals(known, new, _RATE_DRAWS)
            if len(first.faithful) and len(second.faithful)
        ]
    )


def _error_interval(known: Sample, new: Sample) -> list[float]:
    errors = []
    for first, second in _redeals(known, new, _ERROR_DRAWS):
        slope, intercept = _sigmoid(first)
        errors.append(calibration_error(expit(slope * second.logits + intercept), second.labels))
    return _interval(errors)


def measure(calibration: Calibration, known: Sample, new: Sample, rate: float) -> dict[str, Any]:
    """How a calibration made on `known` does on `new`. A figure without rows to rest on is None."""
    flagged, faithful = new.logits > float(calibration.cut), new.labels == 0
    probabilities = {"": calibration.probability(new.logits), "raw_": expit(new.logits)}
    figures: dict[str, Any] = {
        "rows": len(faithful),
        "faithful": int(faithful.sum()),
        "false_alarm_rate": float(flagged[faithful].mean()) if faithful.any() else None,
        "false_alarm_interval": false_alarm_interval(known, new, rate) if faithful.any() else None,
        "detection_rate": None if faithful.all() else float(flagged[~faithful].mean()),
        "error_interval": _error_interval(known, new),
    }
    for prefix, values in probabilities.items():
        figures[f"{prefix}error"] = calibration_error(values, new.labels)
        figures[f"{prefix}bins"] = reliability(values, new.labels)
    return figures
