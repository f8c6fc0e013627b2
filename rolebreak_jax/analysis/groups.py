"""Rows of one image are not independent, so sums, halves and standard errors go by group.

Axes: N rows, G groups, D features.
"""

import numpy as np
from scipy import sparse

from rolebreak_jax.errors import RoleBreakError

LEAST_GROUPS = 4
_COLUMNS_AT_ONCE = 256


def group_weights(groups: np.ndarray) -> sparse.csr_array:
    """A matrix [G, N] with a 1 where a row belongs to a group. The groups are in sorted order."""
    names, index = np.unique(groups, return_inverse=True)
    cells = index, np.arange(len(index))
    return sparse.csr_array((np.ones(len(index)), cells), shape=(len(names), len(index)))


def weighted_sums(weights: sparse.csr_array, values: np.ndarray, power: int = 1) -> np.ndarray:
    """`weights @ values ** power` in float64, [G, N] x [N, ...] -> [G, D], without a full copy."""
    flat = values.reshape(len(values), -1)
    starts = range(0, flat.shape[1], _COLUMNS_AT_ONCE)
    return np.hstack(
        [weights @ flat[:, i : i + _COLUMNS_AT_ONCE].astype(float) ** power for i in starts]
    )


def halves(count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The indices of `count` groups, in two random halves."""
    if count < LEAST_GROUPS:
        raise RoleBreakError(f"Two halves need at least {LEAST_GROUPS} groups, not {count}.")
    return np.array_split(rng.permutation(count), 2)


def clustered_mean(
    sums: np.ndarray, counts: np.ndarray, signs: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean over rows and its cluster-robust standard error, from groups' sums [G, D].

    Both are [D]; or [B, D] for `signs` [B, G], each row of which multiplies the groups by +1 or -1.
    """
    signs = np.ones(len(counts)) if signs is None else signs
    mean = signs @ sums / counts.sum()
    # The sum over groups of (sign * sum - count * mean)^2, expanded into matrix products.
    squares = np.square(sums).sum(0)
    scatter = squares + mean * (mean * (counts @ counts) - 2 * (signs * counts) @ sums)
    scatter = np.where(scatter > 1e-13 * squares, scatter, 0)  # The rest is rounding.
    return mean, np.sqrt(scatter * len(counts) / (len(counts) - 1)) / counts.sum()


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divides, but gives 0 where the denominator is 0, as it is for a share that never changes."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
