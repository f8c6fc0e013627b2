"""Rounds sizes up to a few buckets, because every new shape is a new compilation."""

from collections.abc import Sequence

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
