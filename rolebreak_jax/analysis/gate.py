"""The first test of every claim about hallucination: do the labels show in attention at all?

A probe can score well on labels that say nothing about a token. If some captions are more often
wrong than others, it can recognise the caption. If late words are more often wrong, it can read the
position. If most true answers are No, it can read the forced word. The gate holds all three fixed.
It fits no probe, so it is cheap.
"""

import dataclasses

import numpy as np
from scipy import stats

from rolebreak_jax.analysis.rank_effects import Contrast, label_contrast, rank_effects
from rolebreak_jax.extraction.rows import Rows

SIGNIFICANCE = 0.01
# Standard errors clustered on fewer images than this are unreliable.
_LEAST_IMAGES = 10
TOO_FEW = (
    "Too few responses hold both a faithful and a hallucinated token to tell hallucination from "
    "the response and the position. Extract more images."
)


def controlled_contrast(rows: Rows) -> Contrast | None:
    """Compares rows with the response, the exact position and the forced answer held fixed.

    Returns None if those leave too little of the labels to test.
    """
    _, strata = np.unique(np.stack([rows.positions, rows.answers]), axis=1, return_inverse=True)
    contrast = label_contrast(rows.labels, rows.image_ids, rows.example_ids, strata.ravel())
    return contrast if contrast.images >= _LEAST_IMAGES else None


def held_fixed(rows: Rows) -> str:
    """What `controlled_contrast` holds fixed, in words."""
    forced = (rows.answers >= 0).any()
    return "the question and the forced answer" if forced else "the response and the position"


@dataclasses.dataclass(frozen=True)
class Gate:
    passed: bool | None  # None if the labels cannot be tested.
    p: float | None
    sentence: str


def run_gate(rows: Rows, contrast: Contrast | None) -> Gate:
    """Tests whether any share of any head differs by label under the `controlled_contrast`."""
    if contrast is None:
        return Gate(None, None, TOO_FEW)
    (effects,) = rank_effects(rows.allocations, contrast)
    two_sided = 2 * np.minimum(effects.p(1), effects.p(-1))
    # Simes's test of "no share differs" is the least of the Benjamini-Hochberg adjusted p-values.
    p = float(stats.false_discovery_control(two_sided.ravel()).min())
    passed = p <= SIGNIFICANCE
    sentence = (
        f"With {held_fixed(rows)} held fixed, attention "
        f"{'differs' if passed else 'shows no clear difference'} between hallucinated and faithful "
        f"tokens ({'p < 0.001' if p < 0.001 else f'p = {p:.3f}'}, corrected for "
        f"{two_sided.size:,} shares)."
    )
    return Gate(passed, p, sentence)
