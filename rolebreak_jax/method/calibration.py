"""From a probe's logits to probabilities that match frequencies, and to a threshold."""

import dataclasses
import math
import numbers

import jax
import numpy as np
from scipy.special import expit

from rolebreak_jax.errors import RoleBreakError

# A positive slope keeps the probe's ranking, on which the threshold rests.
LEAST_SLOPE = 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """`sigmoid(slope * logit + intercept)`. `cut` is the logit at the probe's threshold."""

    slope: jax.Array  # []
    intercept: jax.Array  # []
    cut: jax.Array  # []

    def probability(self, logits: np.ndarray | float) -> np.ndarray:
        """In float64, which keeps apart the logits that float32 would round to certainty."""
        return expit(float(self.slope) * np.asarray(logits, float) + float(self.intercept))

    @property
    def rescales(self) -> bool:
        """False if the sample sufficed only for the threshold."""
        return (float(self.slope), float(self.intercept)) != (1, 0)


def check_rate(rate: float) -> None:
    if not (isinstance(rate, numbers.Real) and 0 < float(rate) < 1):
        raise RoleBreakError(
            f"A false-alarm rate is a fraction between 0 and 1, such as 0.05, not {rate!r}."
        )


def fit_sigmoid(logits: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Platt scaling's slope and intercept. Its softened targets keep separable classes finite."""
    from scipy.optimize import minimize  # Slow to import, and applying a probe does without it.

    wrong, right = np.count_nonzero(labels), np.count_nonzero(labels == 0)
    targets = np.where(labels == 1, (wrong + 1) / (wrong + 2), 1 / (right + 2))
    centre, spread = float(np.mean(logits)), float(np.std(logits)) or 1.0
    design = np.stack([(np.asarray(logits, float) - centre) / spread, np.ones(len(logits))])

    def loss(params: np.ndarray) -> tuple[float, np.ndarray]:
        odds = params @ design
        return np.sum(np.logaddexp(0, odds) - targets * odds), design @ (expit(odds) - targets)

    bounds = [(LEAST_SLOPE * spread, None), (None, None)]
    # L-BFGS-B starts BLAS threads, which on a busy machine cost far more than the fit.
    slope, intercept = minimize(loss, [1.0, 0.0], method="TNC", jac=True, bounds=bounds).x
    return max(slope / spread, LEAST_SLOPE), intercept - slope * centre / spread


def false_alarm_cut(faithful: np.ndarray, rate: float) -> float:
    """The score that a new faithful unit exceeds with probability `rate`, or just under.

    A new score is equally likely to take any of n + 1 ranks, so it exceeds the k-th highest with
    probability k / (n + 1). Too small a sample for `rate` gives its highest.
    """
    rank = max(math.floor(rate * (len(faithful) + 1) + 1e-9), 1)
    return float(np.sort(faithful)[-min(rank, len(faithful))])
