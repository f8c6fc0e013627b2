"""How far, and which way, each single feature tells hallucinated tokens from faithful ones."""

import numpy as np
from scipy import stats

from rolebreak_jax.errors import RoleBreakError


def _classes(labels: np.ndarray, strata: np.ndarray | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """The faithful and the hallucinated rows of each stratum that has both."""
    strata = np.zeros(len(labels)) if strata is None else strata
    classes = [
        (np.flatnonzero(inside & (labels == 0)), np.flatnonzero(inside & (labels == 1)))
        for inside in (strata == value for value in np.unique(strata))
    ]
    if not (mixed := [pair for pair in classes if all(map(len, pair))]):
        raise RoleBreakError("No stratum holds both faithful and hallucinated rows.")
    return mixed


def signed_auroc(
    values: np.ndarray, labels: np.ndarray, strata: np.ndarray | None = None
) -> np.ndarray:
    """Measures each feature's AUROC minus 0.5, with a tie counted as half (Section 3.2).

    Args:
      values: [N, ...], the features.
      labels: [N], 1 for a hallucinated row.
      strata: [N]. If given, only rows of the same stratum are compared.

    Returns:
      The effects [...], positive where a feature is higher on hallucinated rows.
    """
    columns = np.ascontiguousarray(values.reshape(len(values), -1).T)
    wins, pairs = np.zeros(len(columns)), 0
    for faithful, hallucinated in _classes(labels, strata):
        pairs += len(faithful) * len(hallucinated)
        for index, column in enumerate(columns):
            # Searching for sorted keys is several times faster than ranking.
            known, keys = np.sort(column[faithful]), np.sort(column[hallucinated])
            wins[index] += (known.searchsorted(keys) + known.searchsorted(keys, "right")).sum() / 2
    return (wins / pairs - 0.5).reshape(values.shape[1:])


def chance_margin(
    labels: np.ndarray, strata: np.ndarray | None = None, confidence: float = 0.99
) -> float:
    """The size that `signed_auroc` stays below for a feature of noise, if rows are independent.

    Tokens of one caption or image are not independent, so this margin is too narrow for them.
    `analyze` does not use it: it takes standard errors clustered by image, from `rank_effects`.

    Args:
      labels: [N], 1 for a hallucinated row.
      strata: [N], as given to `signed_auroc`.
      confidence: The share of noise features that should stay inside the margin.
    """
    sizes = np.array([list(map(len, pair)) for pair in _classes(labels, strata)], float)
    pairs = sizes.prod(axis=1)
    deviation = np.sqrt((pairs * (sizes.sum(axis=1) + 1)).sum() / 12) / pairs.sum()
    return float(stats.norm.ppf((1 + confidence) / 2) * deviation)
