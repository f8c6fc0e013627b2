"""Out-of-distribution detection, which is not in the paper. A result calls it `unfamiliar`.

A linear probe gives a confident number for any input, however strange. Heads depart from their
roles together, in a few usual ways, and a strange input moves them in other ways. So the distance
is Mahalanobis's, under a covariance of a few principal directions and equal noise in all others
(probabilistic PCA, Tipping and Bishop, 1999). A full covariance would need far more rows.

Axes: N tokens, L layers, H heads, K directions.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rolebreak_jax.method.calibration import false_alarm_cut

# On the demo model, 8 directions caught far more shifts than none, and as many as 16 or 32.
DIRECTIONS = 8
# The share of ordinary tokens that lie beyond the limit.
UNFAMILIAR_RATE = 0.005
_LEAST_VARIANCE = 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class TrainingDistribution:
    """Where the Role-Break residuals of a probe's training rows lay."""

    centre: jax.Array  # [L, H, 3]: their mean.
    directions: jax.Array  # [K, L, H, 3]: the orthonormal directions in which they varied most.
    variances: jax.Array  # [K]: their variance along each of these.
    noise: jax.Array  # []: their mean variance along all other directions.
    limit: jax.Array  # []: a token at a greater distance is unfamiliar.


@jax.jit
def distance(familiar: TrainingDistribution, residuals: ArrayLike) -> jax.Array:
    """A token's distance from the training rows, which is about 1 for one of those rows.

    Args:
      familiar: From `fit_distribution`.
      residuals: Role-Break residuals, [..., L, H, 3].

    Returns:
      The Mahalanobis distance over the root of the number of coordinates, [...].
    """
    offsets = jnp.asarray(residuals) - familiar.centre
    along = jnp.einsum("...LHC,KLHC->...K", offsets, familiar.directions, precision="highest")
    rest = offsets - jnp.tensordot(along, familiar.directions, 1, precision="highest")
    squares = (along**2 / familiar.variances).sum(-1) + (rest**2).sum((-3, -2, -1)) / familiar.noise
    return jnp.sqrt(squares / familiar.centre.size)


def is_unfamiliar(familiar: TrainingDistribution, residuals: ArrayLike) -> jax.Array:
    """Whether each token lies beyond the limit, [..., L, H, 3] -> [...]."""
    return distance(familiar, residuals) > familiar.limit


def fit_distribution(training: ArrayLike, held_out: ArrayLike) -> TrainingDistribution:
    """Describes the training rows, and sets the limit on rows of other images.

    Args:
      training: The residuals of the rows that fitted the probe, of both classes, [N, L, H, 3].
      held_out: The residuals of other rows, [M, L, H, 3]. The training rows would set too tight a
        limit, because the directions are fitted to them.
    """
    # Slow to import, and applying a probe does without it.
    from sklearn.utils.extmath import randomized_svd

    centre = np.mean(np.asarray(training), 0, dtype=float).astype(np.float32)
    offsets = (np.asarray(training, np.float32) - centre).reshape(-1, centre.size)
    # Half of the rows and coordinates, at the least, are left to measure the noise.
    count = max(min(DIRECTIONS, min(offsets.shape) // 2), 1)
    _, lengths, directions = randomized_svd(offsets, count, random_state=0)
    variances = lengths**2 / len(offsets)
    total = np.square(offsets).sum(dtype=float) / len(offsets)
    noise = max((total - variances.sum()) / (centre.size - count), _LEAST_VARIANCE)
    spread = TrainingDistribution(
        centre=jnp.asarray(centre),
        directions=jnp.asarray(directions.reshape(count, *centre.shape)),
        variances=jnp.asarray(np.maximum(variances, noise), jnp.float32),
        noise=jnp.float32(noise),
        limit=jnp.float32(np.inf),
    )
    limit = false_alarm_cut(np.asarray(distance(spread, held_out)), UNFAMILIAR_RATE)
    return dataclasses.replace(spread, limit=jnp.float32(limit))
