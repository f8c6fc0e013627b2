"""Whether heads have stable and distinct roles on faithful tokens."""

import numpy as np

from rolebreak_jax.analysis.groups import (
    clustered_mean,
    group_weights,
    halves,
    ratio,
    weighted_sums,
)


def _correlation(left: np.ndarray, right: np.ndarray) -> float:
    left, right = (values.ravel() - values.mean() for values in (left, right))
    return float(left @ right / max(np.linalg.norm(left) * np.linalg.norm(right), 1e-300))


def split_half_stability(
    shares: np.ndarray, groups: np.ndarray, *, repeats: int = 5, seed: int = 0
) -> dict[str, float]:
    """Correlates the roles that two random halves of the images give (Table 5).

    Args:
      shares: [N, ..., C], the faithful rows. The middle axes are heads, and C are the sources.
      groups: [N], each row's image.
      repeats: How many random halvings to average over.
      seed: Seeds the halvings.

    Returns:
      Pearson correlations. `mean` and `std` cover all coordinates of the role, and are high even
      for identical heads if the sources differ. `mean_within_sources` first removes each source's
      average over heads, so it is high only if the heads differ reproducibly.
    """
    weights, rng = group_weights(groups), np.random.default_rng(seed)
    sums, squares = (weighted_sums(weights, shares, power) for power in (1, 2))
    counts, found = weights.sum(axis=1), []
    for _ in range(repeats):
        roles = []
        for half in halves(len(counts), rng):
            mean, square = (part[half].sum(0) / counts[half].sum() for part in (sums, squares))
            by_source = mean.reshape(-1, shares.shape[-1])
            std = np.sqrt(np.maximum(square - mean**2, 0))
            roles.append((mean, std, by_source - by_source.mean(0)))
        found.append(list(map(_correlation, *roles)))
    names = "mean", "std", "mean_within_sources"
    return dict(zip(names, np.mean(found, axis=0).tolist(), strict=True))


def heterogeneity(shares: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Divides the spread of the heads' mean shares by their average standard error (Table 5).

    Args:
      shares: [N, ..., C], the faithful rows. The middle axes are heads, and C are the sources.
      groups: [N], each row's image. The standard errors are clustered by it.

    Returns:
      Each source's ratio [C]. It is about 1 for identical heads, and 0 for an empty source.
    """
    weights = group_weights(groups)
    estimates = clustered_mean(weighted_sums(weights, shares), weights.sum(axis=1))
    means, errors = (part.reshape(-1, shares.shape[-1]) for part in estimates)
    return ratio(means.std(0), errors.mean(0))
