"""L2 logistic regression on standardised features: how the weights of equation 8 are trained.

It is the supplement's scikit-learn pipeline, `StandardScaler` and then `LogisticRegression`, as
one pure function. Axes: N rows, D features.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from rolebreak_jax.method import lbfgs
from rolebreak_jax.method.role import moments

MAX_ITERATIONS = 5000
# A row adds p (1 - p) to the loss's curvature. This typical value only sets the first step sizes.
_ROW_CURVATURE = 0.05


class Logistic(NamedTuple):
    """A fitted regression, whose logit is `(features - mean) @ weights + bias`."""

    mean: jax.Array  # [D]
    weights: jax.Array  # [D]
    bias: jax.Array  # []
    iterations: jax.Array  # []
    converged: jax.Array  # []


def logistic_loss(
    logits: jax.Array,
    weights: jax.Array,
    labels: jax.Array,
    mask: jax.Array,
    C: float | jax.Array,
    row_weights: float | jax.Array = 1.0,
) -> jax.Array:
    """The cross-entropy summed over the rows in `mask`, plus the L2 penalty `|w|^2 / (2 C)`."""
    errors = optax.sigmoid_binary_cross_entropy(logits, labels)
    return jnp.sum(row_weights * errors, where=mask) + jnp.sum(weights**2) / (2 * C)


@jax.jit
@jax.default_matmul_precision("highest")  # TPUs and recent GPUs would round to fewer bits.
def fit_logistic(
    features: jax.Array,
    labels: jax.Array,
    mask: jax.Array,
    C: float | jax.Array = 1.0,
    usable: bool | jax.Array = True,
    max_iterations: int = MAX_ITERATIONS,
    row_weights: float | jax.Array = 1.0,
) -> Logistic:
    """Standardises the features over the rows in `mask`, and minimises `logistic_loss` on them.

    Args:
      features: [N, D]. They must be finite, outside the mask too.
      labels: [N], 0 or 1. If the masked rows hold only one class, the result is NaN.
      mask: [N], boolean: the rows to train on.
      C: the inverse strength of the penalty.
      usable: [D], boolean. A feature that is not usable, or is constant, gets a weight of 0.
      max_iterations: a fit that needs more is returned as it stands, with `converged` false.
      row_weights: [N], how much each row counts in the loss.

    Returns:
      The regression, with its weights converted back to apply to unscaled features.
    """
    scaler = moments(features, mask, 0)
    scale = jnp.where(usable & (scaler.std != 0), 1 / scaler.std, 0)
    # Fits vmapped over masks share one matrix, so the standardised features are never formed:
    #   ((features - scaler.mean) * scale) @ w = centred @ (w * scale) - offset @ (w * scale).
    # Without the shared centre, both terms could be huge, and float32 would lose their difference.
    centre = features.mean(0, dtype=scale.dtype)
    centred, offset = features - centre, scaler.mean - centre
    # The search starts from the probe that always predicts the base rate. It runs in whitened
    # variables, in which L-BFGS needs fewer iterations.
    base_rate = jax.scipy.special.logit(jnp.mean(labels, where=mask, dtype=scale.dtype))
    base_rate = jnp.where(jnp.isinf(base_rate), jnp.nan, base_rate)  # There is only one class.
    curvature = _ROW_CURVATURE * mask.sum()
    unwhiten = lbfgs.whitening(centred, curvature, C)

    def model(params: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The logits, and the weights on the standardised features and bias that give them."""
        weights, bias = unwhiten(params[:-1]), params[-1] / jnp.sqrt(curvature)
        scaled = weights * scale
        return centred @ scaled - offset @ scaled + bias, weights, bias

    def loss(outputs: tuple[jax.Array, ...]) -> jax.Array:
        logits, weights, _ = outputs
        return logistic_loss(base_rate + logits, weights, labels, mask, C, row_weights)

    outputs, iterations, converged = lbfgs.minimise(loss, model, len(scale) + 1, max_iterations)
    _, weights, bias = outputs
    return Logistic(scaler.mean, weights * scale, base_rate + bias, iterations, converged)
