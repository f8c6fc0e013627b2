"""Whether hallucinated tokens depart from matched faithful ones in a reproducible pattern.

Axes: N rows, P pairs, G groups, B draws of a null, D features, C sources.
"""

import dataclasses
import math

import numpy as np
from scipy import optimize, sparse

from rolebreak_jax.analysis.groups import (
    clustered_mean,
    group_weights,
    halves,
    ratio,
    weighted_sums,
)

TOP_SHARE = 0.1
_TREND_DEGREE = 3


def _rows_of_each(responses: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(responses, kind="stable")
    return np.split(order, np.unique(responses[order], return_index=True)[1][1:])


def _match(rows: np.ndarray, labels: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The pairs [P, 2] among one response's `rows`, if those rows had these `labels`."""
    wrong, right = rows[labels == 1], rows[labels == 0]
    left, partner = optimize.linear_sum_assignment(
        np.abs(positions[wrong, None] - positions[right])
    )
    return np.stack([wrong[left], right[partner]], axis=1)


def match_by_position(
    positions: np.ndarray, labels: np.ndarray, responses: np.ndarray
) -> np.ndarray:
    """Pairs hallucinated with faithful rows of the same response, by the Hungarian algorithm.

    No row is used twice, and the total distance between partners is the least possible.

    Args:
      positions: [N], each token's index in its response.
      labels: [N], 1 for a hallucinated row.
      responses: [N], each row's response or question.

    Returns:
      Row indices [P, 2]: the hallucinated row of each pair, then the faithful one.
    """
    return np.concatenate([_match(r, labels[r], positions) for r in _rows_of_each(responses)])


def rematched_pairs(
    positions: np.ndarray, labels: np.ndarray, responses: np.ndarray, *, draws: int, seed: int = 0
) -> np.ndarray:
    """Shuffles the labels within each response and matches again, `draws` times.

    It takes the arguments of `match_by_position`, and returns [B, P, 2]. A shuffle keeps the number
    of pairs in each response.
    """
    rng, pairs = np.random.default_rng(seed), [np.empty((draws, 0, 2), int)]
    for rows in _rows_of_each(responses):
        if 0 < labels[rows].sum() < len(rows):
            shuffles = rng.permuted(np.tile(labels[rows], (draws, 1)), axis=1)
            # A short response has few distinct shuffles, and each is matched only once.
            distinct = {shuffle.tobytes(): shuffle for shuffle in shuffles}
            matched = {key: _match(rows, shuffle, positions) for key, shuffle in distinct.items()}
            pairs.append(np.array([matched[shuffle.tobytes()] for shuffle in shuffles]))
    return np.concatenate(pairs, axis=1)


def _contrast(pairs: np.ndarray, groups: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The weights [G, N] that sum each group's differences, and its number of pairs [G]."""
    cells = np.repeat(np.arange(len(pairs)), 2), pairs.ravel()
    signs = np.tile([1.0, -1.0], len(pairs))
    differences = sparse.csr_array((signs, cells), shape=(len(pairs), len(groups)))
    membership = group_weights(groups[pairs[:, 0]])
    return membership @ differences, membership.sum(axis=1)


def studentised_effects(values: np.ndarray, pairs: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Divides the pairs' mean difference by its standard error, clustered by group.

    Args:
      values: [N, ...], such as the allocations.
      pairs: [P, 2], from `match_by_position`.
      groups: [N], each row's image.

    Returns:
      The effects [...], positive where the hallucinated rows are higher.
    """
    contrast, counts = _contrast(pairs, groups)
    return ratio(*clustered_mean(weighted_sums(contrast, values), counts)).reshape(values.shape[1:])


def pattern_cosine(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """T_cos of two halves' effects, [..., heads, C] -> [...]."""
    pairs = (first, second), (first, first), (second, second)
    cross, left, right = (np.einsum("...HC,...HC->...", a, b) for a, b in pairs)
    return ratio(np.asarray(cross), np.sqrt(left * right))


def concentration(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """C_10: the share of one half's squared effects in the other's top tenth of heads.

    [..., heads, C] -> [...], averaged over the two ways round.
    """
    energies = [np.einsum("...C,...C->...", half, half) for half in (first, second)]
    count = math.ceil(TOP_SHARE * first.shape[-2])
    shares = []
    for choosing, judging in (energies, energies[::-1]):
        top = np.argpartition(-choosing, count - 1, axis=-1)[..., :count]
        inside = np.take_along_axis(judging, top, axis=-1).sum(-1)
        shares.append(ratio(np.asarray(inside), judging.sum(-1)))
    return np.mean(shares, axis=0)


@dataclasses.dataclass(frozen=True, eq=False)
class NullTest:
    """A statistic, and its values [B] under a null hypothesis."""

    value: float
    null: np.ndarray

    @property
    def p(self) -> float:
        """The one-sided p-value, which counts the observed value as one draw of the null."""
        return float(1 + np.sum(self.null >= self.value - 1e-12)) / (1 + len(self.null))


def _trend_basis(positions: np.ndarray) -> np.ndarray:
    """Polynomials of log position, [N] -> [N, degree + 1]. Attention changes fastest early on."""
    return np.polynomial.legendre.legvander(np.log1p(positions) / 3 - 1, _TREND_DEGREE)


def reproducibility(
    values: np.ndarray,
    pairs: np.ndarray,
    groups: np.ndarray,
    *,
    trend: tuple[np.ndarray, np.ndarray] | None = None,
    draws: int = 1000,
    repeats: int = 5,
    seed: int = 0,
    null_pairs: np.ndarray | None = None,
) -> dict[str, NullTest]:
    """Measures how well the pairs' effects repeat between two halves of the groups (Section 3.3).

    The default null is the paper's, which flips the sign of each group's pairs. It is too lenient
    where matching had a choice of partners, as it has in captions. Pass `null_pairs` there.

    Args:
      values: [N, ..., C], where the middle axes are heads.
      pairs: [P, 2], from `match_by_position`.
      groups: [N], each row's image.
      trend: positions [N] and a faithful mask [N]. Each half then fits a position trend to its own
        faithful rows, and subtracts it.
      draws: the number of sign flips.
      repeats: each statistic, in the null too, is a mean over this many random halvings.
      seed: seeds the halves and the signs.
      null_pairs: [B, P, 2], from `rematched_pairs`, to use as the null in place of sign flips.

    Returns:
      The tests of `t_cos` and `c_10`.
    """
    contrast, counts = _contrast(pairs, groups)
    names, rng = np.unique(groups[pairs[:, 0]]), np.random.default_rng(seed)
    # The first draw flips nothing, and so gives the observed value.
    signs = np.vstack([np.ones(len(names)), rng.choice([-1.0, 1.0], (draws, len(names)))])
    all_halves = [half for _ in range(repeats) for half in halves(len(names), rng)]
    if trend is not None:
        basis, fitted = _trend_basis(trend[0]), []
        for half in all_halves:
            rows = trend[1] & np.isin(groups, names[half])
            fitted.append(np.linalg.pinv(basis[rows]) @ values[rows].reshape(rows.sum(), -1))

    def statistics(contrast: sparse.csr_array, signs: np.ndarray) -> np.ndarray:
        """Both statistics under each row of signs, [2, B]."""
        sums = weighted_sums(contrast, values)
        gaps = None if trend is None else contrast @ basis

        def effects(index: int) -> np.ndarray:
            half = all_halves[index]
            own = sums[half] if gaps is None else sums[half] - gaps[half] @ fitted[index]
            studentised = ratio(*clustered_mean(own, counts[half], signs[:, half]))
            return studentised.reshape(len(signs), -1, values.shape[-1])

        found = []
        for repeat in range(repeats):
            first, second = effects(2 * repeat), effects(2 * repeat + 1)
            found.append([pattern_cosine(first, second), concentration(first, second)])
        return np.mean(found, axis=0)

    if null_pairs is None:
        drawn = statistics(contrast, signs)
    else:
        numbered = np.unique(groups, return_inverse=True)[1]  # Numbers sort faster than names.
        contrasts = (_contrast(own, numbered)[0] for own in (pairs, *null_pairs))
        drawn = np.hstack([statistics(own, signs[:1]) for own in contrasts])
    tests = zip(("t_cos", "c_10"), drawn, strict=True)
    return {name: NullTest(float(own[0]), own[1:]) for name, own in tests}
