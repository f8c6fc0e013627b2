"""Residuals from the faithful role, and what the paper's feature families make of them.

The families F0 to F7 are those of Finding 3. Each is a transform: it takes residuals [N, L, H, C],
for C sources or balances, and a random generator, and it treats each row by itself.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from rolebreak_jax.method.role import Role, fit_role, role_break
from rolebreak_jax.padding import bucket_rows

Transform = Callable[[np.ndarray, np.random.Generator], np.ndarray]

# Rows are transformed in blocks of about this many values, which fit in the processor's cache.
_BLOCK_VALUES = 1 << 17
# F6 counts the residuals that lie more than this many standard deviations from the role.
_OUTLYING = 2.0


def signed(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """F0: the residuals as they are."""
    return residuals


def unsigned(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """F1: their absolute values."""
    return np.abs(residuals)


def flip_signs(residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """F2: each row is multiplied by a random sign of its own."""
    return residuals * rng.choice(np.array([-1, 1], np.float32), (len(residuals), 1, 1, 1))


def shuffle_heads(residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """F3: each row's heads in a new order, across layers too. A head's channels stay together."""
    heads = residuals.reshape(-1, residuals.shape[-1])
    order = rng.permuted(np.arange(len(heads)).reshape(len(residuals), -1), axis=1)
    return heads.take(order, axis=0).reshape(residuals.shape)


def shuffle_channels(residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """F4: each row's channels in a new order, which is the same for all its heads."""
    rows, channels = len(residuals), residuals.shape[-1]
    order = rng.permuted(np.tile(np.arange(channels), (rows, 1)), axis=1)
    # Multiplying by permutation matrices is much faster than gathering single values.
    matrices = np.eye(channels, dtype=residuals.dtype)[order]
    return (residuals.reshape(rows, -1, channels) @ matrices).reshape(residuals.shape)


def sort_values(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """F5: each row's values in ascending order, [N, LHC]."""
    return np.sort(residuals.reshape(len(residuals), -1), axis=1)


def summarise_channels(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """F6: eight statistics of each channel over the heads, [N, C, 8]."""
    heads = residuals.reshape(len(residuals), -1, residuals.shape[-1])
    values = np.ascontiguousarray(heads.swapaxes(1, 2))
    mean, std = values.mean(-1), values.std(-1)
    high, low = (np.mean(side, axis=-1) for side in (values > _OUTLYING, values < -_OUTLYING))
    sizes = np.abs(values).mean(-1), np.hypot(mean, std)
    return np.stack([mean, std, values.min(-1), values.max(-1), *sizes, high, low], axis=-1)


def log_amplitude(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """F7: the logarithm of each row's norm, [N]."""
    flat = residuals.reshape(len(residuals), -1)
    return np.log(np.maximum(np.vecdot(flat, flat), np.finfo(np.float32).tiny)) / 2


def pool_heads(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """The ladder's step S5: the mean over each layer's heads, [N, L, C]."""
    return residuals.mean(axis=2)


@dataclasses.dataclass(frozen=True)
class Residuals:
    """A `fit` for `Transformed`: it takes residuals from the role, and then transforms them.

    The role comes from the faithful training rows. With a `floor`, the residuals are equation 3.
    """

    transform: Transform = signed
    floor: float = 0.0  # Added to the role's standard deviation.
    noise: float = 0.0  # A coordinate that varies no more than this has a residual of 0.
    scaled: bool = True  # If not, the role's mean is subtracted and nothing more.

    def __call__(
        self, inputs: np.ndarray, labels: np.ndarray, seed: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        faithful = np.flatnonzero(labels == 0)
        padded, real = bucket_rows(len(faithful))
        role = fit_role(inputs[faithful[padded]], real, noise=self.noise)
        std = np.asarray(role.std)
        std = np.where(std > 0, std + self.floor, 0) if self.scaled else np.ones_like(std)
        role = Role(role.mean, jax.device_put(std))

        def apply(rows: np.ndarray) -> np.ndarray:
            rng, size = np.random.default_rng(seed), max(_BLOCK_VALUES // std.size, 1)
            shape = self.transform(rows[:1], rng).shape[1:]
            result = np.empty((len(rows), *shape), np.float32)
            for start in range(0, len(rows), size):
                # The last block is filled up with repeats, so that all share one compilation.
                block = rows.take(np.arange(start, start + size), axis=0, mode="clip")
                residuals = np.asarray(role_break(block, role))[: len(rows) - start]
                result[start : start + size] = self.transform(residuals, rng)
            return result

        return apply
