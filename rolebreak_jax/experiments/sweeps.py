"""Arranges many fits as batches for `parallel.map_fits`, which runs them at once.

A subset's splits, whether seeds or folds, differ only in which rows they train on. They become row
masks over one shared matrix. Each device takes one batch of masks with its matrix, so different
devices can work on different subsets. Only this host's devices are used.

Axes: B batches, F fits in a batch, N rows.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rolebreak_jax.experiments.method import Dataset
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.padding import bucket_rows
from rolebreak_jax.parallel import map_fits

# On a CPU, XLA multiplies a matrix by one vector on one core, but by two vectors on all the cores
# and with little more work. A lone fit is therefore run beside a copy of itself.
_SMALLEST_BATCH, _LARGEST_BATCH = 2, 32
# Inputs narrower than the limit are widened to a multiple of the step, to share compilations.
_WIDTH_STEP, _WIDTH_LIMIT = 128, 1024
_ROWS_A_READ = 1024
_ALIGNMENT = 64  # In bytes. On a CPU, JAX uses an array with this alignment without copying it.

# A pure function from inputs [N, width], labels [N], a mask [N] and C to a pytree of arrays. The
# inputs may end with added columns of zeros.
Fit = Callable[..., Any]


class _Batch(NamedTuple):
    rows: np.ndarray  # Every row that some split of the subset trains on, sorted.
    fits: list[tuple[Split, float]]  # Each split with its C.


def sweep(
    fit: Fit, data: Dataset, splits: Sequence[Split], C: float | Sequence[float], **options: Any
) -> Iterator[Any]:
    """Yields the result of `fit` on each split's training rows, in order, as NumPy arrays.

    Args:
      fit: the pure function to run.
      data: the rows that the splits refer to.
      splits: neighbouring splits of the same subset share a matrix.
      C: one value for all the splits, or one for each.
      **options: further keywords of `fit`. They are hashable, and fixed when it is compiled.
    """
    devices, batches = jax.local_devices(), []
    size = min(-(-len(splits) // len(devices)), _LARGEST_BATCH)
    pairs = zip(splits, np.broadcast_to(C, len(splits)).tolist(), strict=True)
    for _, group in itertools.groupby(pairs, lambda pair: pair[0].subset):
        fits = list(group)
        rows = np.unique(np.concatenate([split.train for split, _ in fits]))
        batches += [_Batch(rows, part) for part in in_groups(fits, size)]
    for together in in_groups(batches, len(devices)):
        program = map_fits(fit, len(together), **options)
        results = jax.device_get(program(*_arrays(data, together)))
        for index, batch in enumerate(together):
            for slot in range(len(batch.fits)):
                yield jax.tree.map(lambda leaf: leaf[index, slot], results)  # noqa: B023


def _arrays(data: Dataset, batches: Sequence[_Batch]) -> tuple[np.ndarray, ...]:
    """The inputs [B, N, width], labels [B, N], masks [B, F, N] and values of C [B, F].

    Spare rows repeat real ones and are in no mask. Spare fits repeat real ones and are ignored.
    """
    height = len(bucket_rows(max(len(batch.rows) for batch in batches))[0])
    count = max(_SMALLEST_BATCH, *(len(batch.fits) for batch in batches))
    rows = np.stack([np.resize(batch.rows, height) for batch in batches])
    masks = np.zeros((len(batches), count, height), bool)
    strengths = np.zeros((len(batches), count), np.float32)
    for index, batch in enumerate(batches):
        for slot, (split, C) in zip(range(count), itertools.cycle(batch.fits)):
            masks[index, slot, np.searchsorted(batch.rows, split.train)] = True
            strengths[index, slot] = C
    inputs = read_widened(data, rows.ravel()).reshape(*rows.shape, -1)
    return inputs, data.labels[rows], masks, strengths


def read_widened(data: Dataset, rows: np.ndarray) -> np.ndarray:
    """These rows' inputs as the fits see them: in float32, and if narrow, padded with zeros."""
    width = data.width + (-data.width % _WIDTH_STEP if data.width < _WIDTH_LIMIT else 0)
    size = 4 * len(rows) * width
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    inputs = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(np.float32).reshape(-1, width)
    for start in range(0, len(rows), _ROWS_A_READ):
        block = slice(start, start + _ROWS_A_READ)
        inputs[block, : data.width] = data.read(rows[block])
    return inputs


def in_groups(items: Sequence[Any], size: int) -> list[list[Any]]:
    return [list(items[start : start + size]) for start in range(0, len(items), size)]
