"""Encodes a batch's images, and runs the beginnings of its prompts into a cache."""

import weakref
from collections.abc import Sequence

import jax
import numpy as np

from rolebreak_jax.engine import batching, programs
from rolebreak_jax.method.sources import SYSTEM
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.sequence import NONE, Cache, Tokens
from rolebreak_jax.padding import bucket

# The system text is run once and kept, if it has this many tokens and this many prompts will use
# it. Otherwise the saving is less than the cost of compiling a program for it.
_SHORTEST_SYSTEM_TEXT, _FEWEST_USES = 8, 8
_system_caches = weakref.WeakKeyDictionary[Model, tuple[list[int], Cache]]()


def run_prefixes(
    model: Model, inputs: Sequence[dict[str, np.ndarray]], prefixes: Sequence[Tokens], total: int
) -> tuple[Cache, jax.Array | None]:
    """Encodes a batch's images and runs its prefixes.

    Args:
      model: The model to run.
      inputs: The encoder's inputs for each sequence.
      prefixes: Each sequence's first tokens, which are not measured.
      total: How many sequences the caller has in all. For many, the system text is cached.

    Returns:
      The cache, with each prefix in its first slots; and the encoded images, which are None for a
      text model.
    """
    run, network, image_embeddings = model.devices.run, model.network, None
    if network.encoder is not None:
        image_embeddings = run(programs.encode, network, None, batching.stack(model, inputs))
    start, system_cache = _system_cache(model, prefixes, total)
    longest = max(len(prefix.ids) for prefix in prefixes)
    if model.family.fixed_size:
        # Only the prompts' own words vary, so there are few lengths even in small steps.
        length = bucket(longest - start, per_doubling=32, step=16)
        capacity = start + length
    else:
        # The capacity is rounded more coarsely than the length. Spare slots cost little, and fewer
        # sizes of cache mean fewer compilations of the programs that read it.
        length = batching.padded_length(model, longest - start)
        capacity = bucket(start + length, per_doubling=2, step=128)
    rest = [batching.cut(prefix, slice(start, None)) for prefix in prefixes]
    tokens = batching.stack(model, [batching.pad_tokens(part, length) for part in rest])
    placed = image_embeddings if (tokens.embedding_ids != NONE).any() else None
    cache = run(programs.prefill, network, (system_cache, placed), tokens, capacity=capacity)
    return cache, image_embeddings


def _system_cache(model: Model, prefixes: Sequence[Tokens], total: int) -> tuple[int, Cache | None]:
    """Returns the length and the cache of the system text, or (0, None) if it is not run apart."""
    if model not in _system_caches:
        first = prefixes[0]
        count = int(np.argmin(np.append(first.sources == SYSTEM, False)))
        if count < _SHORTEST_SYSTEM_TEXT or total < _FEWEST_USES:
            return 0, None
        tokens = batching.stack(model, [batching.cut(first, slice(count))] * len(model.devices))
        cache = model.devices.run(
            programs.prefill, model.network, (None, None), tokens, capacity=count
        )
        _system_caches[model] = first.ids[:count].tolist(), cache
    ids, cache = _system_caches[model]
    # A passage's first word can be merged with the system text's last token.
    shared = all(
        prefix.ids[prefix.sources == SYSTEM][: len(ids)].tolist() == ids for prefix in prefixes
    )
    return (len(ids), cache) if shared else (0, None)
