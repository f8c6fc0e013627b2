"""Runs every program once at each of its `Capacities`, so that no later request compiles one."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from rolebreak_jax.engine import batching, programs, turns
from rolebreak_jax.engine.capacities import Capacities
from rolebreak_jax.engine.continuous_batch import ContinuousBatch, Generation
from rolebreak_jax.engine.decoding import Decoding
from rolebreak_jax.engine.prefixes import run_prefixes
from rolebreak_jax.engine.sampling import GREEDY
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.sequence import Cache


def warm_up_runs(model: Model, capacities: Capacities) -> list[Callable[[], object]]:
    """The runs to make. The largest also show, before any request, that the memory suffices."""
    sample, groups = capacities.sample, len(model.devices)
    # Each run is steered to one size by capacities that have no other.
    only = functools.partial(dataclasses.replace, capacities)

    def encode(size: dict[str, jax.ShapeDtypeStruct]) -> None:
        blank = {name: np.zeros(array.shape, array.dtype) for name, array in size.items()}
        batch = batching.stack(model, [blank] * groups)
        jax.block_until_ready(model.devices.run(programs.encode, model.network, None, batch))

    def prefill(length: int) -> Cache:
        prefixes = [batching.cut(sample.prompt, slice(-1))] * groups
        cache, _ = run_prefixes(model, [[sample]] * groups, prefixes, 1, only(prompts=(length,)))
        return jax.block_until_ready(cache)

    def force(length: int) -> None:
        packs = pack(model.family, [turns.with_response(model.family, sample, [0])])
        list(teacher_force(model, packs, capacities=only(forced=(length,))))

    def decode(rows: int, slots: int) -> None:
        generation = Generation(family=model.family, turn=sample, limit=1, sampling=GREEDY)
        batch = ContinuousBatch(model, (), capacities)
        batch.warm_up(prefill(capacities.prompts[0]), generation, rows, slots)

    def branch() -> None:
        decoding = Decoding(model, capacities=capacities)
        generation = decoding.submit(sample, 1, max_branches=1)
        decoding.step()
        generation.ids[:] = [0]  # The model may have ended its response at once.
        decoding.branch(generation, 1, [GREEDY])
        decoding.step()

    return [
        *(functools.partial(encode, size) for size in capacities.images),
        *(functools.partial(prefill, length) for length in capacities.prompts),
        *(functools.partial(force, length) for length in capacities.forced),
        *(functools.partial(decode, r, s) for r in capacities.rows for s in capacities.slots),
        *([branch] if capacities.branches else []),
    ]
