"""Rounds a number of rows up to one of a few sizes, since each new size is a compilation."""

from typing import Any

import jax
import numpy as np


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
