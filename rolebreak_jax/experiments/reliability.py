"""Calibrates a probe on one set of images, and measures the outcome on another.

Two kinds of range come with the figures. A confidence interval says where this probe's true rate
lies. A chance range says what luck alone can make a figure, when the calibration works as meant.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.special import expit

from rolebreak_jax.experiments.metrics import TAIL
from rolebreak_jax.method.calibration import (
    LEAST_SLOPE,
    Calibration,
    false_alarm_cut,
    fit_sigmoid,
)

BINS = 10
_FEWEST_OF_A_CLASS = 5  # With fewer rows of either class, no slope and intercept are fitted.
_ROUGH_BELOW = 25  # With fewer, a note warns that the calibration is rough.
_RATE_DRAWS, _ERROR_DRAWS = 1000, 200


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Some scored rows: the probe's log-odds, the label and the image of each, all [N]."""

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
    """Fits calibrated probabilities and a threshold, as far as the sample is large enough.

    Args:
      sample: Rows from images that the probe was not trained on.
      rate: The share of faithful rows that the threshold may flag.

    Returns:
      The calibration, or None without faithful rows, and notes for the user on what it lacks.
    """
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
    """Predicted and observed rates in ten equal bins of probability, leaving out empty bins."""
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


def _random_divisions(known: Sample, new: Sample, draws: int) -> Iterator[tuple[Sample, Sample]]:
    """Pools the two samples' images, and divides them at random into sets of the same sizes.

    The probe was trained on neither set, so the real division is as good as any of these. A
    figure's spread over them reflects the luck of both samples, with each image kept whole.
    """
    names, images = np.unique(np.concatenate([known.images, new.images]), return_inverse=True)
    both = Sample(np.r_[known.logits, new.logits], np.r_[known.labels, new.labels], images)
    first, rng = np.isin(names, known.images), np.random.default_rng(0)
    for _ in range(draws):
        rows = rng.permutation(first)[images]
        yield both[rows], both[~rows]


def _central_range(values: list[float]) -> list[float]:
    low = np.quantile(values, TAIL, method="lower")
    high = np.quantile(values, 1 - TAIL, method="higher")
    return [float(low), float(high)]


def confidence_interval(flagged: np.ndarray, images: np.ndarray) -> list[float] | None:
    """A 95% confidence interval for the share of rows that are flagged. Both arrays are [N].

    Rows of one image tend to be flagged together, so they count for fewer independent rows. This
    is the Clopper-Pearson interval at that effective number, as Korn and Graubard proposed. Unlike
    a bootstrap, it keeps its width when nothing is flagged. It is None for under two images.
    """
    _, image_of, sizes = np.unique(images, return_inverse=True, return_counts=True)
    if (count := len(sizes)) < 2:
        return None
    rows, rate = len(flagged), flagged.mean()
    variance = np.var(np.bincount(image_of, flagged) - rate * sizes, ddof=1) * count / rows**2
    if variance > 0:
        effective = min(rate * (1 - rate) / variance, rows)
    else:  # Nothing shows how alike an image's rows are, so assume that they are identical.
        effective = rows**2 / np.square(sizes).sum()
    # The variance is itself uncertain when it comes from few images.
    effective *= (stats.t.ppf(TAIL, rows - 1) / stats.t.ppf(TAIL, count - 1)) ** 2
    hits, misses = rate * effective, (1 - rate) * effective
    return [
        float(stats.beta.ppf(TAIL, hits, misses + 1)) if hits else 0.0,
        float(stats.beta.ppf(1 - TAIL, hits + 1, misses)) if misses else 1.0,
    ]


def false_alarm_chance_range(known: Sample, new: Sample, rate: float) -> list[float]:
    """The false-alarm rates that chance allows on `new`, if `known` sets a threshold for `rate`."""
    return _central_range(
        [
            float(np.mean(second.faithful > false_alarm_cut(first.faithful, rate)))
            for first, second in _random_divisions(known, new, _RATE_DRAWS)
            if len(first.faithful) and len(second.faithful)
        ]
    )


def _error_chance_range(known: Sample, new: Sample) -> list[float]:
    errors = []
    for first, second in _random_divisions(known, new, _ERROR_DRAWS):
        slope, intercept = _sigmoid(first)
        errors.append(calibration_error(expit(slope * second.logits + intercept), second.labels))
    return _central_range(errors)


def measure(
    calibration: Calibration, known: Sample | None, new: Sample, rate: float
) -> dict[str, Any]:
    """Measures on `new` a calibration that was made on `known`, for a false-alarm rate of `rate`.

    Without `known`, it was made on `new` itself, and there are no chance ranges.

    Returns:
      The figures for probe.json. One that has no rows to be measured on is None.
    """
    flagged, faithful = new.logits > float(calibration.cut), new.labels == 0
    probabilities = {"": calibration.probability(new.logits), "raw_": expit(new.logits)}
    figures: dict[str, Any] = {
        "rows": len(faithful),
        "faithful": int(faithful.sum()),
        "false_alarm_rate": float(flagged[faithful].mean()) if faithful.any() else None,
        "false_alarm_confidence": confidence_interval(flagged[faithful], new.images[faithful]),
        "detection_rate": None if faithful.all() else float(flagged[~faithful].mean()),
        "detection_confidence": confidence_interval(flagged[~faithful], new.images[~faithful]),
        # These two are chance ranges. Saved probes already have them under these names.
        "false_alarm_interval": (
            false_alarm_chance_range(known, new, rate) if known and faithful.any() else None
        ),
        "error_interval": _error_chance_range(known, new) if known else None,
    }
    for prefix, values in probabilities.items():
        figures[f"{prefix}error"] = calibration_error(values, new.labels)
        figures[f"{prefix}bins"] = reliability(values, new.labels)
    return figures
