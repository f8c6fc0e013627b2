"""The optimiser behind the probe: optax's L-BFGS in a `lax.while_loop`.

Nothing here is from the paper, and nothing here changes the optimum. It only finds the optimum
quickly, and in float32.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

# A fit has converged when the norm of its gradient, in whitened coordinates, is below this.
TOLERANCE = 2e-3
_MEMORY = 12
_LINE_SEARCH_STEPS = 30
_WHITENED_DIRECTIONS = 256
_SAMPLED_ROWS = 2048


class _State(NamedTuple):
    iterations: Any
    gradient_norm: Any
    params: jax.Array
    outputs: Any  # Always `linear(params)`.
    memory: optax.OptState


def minimise(
    loss: Callable[[Any], jax.Array],
    linear: Callable[[jax.Array], Any],
    size: int,
    max_iterations: int,
) -> tuple[Any, jax.Array, jax.Array]:
    """Minimises `loss(linear(params))` over a vector of `size` parameters, starting from zeros.

    `loss` is convex and cheap. `linear` is a linear map, and costly because it multiplies by the
    features. An iteration applies it once to the search direction and once, transposed, for the
    gradient, while the line search needs only `loss`.

    Returns:
      `linear(params)` at the minimum, the number of iterations, and whether it converged.
    """
    optimiser, start = optax.lbfgs(memory_size=_MEMORY, linesearch=None), jnp.zeros(size)

    def step(now: _State) -> _State:
        (gradient,) = jax.linear_transpose(linear, start)(jax.grad(loss)(now.outputs))
        direction, memory = optimiser.update(gradient, now.memory, now.params)
        change = linear(direction)
        length = _line_search(lambda t: loss(optax.tree.add_scale(now.outputs, t, change)))
        params = now.params + length * direction
        outputs = optax.tree.add_scale(now.outputs, length, change)
        return _State(now.iterations + 1, jnp.linalg.norm(gradient), params, outputs, memory)

    def unfinished(now: _State) -> jax.Array:
        return (now.gradient_norm > TOLERANCE) & (now.iterations < max_iterations)

    zeros = optax.tree.zeros_like(jax.eval_shape(linear, start))
    first = _State(0, jnp.array(jnp.inf, start.dtype), start, zeros, optimiser.init(start))
    last = jax.lax.while_loop(unfinished, step, first)
    return last.outputs, last.iterations, last.gradient_norm <= TOLERANCE


def _line_search(loss: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """The step length that minimises a convex `loss(length)`, by Newton's method in a bracket.

    It reads only derivatives. optax's line searches also compare values of the loss, whose float32
    sum stops telling steps apart long before its slope does.
    """

    def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, length, low, high, _ = state
        slope, curvature = jax.jvp(jax.grad(loss), [length], [jnp.ones_like(length)])
        low, high = jnp.where(slope < 0, length, low), jnp.where(slope < 0, high, length)
        newton = length - slope / curvature
        fallback = jnp.where(jnp.isfinite(high), (low + high) / 2, 2 * low + 1)
        inside = (low <= newton) & (newton <= high) & jnp.isfinite(newton)
        better = jnp.where(inside, newton, fallback)
        moving = (jnp.abs(better - length) > 0.05 * better) & (count < _LINE_SEARCH_STEPS)
        return count + 1, better, low, high, moving

    zero = jnp.zeros(())
    first = 0, zero, zero, zero + jnp.inf, True
    return jax.lax.while_loop(lambda state: state[-1], refine, first)[1]


def whitening(
    features: jax.Array, curvature: jax.Array, C: float | jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """Returns the map to the weights [D] from variables in which no direction is much steeper.

    Heads are strongly correlated, so a few directions are far steeper than the rest. Shrinking the
    features' leading principal directions saves most of L-BFGS's iterations. The directions depend
    only on the centred `features` [N, D], so fits that are vmapped over masks find them once.
    """
    sample = features[np.random.default_rng(0).permutation(len(features))[:_SAMPLED_ROWS]]
    sample -= sample[0]  # A constant feature becomes exactly zero.
    sample -= sample.mean(axis=0)
    sample *= jax.lax.rsqrt(jnp.mean(sample**2, axis=0) + 1e-30)
    # One step of subspace iteration, starting from some of the rows themselves.
    basis = sample[: min(_WHITENED_DIRECTIONS, sample.shape[1])].T
    basis = jnp.linalg.qr(sample.T @ (sample @ basis)).Q
    projected = sample @ basis
    variances, rotation = jnp.linalg.eigh(projected.T @ projected / len(sample))
    basis = basis @ rotation
    # Below a millionth of the largest, a float32 eigenvalue is rounding noise.
    gains = jax.lax.rsqrt(curvature * jnp.maximum(variances, 1e-6 * variances[-1]) + 1 / C)
    # The directions outside the basis are treated like the flattest one inside it.
    return lambda weights: gains[0] * weights + basis @ ((gains - gains[0]) * (weights @ basis))
