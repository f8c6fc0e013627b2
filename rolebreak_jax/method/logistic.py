"""Standardised L2 logistic regression, fitted on many row masks of one matrix at once.

Axes: F fits, N rows, D features.
"""

import dataclasses
import warnings
from collections.abc import Iterator

import jax
import numpy as np

from rolebreak_jax.method import lbfgs, sweeps
from rolebreak_jax.method.role import RELATIVE_NOISE

MAX_ITERATIONS = 5000
# The batch sizes that are compiled. A lone fit has its own: it runs three times as fast as four.
_BATCH_SIZES = (1, 4, 16, 32)
_PRECONDITIONED_DIRECTIONS = 256
_BLOCK_VALUES = 1 << 18
_ALIGNMENT = 64  # In bytes. JAX's CPU backend uses an array so aligned without copying it.


class ConvergenceWarning(RuntimeWarning):
    """A fit stopped short of its optimum."""


@dataclasses.dataclass(frozen=True, eq=False)
class LogisticFits:
    """Float64 coefficients for the features as given: standardisation is folded in."""

    weights: np.ndarray  # [F, D]
    biases: np.ndarray  # [F]
    converged: np.ndarray  # [F]
    iterations: int

    def logits(self, features: np.ndarray) -> np.ndarray:
        """[N, D] -> [F, N]."""
        blocks = [self.weights @ features[rows].T for rows in _blocks(features)]
        return np.concatenate(blocks, axis=1) + self.biases[:, None]


def _blocks(features: np.ndarray) -> Iterator[slice]:
    """Runs of rows that are small enough to copy in float64."""
    size = max(_BLOCK_VALUES // features.shape[1], 16)
    count = len(features)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def moments(
    features: np.ndarray, masks: np.ndarray, noise: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations [F, D] under each mask.

    A deviation no larger than `noise`, or than float32 rounding, is returned as exactly 0.
    """
    origin = features[masks.any(axis=0).argmax()].astype(np.float64)
    shares = masks / masks.sum(axis=1, keepdims=True)
    shifts, squares = np.zeros((2, len(masks), features.shape[1]))
    for rows in _blocks(features):
        used = rows.start + np.flatnonzero(masks[:, rows].any(axis=0))
        offsets = features[used].astype(np.float64, copy=False)
        offsets -= origin
        shifts += shares[:, used] @ offsets
        squares += shares[:, used] @ np.square(offsets, out=offsets)
    means, stds = origin + shifts, np.sqrt(np.maximum(squares - shifts**2, 0))
    rounding = RELATIVE_NOISE * np.maximum(np.abs(means), np.abs(shifts))
    return means, np.where(stds > np.maximum(noise, rounding), stds, 0)


def fit_logistic(
    features: np.ndarray,
    labels: np.ndarray,
    masks: np.ndarray,
    *,
    C: float | np.ndarray = 1.0,
    usable: np.ndarray | bool = True,
    max_iterations: int = MAX_ITERATIONS,
) -> LogisticFits:
    """Minimises `sum(logistic loss) + |w|^2 / (2 C)` on each mask's standardised rows.

    Args:
      features: [N, D], finite.
      labels: [N], 0 or 1.
      masks: [F, N], boolean: each fit's training rows, which must hold both classes.
      C: one value, or one for each fit.
      usable: [F, D], boolean: the features that each fit may use. It never uses a constant one.
      max_iterations: a fit that needs more is returned as it stands, with a warning.
    """
    means, stds = moments(features, masks)
    scales = np.divide(1, stds, out=np.zeros_like(stds), where=(stds > 0) & usable)
    # The shared matrix is roughly standardised, so that each fit's own correction is small.
    centre = means.mean(axis=0)
    spread = np.sqrt(np.mean(stds**2 + (means - centre) ** 2, axis=0))
    spread = np.where(scales.any(axis=0), spread, np.inf)
    # Rounded to the type that the matrix is computed in, so that the corrections stay exact.
    dtype = np.result_type(features, np.float32)
    centre, spread = centre.astype(dtype), np.maximum(spread, np.finfo(dtype).tiny).astype(dtype)
    trained = np.asarray(masks.any(axis=0))
    matrix = _shared_matrix(features, trained, centre, spread)
    rows, width = matrix.shape
    own_means, own_scales = (means - centre) / spread, scales * np.nan_to_num(spread, posinf=0)
    penalties = 1 / np.broadcast_to(C, len(masks))[:, None]

    def solve(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        # Spare slots repeat real fits, so they need no special case.
        slots = np.resize(chosen, next(size for size in _BATCH_SIZES if size >= len(chosen)))
        problem = lbfgs.Problem(
            jax.device_put(matrix),
            _padded(labels[trained], rows),
            _padded(masks[slots][:, trained], rows),
            _padded(own_means[slots], width),
            _padded(own_scales[slots], width),
            _padded(penalties[slots], 1),
        )
        params, converged, steps = _solve(problem, max_iterations)
        return params[: len(chosen)], converged[: len(chosen)], steps

    size = min(-(-len(masks) // sweeps.device_count()), _BATCH_SIZES[-1])
    batches = np.split(np.arange(len(masks)), range(size, len(masks), size))
    solutions, flags, steps = zip(*sweeps.spread(solve, batches), strict=True)
    params, converged, iterations = (
        np.concatenate(solutions, dtype=float),
        np.hstack(flags),
        max(steps),
    )
    if not converged.all():
        warnings.warn(
            f"{np.count_nonzero(~converged)} of {len(masks)} logistic fits did not converge in "
            f"{max_iterations} iterations. A smaller C converges sooner.",
            ConvergenceWarning,
            stacklevel=2,
        )
    weights = params[:, : features.shape[1]] * scales
    return LogisticFits(weights, params[:, -1] - (weights * means).sum(1), converged, iterations)


def _bucket(size: int, least: int) -> int:
    """Sizes that share a compilation: `least`, doubled twice, then eight to each doubling."""
    power = max(1 << (size - 1).bit_length(), least)
    step = power if power <= 4 * least else power // 16
    return -(-size // step) * step


def _padded(values: np.ndarray, size: int) -> jax.Array:
    padding = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return jax.device_put(np.pad(values.astype(np.float32), padding))


def _shared_matrix(
    features: np.ndarray, trained: np.ndarray, centre: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    height, width = _bucket(int(trained.sum()), 1024), _bucket(features.shape[1], 128)
    buffer = np.zeros(4 * height * width + _ALIGNMENT, np.uint8)
    aligned = buffer[-buffer.ctypes.data % _ALIGNMENT :][: 4 * height * width]
    matrix, filled = aligned.view(np.float32).reshape(height, width), 0
    for rows in _blocks(features):
        block = features[rows][trained[rows]] - centre
        np.divide(block, spread, out=matrix[filled : filled + len(block), : block.shape[1]])
        filled += len(block)
    return matrix


def _solve(problem: lbfgs.Problem, max_iterations: int) -> tuple[np.ndarray, np.ndarray, int]:
    fits, width = problem.means.shape
    shape = min(_PRECONDITIONED_DIRECTIONS, width), width
    basis = jax.device_put(np.random.default_rng(0).standard_normal(shape, np.float32))
    params = jax.device_put(np.zeros((fits, width + 1), np.float32))
    # Curvature changes most at first, so each run lasts longer than the one before.
    iterations, allowance = 0, 8
    while True:
        most_steps = min(allowance, max_iterations - iterations)
        params, basis, steps, converged = lbfgs.descend(problem, params, basis, most_steps)
        iterations, allowance = iterations + int(steps), min(3 * allowance, 200)
        if np.all(converged) or iterations >= max_iterations:
            return np.asarray(params), np.asarray(converged), iterations
