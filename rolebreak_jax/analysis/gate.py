"""The first test of every claim about hallucination: do the labels show in attention at all?

A probe can score well on labels that say nothing about a token. If some captions are more often
wrong than others, it can recognise the caption. If late words are more often wrong, it can read
the position. If most true answers are No, it can read the forced word. The gate holds all three
fixed. It fits no probe, so it is cheap.

A feature's AUROC less 0.5 equals the difference between the classes' mean ranks, with ranks scaled
to a range of 1. That difference is the slope of a regression of the ranks on the label. Written as
a regression, it can hold other things fixed, and it has a standard error clustered by image.

Axes: N rows, G images, K strata, D features.
"""

import dataclasses

import numpy as np
from scipy import linalg, sparse, stats

from rolebreak_jax.analysis.groups import clustered_mean, group_weights
from rolebreak_jax.store.format import Rows

_COLUMNS_AT_ONCE = 128
# Differences smaller than this are rounding errors.
_ROUNDING = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Contrast:
    """The part of the labels that is left once the things held fixed are regressed out."""

    weights: sparse.csr_array  # [G, N]: what is left of each row's label, under its image.
    design: sparse.csr_array  # [K, N]: each row's stratum, less the mean of its response.
    overlap: np.ndarray  # [G, K]: turns the strata's sums into their part of each image's sum.
    information: np.ndarray  # [G]: the sum of each image's squared weights.
    inflation: float  # Fitting the strata shrinks the residuals, so errors are scaled up by this.

    @property
    def images(self) -> float:
        """How many equally informative images these labels are worth (Kish's effective size)."""
        total = self.information.sum()
        return float(total**2 / np.square(self.information).sum()) if total > _ROUNDING else 0.0


def label_contrast(
    labels: np.ndarray,
    images: np.ndarray,
    responses: np.ndarray | None = None,
    strata: np.ndarray | None = None,
) -> Contrast:
    """Prepares the comparison of hallucinated with faithful rows.

    Args:
      labels: [N], 1 for a hallucinated row.
      images: [N], each row's image.
      responses: [N]. If given, each response has a level of its own, so only differences inside a
        response count. A response belongs to one image.
      strata: [N]. If given, each stratum, such as a position, has a level of its own too.

    Returns:
      What `rank_effects` needs, for any features of these rows.
    """
    design = group_weights(np.zeros(len(labels)) if strata is None else strata)
    left, freedom = labels.astype(float), len(labels)
    if responses is not None:
        members = group_weights(responses)
        averages = sparse.diags_array(1 / members.sum(axis=1)) @ members
        design = design - design @ averages.T @ members
        left, freedom = left - averages @ left @ members, freedom - members.shape[0]
    gram = (design @ design.T).toarray()
    inverse, fitted = linalg.pinvh(gram, atol=_ROUNDING, rtol=_ROUNDING, return_rank=True)
    left = left - inverse @ (design @ left) @ design
    weights = group_weights(images) @ sparse.diags_array(left)
    return Contrast(
        weights=weights,
        design=design,
        overlap=(weights @ design.T) @ inverse,
        information=weights @ left,
        inflation=float(np.sqrt(freedom / max(freedom - fitted, 1))),
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Effects:
    """Effects on the scale of AUROC less 0.5, positive where hallucinated rows are higher."""

    values: np.ndarray
    errors: np.ndarray  # Standard errors, in the shape of `values`.
    freedom: float  # Degrees of freedom of the errors.

    def p(self, sign: int) -> np.ndarray:
        """One-sided p-values that the features rise (`sign` 1) or fall (-1) with hallucination."""
        return stats.t.sf(sign * self.values / (self.errors + _ROUNDING), self.freedom)


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    """[N, D] -> [N, D], from -0.5 to 0.5. Equal values share their mean rank."""
    columns = np.ascontiguousarray(values.T)
    ranks = np.empty(columns.shape)
    for column, own in zip(columns, ranks, strict=True):
        # This is several times faster than SciPy's rankdata, which needs a stable sort.
        order = np.argsort(column)
        ordered = column[order]
        own[order] = ordered.searchsorted(ordered) + ordered.searchsorted(ordered, "right")
    return np.ascontiguousarray(ranks.T) / (2 * len(values)) - 0.5


def rank_effects(values: np.ndarray, *contrasts: Contrast) -> list[Effects]:
    """Regresses each feature's ranks on the label, once for each contrast.

    Args:
      values: [N, ...], the features.
      *contrasts: From `label_contrast`. Each must be worth more than one image.

    Returns:
      For each contrast, effects of shape [...].
    """
    flat, blocks = values.reshape(len(values), -1), []
    for start in range(0, flat.shape[1], _COLUMNS_AT_ONCE):
        ranks = _centred_ranks(flat[:, start : start + _COLUMNS_AT_ONCE])
        blocks.append(
            [
                clustered_mean(c.weights @ ranks - c.overlap @ (c.design @ ranks), c.information)
                for c in contrasts
            ]
        )
    found = np.concatenate(blocks, axis=-1).reshape(len(contrasts), 2, *values.shape[1:])
    return [
        Effects(slopes, errors * contrast.inflation, contrast.images - 1)
        for (slopes, errors), contrast in zip(found, contrasts, strict=True)
    ]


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
