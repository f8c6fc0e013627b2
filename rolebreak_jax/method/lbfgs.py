"""Preconditioned L-BFGS for many logistic regressions over one shared matrix.

Axes: F fits, N rows, D features, K preconditioned directions. A fit's parameters are its D weights
and then its bias. An iteration multiplies by the matrix twice, for all fits together.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

# On the gradient in preconditioned coordinates, whose square is about twice the distance of the
# summed objective from its minimum.
TOLERANCE = 2e-3
_MEMORY = 12
_LINE_SEARCH_STEPS = 30
_HESSIAN_ROWS = 2048

_einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


class Problem(NamedTuple):
    """Fit f sees `(matrix - means[f]) * scales[f]`, which is never formed."""

    matrix: jax.Array  # [N, D]
    labels: jax.Array  # [N]
    masks: jax.Array  # [F, N]: 1 on the fit's training rows.
    means: jax.Array  # [F, D]
    scales: jax.Array  # [F, D]: 0 leaves the feature out.
    penalties: jax.Array  # [F, 1]: 1 / C.

    def margins(self, params: jax.Array) -> jax.Array:
        """[F, D + 1] -> [F, N]."""
        weights = params[:, :-1] * self.scales
        offsets = params[:, -1:] - _dot(weights, self.means)
        return _einsum("FD,ND->FN", weights, self.matrix) + offsets

    def errors(self, margins: jax.Array) -> jax.Array:
        """Probability minus label, written so that confident rows keep their precision."""
        signs = 1 - 2 * self.labels
        return self.masks * signs * jax.nn.sigmoid(signs * margins)

    def gradient(self, params: jax.Array, margins: jax.Array) -> jax.Array:
        errors = self.errors(margins)
        total = errors.sum(1, keepdims=True)
        data = (_einsum("FN,ND->FD", errors, self.matrix) - total * self.means) * self.scales
        return jnp.concatenate([data + self.penalties * params[:, :-1], total], axis=1)


class _Preconditioner(NamedTuple):
    """About the Hessian's inverse square root: it shrinks the K stiffest directions.

    Heads are strongly correlated, which otherwise costs L-BFGS most of its iterations. This is only
    a change of variables, so sharing it between fits moves no optimum.
    """

    basis: jax.Array  # [K, D], orthonormal.
    gains: jax.Array  # [F, K]
    rest_gain: jax.Array  # [F, 1], outside the basis.
    bias_gain: jax.Array  # [F, 1]

    def __call__(self, vectors: jax.Array) -> jax.Array:
        weights = vectors[:, :-1]
        along = _einsum("FD,KD->FK", weights, self.basis) * (self.gains - self.rest_gain)
        weights = self.rest_gain * weights + _einsum("FK,KD->FD", along, self.basis)
        return jnp.concatenate([weights, self.bias_gain * vectors[:, -1:]], axis=1)


def _dot(left: jax.Array, right: jax.Array) -> jax.Array:
    return (left * right).sum(1, keepdims=True)


def _curvatures(errors: jax.Array) -> jax.Array:
    return jnp.abs(errors) * (1 - jnp.abs(errors))


def _hessian_root(matrix: jax.Array, weights: jax.Array) -> jax.Array:
    """Rows R with `R.T @ R` near `matrix.T @ diag(weights) @ matrix`, for weights that sum to 1.

    Confident rows have almost no curvature, so a sample drawn by weight loses little.
    """
    if len(matrix) <= _HESSIAN_ROWS:
        return matrix * jnp.sqrt(weights)[:, None]
    totals = jnp.cumsum(weights)
    marks = totals[-1] * (jnp.arange(_HESSIAN_ROWS) + 0.5) / _HESSIAN_ROWS
    return matrix[jnp.searchsorted(totals, marks)] / _HESSIAN_ROWS**0.5


def _precondition(problem: Problem, margins: jax.Array, basis: jax.Array) -> _Preconditioner:
    """Improves `basis` by one step of subspace iteration on the fits' summed Hessian."""
    curvatures = _curvatures(problem.errors(margins))
    totals = curvatures.sum(1, keepdims=True) + 1e-6
    root = _hessian_root(problem.matrix, curvatures.sum(0) / totals.sum())
    basis = jnp.linalg.qr(_einsum("KN,ND->KD", _einsum("KD,ND->KN", basis, root), root).T)[0].T
    projected = _einsum("KD,ND->KN", basis, root)
    values, vectors = jnp.linalg.eigh(_einsum("KN,JN->KJ", projected, projected))
    # Below a millionth of the largest, a float32 eigenvalue is noise.
    gains = jax.lax.rsqrt(totals * jnp.maximum(values, 1e-6 * values[-1]) + problem.penalties)
    basis = _einsum("KJ,KD->JD", vectors, basis)
    return _Preconditioner(basis, gains, gains[:, :1], jax.lax.rsqrt(totals))


def _line_search(
    problem: Problem, params: jax.Array, margins: jax.Array, move: jax.Array, change: jax.Array
) -> jax.Array:
    """The step [F, 1] along `move` to the minimum, by Newton's method inside a bracket.

    Margins are linear in the step, so the matrix is not needed. Nor is the loss, whose float32
    sum stops telling steps apart long before its slope does.
    """
    penalty_slope = problem.penalties * _dot(params[:, :-1], move[:, :-1])
    penalty_curvature = problem.penalties * _dot(move[:, :-1], move[:, :-1])

    def derivatives(step: jax.Array) -> tuple[jax.Array, jax.Array]:
        errors = problem.errors(margins + step * change)
        return (
            _dot(errors, change) + penalty_slope + step * penalty_curvature,
            _dot(_curvatures(errors), change**2) + penalty_curvature,
        )

    zero = jnp.zeros_like(penalty_slope)
    first_slope, first_curvature = derivatives(zero)

    def unsettled(slope: jax.Array) -> jax.Array:
        return (first_slope < 0) & (jnp.abs(slope) > -0.02 * first_slope)

    def refine(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, step, low, high, slope, curvature = state
        low, high = jnp.where(slope < 0, step, low), jnp.where(slope < 0, high, step)
        newton = step - slope / curvature
        fallback = jnp.where(jnp.isfinite(high), (low + high) / 2, 2 * low + 1)
        proposed = jnp.where((newton > low) & (newton < high), newton, fallback)
        step = jnp.where(unsettled(slope), proposed, step)
        return count + 1, step, low, high, *derivatives(step)

    return jax.lax.while_loop(
        lambda state: (state[0] < _LINE_SEARCH_STEPS) & unsettled(state[4]).any(),
        refine,
        (0, zero, zero, zero + jnp.inf, first_slope, first_curvature),
    )[1]


class _Iterate(NamedTuple):
    steps: jax.Array
    params: jax.Array  # [F, D + 1]
    margins: jax.Array  # [F, N]
    position: jax.Array  # [F, D + 1]: the way travelled, in preconditioned coordinates.
    gradient: jax.Array  # [F, D + 1], in the same coordinates.
    memory: Any

    @property
    def converged(self) -> jax.Array:
        return _dot(self.gradient, self.gradient) <= TOLERANCE**2


@jax.jit
def descend(
    problem: Problem, params: jax.Array, basis: jax.Array, most_steps: int
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """One run of L-BFGS from `params`, preconditioned for the curvature there.

    Returns the parameters, the basis for the next run, the steps taken, and which fits converged.
    """
    margins = problem.margins(params)
    precondition = _precondition(problem, margins, basis)
    lbfgs = optax.scale_by_lbfgs(_MEMORY)
    # All fits step together, so they share one counter, and its slot in the memory.
    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, lbfgs.init(params[0]))

    def step(now: _Iterate) -> _Iterate:
        update = jax.vmap(lbfgs.update, in_axes=(0, axes, 0), out_axes=(0, axes))
        with jax.default_matmul_precision("highest"):
            ascent, memory = update(now.gradient, now.memory, now.position)
        usable = ~now.converged & jnp.isfinite(_dot(ascent, ascent))
        direction = jnp.where(usable, -ascent, 0)
        move = precondition(direction)
        change = problem.margins(move)
        size = _line_search(problem, now.params, now.margins, move, change)
        params, margins = now.params + size * move, now.margins + size * change
        gradient = precondition(problem.gradient(params, margins))
        position = now.position + size * direction
        return _Iterate(now.steps + 1, params, margins, position, gradient, memory)

    origin = jnp.zeros_like(params)
    gradient = precondition(problem.gradient(params, margins))
    memory = jax.vmap(lbfgs.init, out_axes=axes)(origin)
    last = jax.lax.while_loop(
        lambda now: (now.steps < most_steps) & ~now.converged.all(),
        step,
        _Iterate(jnp.array(0), params, margins, origin, gradient, memory),
    )
    return last.params, precondition.basis, last.steps, last.converged[:, 0]
