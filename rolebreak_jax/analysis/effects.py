"""Whether hallucinated tokens depart from matched faithful ones in a reproducible pattern.

Axes: N rows, P pairs, G groups, B sign draws, D features, C sources.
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


def match_by_position(
    positions: np.ndarray, labels: np.ndarray, responses: np.ndarray
) -> np.ndarray:
    """Row pairs [P, 2], hallucinated then faithful, each within one response or question.

    No row is used twice, and the total distance between partners is the least possible.
    """
    order = np.argsort(responses, kind="stable")
    pairs = [np.empty((0, 2), int)]
    for rows in np.split(order, np.unique(responses[order], return_index=True)[1][1:]):
        wrong, right = rows[labels[rows] == 1], rows[labels[rows] == 0]
        left, partner = optimize.linear_sum_assignment(
            np.abs(positions[wrong, None] - positions[right])
        )
        pairs.append(np.stack([wrong[left], right[partner]], axis=1))
    return np.concatenate(pairs)


def _contrast(pairs: np.ndarray, groups: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """The weights [G, N] that sum each group's differences, and its number of pairs [G]."""
    cells = np.repeat(np.arange(len(pairs)), 2), pairs.ravel()
    signs = np.tile([1.0, -1.0], len(pairs))
    differences = sparse.csr_array((signs, cells), shape=(len(pairs), len(groups)))
    membership = group_weights(groups[pairs[:, 0]])
    return membership @ differences, membership.sum(axis=1)


def studentised_effects(values: np.ndarray, pairs: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The pairs' mean difference over its standard error clustered by group, [N, ...] -> [...]."""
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
    """A statistic, and its values [B] when each group's sign is random."""

    value: float
    null: np.ndarray

    @property
    def p(self) -> float:
        """One-sided."""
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
) -> dict[str, NullTest]:
    """`t_cos` and `c_10` between halves of the groups, against a null that flips whole groups.

    Args:
      values: [N, ..., C], where the middle axes are heads.
      pairs: [P, 2], from `match_by_position`.
      groups: [N], each row's image.
      trend: positions [N] and a faithful mask [N]. Each half then fits a position trend to its own
        faithful rows, and subtracts it.
      draws: the null's size.
      repeats: each statistic, in the null too, is a mean over this many random halvings.
      seed: of the halves and signs.
    """
    contrast, counts = _contrast(pairs, groups)
    names, sums = np.unique(groups[pairs[:, 0]]), weighted_sums(contrast, values)
    rng = np.random.default_rng(seed)
    # The first draw flips nothing, and so gives the observed value.
    signs = np.vstack([np.ones(len(names)), rng.choice([-1.0, 1.0], (draws, len(names)))])

    def effects(half: np.ndarray) -> np.ndarray:
        own = sums[half]
        if trend is not None:
            basis, rows = _trend_basis(trend[0]), trend[1] & np.isin(groups, names[half])
            fitted = np.linalg.pinv(basis[rows]) @ values[rows].reshape(rows.sum(), -1)
            own = own - (contrast @ basis)[half] @ fitted
        studentised = ratio(*clustered_mean(own, counts[half], signs[:, half]))
        return studentised.reshape(draws + 1, -1, values.shape[-1])

    found = []
    for _ in range(repeats):
        first, second = map(effects, halves(len(names), rng))
        found.append([pattern_cosine(first, second), concentration(first, second)])
    means = zip(("t_cos", "c_10"), np.mean(found, axis=0), strict=True)
    return {name: NullTest(float(drawn[0]), drawn[1:]) for name, drawn in means}
