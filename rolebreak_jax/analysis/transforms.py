"""Residuals from the faithful role, and what the paper's feature families make of them.

A transform takes residuals [N, L, H, C] and a random generator, and treats each row alone.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from rolebreak_jax.analysis.groups import ratio
from rolebreak_jax.method.logistic import moments

Transform = Callable[[np.ndarray, np.random.Generator], np.ndarray]

# Small enough for every temporary to stay in the processor's cache.
_BLOCK_VALUES = 1 << 17
_OUTLYING = 2.0


def signed(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return residuals


def unsigned(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return np.abs(residuals)


def flip_signs(residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return residuals * rng.choice(np.array([-1, 1], np.float32), (len(residuals), 1, 1, 1))


def shuffle_heads(residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Heads move across layers too, and each keeps its channels together."""
    heads = residuals.reshape(-1, residuals.shape[-1])
    order = rng.permuted(np.arange(len(heads)).reshape(len(residuals), -1), axis=1)
    return heads.take(order, axis=0).reshape(residuals.shape)


def shuffle_channels(residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One order for each row, shared by its heads."""
    rows, channels = len(residuals), residuals.shape[-1]
    order = rng.permuted(np.tile(np.arange(channels), (rows, 1)), axis=1)
    # Multiplying by permutation matrices is much faster than gathering single values.
    matrices = np.eye(channels, dtype=residuals.dtype)[order]
    return (residuals.reshape(rows, -1, channels) @ matrices).reshape(residuals.shape)


def sort_values(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return np.sort(residuals.reshape(len(residuals), -1), axis=1)


def summarise_channels(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """Eight statistics over heads, [N, C, 8]."""
    heads = residuals.reshape(len(residuals), -1, residuals.shape[-1])
    values = np.ascontiguousarray(heads.swapaxes(1, 2))
    mean, std = values.mean(-1), values.std(-1)
    high, low = (np.mean(side, axis=-1) for side in (values > _OUTLYING, values < -_OUTLYING))
    sizes = np.abs(values).mean(-1), np.hypot(mean, std)
    return np.stack([mean, std, values.min(-1), values.max(-1), *sizes, high, low], axis=-1)


def log_amplitude(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """The logarithm of each row's norm, [N]."""
    flat = residuals.reshape(len(residuals), -1)
    return np.log(np.maximum(np.vecdot(flat, flat), np.finfo(np.float32).tiny)) / 2


def pool_heads(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return residuals.mean(axis=2)


@dataclasses.dataclass(frozen=True)
class Residuals:
    """A `fit` for `Transformed`: the role of the faithful training rows, then a transform."""

    transform: Transform = signed
    floor: float = 0.0  # Added to the role's standard deviation.
    noise: float = 0.0  # A coordinate that varies no more than this has a residual of 0.
    scaled: bool = True  # If not, the role's mean is subtracted and nothing more.

    def __call__(
        self, inputs: np.ndarray, labels: np.ndarray, seed: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        means, stds = moments(inputs.reshape(len(inputs), -1), labels[None] == 0, self.noise)
        scales = ratio(1.0 * (stds > 0), stds + self.floor) if self.scaled else np.ones_like(stds)
        mean, scale = (a.reshape(inputs.shape[1:]).astype(np.float32) for a in (means, scales))

        def apply(rows: np.ndarray) -> np.ndarray:
            rng, size = np.random.default_rng(seed), max(_BLOCK_VALUES // mean.size, 1)
            shape = self.transform(rows[:1], rng).shape[1:]
            result = np.empty((len(rows), *shape), np.float32)
            for start in range(0, len(rows), size):
                block = slice(start, start + size)
                result[block] = self.transform((rows[block] - mean) * scale, rng)
            return result

        return apply
