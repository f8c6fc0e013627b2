"""Turns measurements and their uncertainty into a verdict."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

HELD, PARTLY_HELD, DID_NOT_HOLD, INCONCLUSIVE = (
    "held",
    "partly held",
    "did not hold",
    "inconclusive",
)
# Two AUROCs this close count as equal. It is the paper's own margin.
MARGIN = 0.01
# Below this AUROC, a probe reads too little for a claim about what it reads to hold.
READABLE = 0.7
# The chance that any of the intervals behind one verdict misses its true value.
SIGNIFICANCE = 0.05


@dataclasses.dataclass(frozen=True)
class Comparison:
    """A measured value, which a claim needs to lie above one bound, below another, or both."""

    label: str
    value: float
    error: float  # The value's standard error.
    above: float = -math.inf
    below: float = math.inf
    freedom: float = math.inf  # Degrees of freedom of the error.

    def interval(self, significance: float) -> tuple[float, float]:
        reach = float(stats.t.isf(significance / 2, self.freedom)) * self.error
        return self.value - reach, self.value + reach

    def met(self, significance: float) -> bool | None:
        """True or False if the whole interval agrees, and None if it spans a bound."""
        low, high = self.interval(significance)
        if self.above < low and high < self.below:
            return True
        return False if high <= self.above or low >= self.below else None

    @property
    def needs(self) -> str:
        bounds = (("above", self.above), ("below", self.below))
        return " and ".join(f"{word} {bound:g}" for word, bound in bounds if math.isfinite(bound))


def compare(label: str, draws: np.ndarray, **bounds: float) -> Comparison:
    """A comparison of a figure that comes with resampled copies of itself.

    Args:
      label: What the figure is, for the report.
      draws: [1 + B]: the measured figure, then its value in each resampling of the images. All
        probes share their resamplings, so the difference of two such arrays is a paired one.
      **bounds: `above`, `below` or both.
    """
    return Comparison(label, float(draws[0]), float(np.std(draws[1:], ddof=1)), **bounds)


def readable(label: str, draws: np.ndarray) -> Comparison:
    """Requires that a probe reads enough for a claim about what it reads to mean something."""
    return compare(f"AUROC of {label}", draws, above=READABLE)


def conclude(
    sentence: str,
    required: Sequence[Comparison | bool | None],
    further: Sequence[Comparison | bool | None] = (),
) -> dict[str, Any]:
    """Decides a claim.

    The claim did not hold if a required condition fails. Otherwise it is inconclusive if one of
    them is undecided. Once all of them are met, it held if the further conditions are met too,
    partly held if one of those fails, and is inconclusive in between. So "partly held" needs the
    same evidence for the core of the claim as "held" does.

    Args:
      sentence: What was measured. The interval that decided the verdict is added to it.
      required: The core of the claim. A condition is a comparison, or the outcome of a test that
        was made elsewhere, with None for undecided.
      further: The rest of the claim.

    Returns:
      The `verdict`, the `sentence` and the `comparisons`, whose intervals are widened by
      Bonferroni's correction so that they all hold together with 95% confidence.
    """
    comparisons = [c for c in (*required, *further) if isinstance(c, Comparison)]
    level = SIGNIFICANCE / max(len(comparisons), 1)

    def met(condition: Comparison | bool | None) -> bool | None:
        return condition.met(level) if isinstance(condition, Comparison) else condition

    # For a claim that held, a difference says more than that its probe was readable.
    verdict, deciding = HELD, [c for c in comparisons if c.above != READABLE] or comparisons
    for conditions, if_failed in ((required, DID_NOT_HOLD), (further, PARTLY_HELD)):
        failed = [c for c in conditions if met(c) is not None and not met(c)]
        undecided = [c for c in conditions if met(c) is None]
        if failed or undecided:
            verdict = if_failed if failed else INCONCLUSIVE
            deciding = [c for c in failed or undecided if isinstance(c, Comparison)]
            break
    if deciding:
        weakest = min(deciding, key=lambda c: _room(c, level))
        low, high = weakest.interval(level)
        sentence += (
            f" {weakest.label} is {weakest.value:z.3f} (interval {low:z.3f} to {high:z.3f}), and "
            f"the claim needs it {weakest.needs}."
        )
    entries = [
        {
            "label": comparison.label,
            "value": comparison.value,
            "interval": list(comparison.interval(level)),
            "needs": comparison.needs,
            "required": comparison in required,
            "met": comparison.met(level),
        }
        for comparison in comparisons
    ]
    return {"verdict": verdict, "sentence": sentence, "comparisons": entries}


def _room(comparison: Comparison, significance: float) -> float:
    """How far the interval stays inside the bounds; negative if it crosses one."""
    low, high = comparison.interval(significance)
    return min(low - comparison.above, comparison.below - high)
