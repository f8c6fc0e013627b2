"""Encodes a batch's images, and runs the beginnings of its prompts into a cache."""

import dataclasses
import itertools
import weakref
from collections.abc import Sequence

import jax
import numpy as np

from rolebreak_jax.engine import batching, programs
from rolebreak_jax.engine.capacities import Capacities, smallest
from rolebreak_jax.engine.turns import Turn, encoder_inputs
from rolebreak_jax.method.sources import SYSTEM
from rolebreak_jax.models.conversation import PreparedImage
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.sequence import NONE, Cache, Tokens
from rolebreak_jax.padding import bucket, pad_to

# The system text is run once and kept, if it has this many tokens and this many prompts will use
# it. Otherwise the saving is less than the cost of compiling a program for it.
_SHORTEST_SYSTEM_TEXT, _FEWEST_USES = 8, 8
_system_caches = weakref.WeakKeyDictionary[Model, tuple[list[int], Cache]]()
# For as long as an image is in use: the batch that holds its embeddings, and its place there.
_Encoded = weakref.WeakKeyDictionary[PreparedImage, tuple[jax.Array, int]]
_encoded_by = weakref.WeakKeyDictionary[Model, _Encoded]()


def run_prefixes(
    model: Model,
    turns: Sequence[Sequence[Turn]],
    prefixes: Sequence[Tokens],
    total: int,
    capacities: Capacities | None = None,
) -> tuple[Cache, jax.Array | None]:
    """Encodes a batch's images and runs its prefixes.

    Args:
      model: The model to run.
      turns: For each sequence, the turns that share it, which are all about the same images.
      prefixes: Each sequence's first tokens, which are not measured.
      total: How many sequences the caller has in all. For many, the system text is cached.
      capacities: Fixed shapes to use. There is then one sequence for each group of devices.

    Returns:
      The cache, with each prefix in its first slots; and the encoded images, which are None for a
      text model and with `capacities`.
    """
    run, network = model.devices.run, model.network
    longest = max(len(prefix.ids) for prefix in prefixes)
    if capacities:
        length = smallest(capacities.prompts, longest)
        tokens = batching.stack(model, [batching.pad_tokens(part, length) for part in prefixes])
        tokens, embeddings = with_embeddings(model, turns, tokens, capacities)
        state, capacity = (None, embeddings), capacities.slots[-1]
        return run(programs.prefill, network, state, tokens, capacity=capacity), None
    image_embeddings = None if network.encoder is None else _image_embeddings(model, turns)
    start, system_cache = _system_cache(model, prefixes, total)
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


def with_embeddings(
    model: Model, turns: Sequence[Sequence[Turn]], tokens: Tokens, capacities: Capacities
) -> tuple[Tokens, jax.Array]:
    """Gives each of `tokens` [groups, 1, T] an embedding of its own, [groups, 1, T, 1 + deep, D].

    The embeddings' shape then depends only on T, however many images there are, or none.
    """
    ids, like = tokens.embedding_ids, capacities.embedding
    placed, in_image = np.zeros((*ids.shape, *like.shape), like.dtype), ids != NONE
    if in_image.any():
        if model.family.reads_question:
            inputs = [encoder_inputs(model.family, shared) for shared in turns]
            rows = list(np.asarray(_encode(model, inputs, capacities))[:, 0])
        else:
            rows = _joined_rows(model, [own[0].conversation.images for own in turns], capacities)
        for group in np.flatnonzero(in_image.any((1, 2))):
            placed[group, in_image[group]] = rows[group][ids[group, in_image[group]]]
    own_places = np.where(in_image, np.arange(ids.shape[-1], dtype=ids.dtype), NONE)
    return dataclasses.replace(tokens, embedding_ids=own_places), model.devices.split(placed)


def _encode(
    model: Model, inputs: Sequence[dict[str, np.ndarray]], capacities: Capacities | None = None
) -> jax.Array:
    batch = batching.stack(
        model, list(map(capacities.padded_image, inputs)) if capacities else inputs
    )
    return model.devices.run(programs.encode, model.network, None, batch)


def _image_embeddings(model: Model, turns: Sequence[Sequence[Turn]]) -> jax.Array:
    """Each sequence's encoded images, [groups, B, ...]. No image is encoded a second time."""
    if model.family.reads_question:
        return _encode(model, [encoder_inputs(model.family, shared) for shared in turns])
    shown = [shared[0].conversation.images for shared in turns]
    images = [image for own in shown for image in own]
    encoded = _encoded_by.setdefault(model, _Encoded())
    new = [image for image in dict.fromkeys(images) if image not in encoded]
    # A turn that only pads the batch is no reason to leave the usual path.
    if len(images) == len(turns) and len(new) == len({shared[0] for shared in turns}):
        embeddings = _encode(model, [image.inputs for image in images])
        encoded.update({image: (embeddings, place) for place, image in enumerate(images)})
        return embeddings
    return model.devices.split(batching.stack(model, _joined_rows(model, shown)))


def _joined_rows(
    model: Model, shown: Sequence[Sequence[PreparedImage]], capacities: Capacities | None = None
) -> list[np.ndarray]:
    """For each sequence, one image's embeddings after another's, with all padding at the end."""
    encoded, groups = _encoded_by.setdefault(model, _Encoded()), len(model.devices)
    new = [image for image in dict.fromkeys(itertools.chain(*shown)) if image not in encoded]
    for start in range(0, len(new), groups):
        chosen = new[start : start + groups]
        inputs = [image.inputs for image in batching.fill(chosen, groups)]
        embeddings = _encode(model, inputs, capacities)
        encoded.update({image: (embeddings, place) for place, image in enumerate(chosen)})

    def rows_of(image: PreparedImage) -> np.ndarray:
        batch, place = encoded[image]
        return np.asarray(batch)[divmod(place, batch.shape[1])]

    def joined(own: Sequence[PreparedImage]) -> np.ndarray:
        rows = np.concatenate([rows_of(image)[: image.embedding_count] for image in own])
        return pad_to(rows, [sum(len(rows_of(image)) for image in own)])

    return [joined(own) if own else np.zeros(0) for own in shown]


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
