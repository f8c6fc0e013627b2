"""Rounds sizes up to a few buckets, because every new shape is a new compilation."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def bucket(size: int, *, per_doubling: int = 8, step: int = 32) -> int:
    """Rounds `size` up to a multiple of `step`.

    For large sizes the step grows, so that there are at most `per_doubling` buckets between one
    power of two and the next.
    """
    step = max(step, power_of_two(size) // (2 * per_doubling))
    return max(-(-size // step), 1) * step


def power_of_two(size: int) -> int:
    return 1 << max(size - 1, 0).bit_length()


def pad_to(array: np.ndarray, shape: Sequence[int], fill: int = 0) -> np.ndarray:
    """Pads the first axes of `array` with `fill` at their ends, up to the sizes in `shape`."""
    padded = np.full((*shape, *array.shape[len(shape) :]), fill, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def bucket_rows(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices that take `count` rows and then repeat them, and a mask that omits the repeats.

    The sizes are the multiples of 1,024 up to 16,384, and then eight to each doubling.
    """
    step = max(1024, (1 << (count - 1).bit_length()) // 16)
    positions = np.arange(-(-count // step) * step)
    return positions % count, positions < count


def in_bucket(*arrays: Any) -> tuple[Any, ...]:
    """Pads arrays [N, ...] by repeating rows. The last array is a mask, and omits the repeats."""
    rows, real = bucket_rows(len(arrays[-1]))
    *values, mask = jax.tree.map(lambda array: np.asarray(array)[rows], arrays)
    return *values, mask & real
