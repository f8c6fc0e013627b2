"""Measures responses that are given, by making the model read them as if it had written them.

Each image's prefix is run once, and all of its turns then follow in a single pass, as a tree.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from rolebreak_jax.engine import batching, programs
from rolebreak_jax.engine.packing import Pack
from rolebreak_jax.engine.prefixes import run_prefixes
from rolebreak_jax.engine.turns import Trace, Turn, make_trace
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.sequence import NONE, Tree
from rolebreak_jax.models.padding import pad_to, power_of_two

_FEWEST_ROWS = 64


def force(
    model: Model,
    packs: Sequence[Pack],
    channels: Sequence[str] = (),
    batch_size: int | None = None,
) -> Iterator[tuple[Turn, Trace]]:
    """Measures the response of every turn in `packs`.

    Args:
      model: The model to run.
      packs: The turns, grouped by image by `packing.pack`.
      channels: What to measure beside the allocations, from the names in `channels.py`.
      batch_size: The packs for each group of devices. None chooses it from the memory.

    Yields:
      Each turn and its `Trace`, whose allocations are [T, L, H, 4]. They do not come in the order
      of the packs.
    """
    sizes = [sum(pack.sizes) for pack in packs]
    running = None
    for chosen, width in batching.batches(model, sizes, channels, batch_size):
        # This batch is started before the previous one's results are read, to keep the devices
        # busy.
        batch = [packs[i] for i in chosen]
        started = batch, _start(model, batching.fill(batch, width), channels, len(packs))
        if running is not None:
            yield from _finish(*running)
        running = started
    if running is not None:
        yield from _finish(*running)


def _start(
    model: Model, packs: list[Pack], channels: Sequence[str], total: int
) -> programs.Readings:
    family = model.family
    inputs, prefixes = [pack.inputs for pack in packs], [pack.prefix for pack in packs]
    cache, evidence = run_prefixes(model, inputs, prefixes, total)
    length = batching.padded_length(model, max(pack.sizes[1] for pack in packs))
    rows = power_of_two(max(len(pack.branches.rows) for pack in packs))
    rows = rows if batching.padding_is_costly(model) else max(rows, _FEWEST_ROWS)
    branches = batching.stack(model, [_pad(pack.branches, length, rows) for pack in packs])
    return model.devices.run(
        programs.score,
        model.network,
        (cache, evidence if (branches.tokens.slots != NONE).any() else None),
        branches,
        channels=("allocations", *channels),
        cell_count=family.cell_count,
    )


def _pad(branches: programs.Branches, length: int, rows: int) -> programs.Branches:
    # Each padding token is a leaf of its own.
    ends = np.maximum(pad_to(branches.tree.ends, [length]), np.arange(length) + 1)
    return programs.Branches(
        tokens=batching.pad_tokens(branches.tokens, length),
        tree=Tree(pad_to(branches.tree.parents, [length], NONE), ends),
        rows=pad_to(branches.rows, [rows]),
        predictors=pad_to(branches.predictors, [rows]),
    )


def _finish(packs: list[Pack], readings: programs.Readings) -> Iterator[tuple[Turn, Trace]]:
    arrays = batching.fetch(readings)
    logprobs = arrays.pop("logprobs", None)
    for index, pack in enumerate(packs):
        for turn, path in zip(pack.turns, pack.paths, strict=True):
            measured = {name: array[index, path] for name, array in arrays.items()}
            own = None if logprobs is None else logprobs[index, path[1:]]
            yield turn, make_trace(turn, own, measured)
