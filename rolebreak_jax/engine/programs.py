"""The functions that are compiled and run on the devices, through `Devices.run`.

Each takes three arguments first: the network, the state that an earlier program left on the
devices, and a batch from the host. Those that a program does not need are None.
"""

import dataclasses
from typing import Any

import flax.struct
import jax
import jax.numpy as jnp

from rolebreak_jax.engine.sampling import draw, likeliest
from rolebreak_jax.measurements import Channel
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.families.family import Network
from rolebreak_jax.models.nn import caches
from rolebreak_jax.models.nn.decoder import Extension
from rolebreak_jax.models.nn.precision import on_cpu
from rolebreak_jax.models.nn.sequence import NONE, Cache, Tokens, Tree

Readings = dict[str, jax.Array]

# Logits are computed for this many tokens at a time. With Qwen3.5's vocabulary they take 127 MB.
_LOGIT_ROWS = 128
_LARGE_IMAGE = 3 * 336**2  # In pixel values.


@flax.struct.dataclass
class TokenTree:
    """The distinct tokens that follow a prefix, and which of them to measure."""

    tokens: Tokens
    tree: Tree
    # [B, R]: the indices of the tokens to measure, which are the responses' tokens and the prompts'
    # last tokens. R is a power of two.
    rows: Any
    predictors: Any  # [B, R]: for each row, the index in `rows` of the token that predicts it.


@flax.struct.dataclass
class Cursor:
    """The token that each sequence feeds next, and how its successor is chosen. Arrays are [B]."""

    token: Any
    source: Any
    position: Any
    slot: Any  # The token's slot in the cache.
    forbidden: Any  # [B, any number]: the ids that may not be chosen as the next token.
    temperature: Any
    top_p: Any
    stream: Any  # The seed of the sequence's random numbers.


def encode(network: Network, _: None, inputs: dict[str, jax.Array]) -> jax.Array:
    """Turns a batch of images into the decoder's `image_embeddings`."""
    encoder = network.encoder
    assert encoder is not None
    if not on_cpu() or max(array[0].size for array in inputs.values()) < _LARGE_IMAGE:
        return encoder(**inputs)
    # One large image keeps a CPU busy. With several, the temporary arrays outgrow its caches, and
    # the allocator maps them afresh for every operation.
    singles = jax.tree.map(lambda array: array[:, None], inputs)
    return jax.lax.map(lambda single: encoder(**single)[0], singles)


def prefill(
    network: Network, state: tuple[Cache | None, jax.Array | None], tokens: Tokens, capacity: int
) -> Cache:
    """Runs prefixes [B, T]. The state has the cache of their system text, and their images."""
    system_cache, image_embeddings = state
    if system_cache is not None:
        system_cache = caches.select(system_cache, jnp.zeros(len(tokens.ids), int))
    return network.decoder.prefill(tokens, image_embeddings, capacity, system_cache)


def score(
    network: Network,
    state: tuple[Cache, jax.Array | None],
    suffixes: TokenTree,
    channels: tuple[Channel, ...],
    cell_count: int,
) -> Readings:
    """Runs a tree of tokens after a cached prefix, and returns readings [B, R, ...] at its rows.

    `logprobs` holds the log-probability of each row's own token, not of the token after it.
    """
    (cache, image_embeddings), tokens, rows = state, suffixes.tokens, suffixes.rows
    extension = network.decoder.extend(
        [cache], tokens, image_embeddings, suffixes.tree, rows, channels, cell_count
    )
    if not network.decoder.config.has_head:
        return _channels(extension, channels)
    batch, count = rows.shape
    size = min(count, _LOGIT_ROWS)
    own_ids = jnp.take_along_axis(tokens.ids, rows, 1)

    def read_block(start: jax.Array) -> tuple[Readings, jax.Array]:
        hidden = jax.lax.dynamic_slice_in_dim(extension.hidden, start, size, 1)
        logprobs = jax.nn.log_softmax(network.decoder.logits(hidden))
        local = suffixes.predictors - start
        picked = logprobs[jnp.arange(batch)[:, None], jnp.clip(local, 0, size - 1), own_ids]
        return _summarise(logprobs), jnp.where((local >= 0) & (local < size), picked, 0)

    summaries, picked = jax.lax.map(read_block, jnp.arange(0, count, size))
    joined = {k: v.swapaxes(0, 1).reshape(batch, count, *v.shape[3:]) for k, v in summaries.items()}
    return _channels(extension, channels) | joined | {"logprobs": picked.sum(0)}


def step(
    network: Network,
    cache: Cache,
    cursor: Cursor,
    count: int,
    channels: tuple[Channel, ...],
    cell_count: int,
    samples: bool,
    image_end: int | None = None,
    alternatives: int = 0,
) -> tuple[Cache, Readings]:
    """Feeds `count` tokens of each sequence to the model, choosing each after the one before.

    Returns the new tokens' cache entries, which `write` stores, and the readings [B, count, ...].
    Those include each chosen token as `next_token`. Unless `samples`, it is the likeliest one.
    `likeliest_ids` and `likeliest_logprobs` list that many `alternatives` for it.
    """
    batch = len(cursor.token)

    def feed(earlier: list[Cache], at: Cursor) -> tuple[Cache, Readings]:
        text = jnp.full((batch, 1), NONE, jnp.int32)
        positions = jnp.repeat(at.position[:, None, None], 3, 2)
        tokens = Tokens(at.token[:, None], at.source[:, None], positions, text, text)
        extension = network.decoder.extend(
            earlier, tokens, None, Tree.chain(batch, 1), None, channels, cell_count, image_end
        )
        logprobs = jax.nn.log_softmax(network.decoder.logits(extension.hidden[:, 0]))
        chosen = _choose(logprobs, at, samples)
        readings = {name: value[:, 0] for name, value in _channels(extension, channels).items()}
        readings |= {"next_token": chosen, "next_logprob": logprobs[jnp.arange(batch), chosen]}
        if alternatives:
            values, ids = jax.lax.top_k(logprobs, min(alternatives, logprobs.shape[1]))
            readings |= {"likeliest_ids": ids, "likeliest_logprobs": values}
        return extension.added, readings | _summarise(logprobs)

    if count == 1:
        added, readings = feed([cache], cursor)
        return added, jax.tree.map(lambda array: array[:, None], readings)

    # The loop only reads the large cache, and gathers the new tokens in a small one.
    def one_step(carried: tuple[Cache, Cursor], index: jax.Array) -> tuple[Any, Readings]:
        recent, at = carried
        added, readings = feed([cache, recent], at)
        following = dataclasses.replace(
            at,
            token=readings["next_token"],
            source=jnp.full_like(at.source, SELF),
            position=at.position + 1,
            forbidden=jnp.full_like(at.forbidden, NONE),
        )
        return (caches.append(recent, added, jnp.full(batch, index)), following), readings

    empty = caches.resize(caches.resize(cache, 0), count)
    (added, _), readings = jax.lax.scan(one_step, (empty, cursor), jnp.arange(count))
    return added, jax.tree.map(lambda array: array.swapaxes(0, 1), readings)


def write(_: None, cache: Cache, batch: tuple[Cache, jax.Array]) -> Cache:
    """Stores the entries that `step` returned, from each sequence's slot on.

    This is separate from `step` because a program that both read and wrote the cache would copy all
    of it at every step.
    """
    return caches.append(cache, *batch)


def admit(_: None, cache: Cache, batch: tuple[Cache, jax.Array, jax.Array]) -> Cache:
    """Copies one sequence, given by a cache and its row there, to a row of `cache`."""
    source, source_row, row = batch
    return caches.replace_row(cache, row[0], caches.select(source, source_row))


def rearrange(_: None, cache: Cache, rows: jax.Array, capacity: int, float32: bool) -> Cache:
    """Returns the sequences at `rows` [any number] in a cache of `capacity` slots."""
    cache = caches.resize(caches.select(cache, rows), capacity)
    return caches.in_float32(cache) if float32 else cache


def replay(
    network: Network, cache: Cache, batch: tuple[jax.Array, Tokens], grows: bool = True
) -> Cache:
    """Returns the cache of the sequence at one row [1], after it has read more tokens [1, T].

    The cache `grows` by T slots, unless those that it has are known to hold the real tokens.
    """
    (row, tokens), capacity = batch, cache.sources.shape[1]
    cache, length = caches.select(cache, row), tokens.ids.shape[1]
    added = network.decoder.extend([cache], tokens, None, Tree.chain(1, length)).added
    filled = (cache.sources != NONE).sum(1)
    longer = caches.append(caches.resize(cache, capacity + length), added, filled)
    return longer if grows else caches.resize(longer, capacity)


def _choose(logprobs: jax.Array, cursor: Cursor, samples: bool) -> jax.Array:
    """Chooses each sequence's next token [B] from its log-probabilities [B, V]."""
    refused = (jnp.arange(logprobs.shape[1]) == cursor.forbidden[..., None]).any(1)
    allowed = jnp.where(refused, -jnp.inf, logprobs)
    if not samples:
        return likeliest(allowed)
    keys = jax.vmap(jax.random.fold_in)(jax.vmap(jax.random.key)(cursor.stream), cursor.position)
    return jax.vmap(draw)(allowed, keys, cursor.temperature, cursor.top_p)


def _channels(extension: Extension, channels: tuple[Channel, ...]) -> Readings:
    hidden = {"hidden": extension.hidden} if "hidden" in channels else {}
    return extension.statistics.by_name() | hidden


def _summarise(logprobs: jax.Array) -> Readings:
    """Reduces log-probabilities [..., V] to the statistics that the baselines use."""
    best = jnp.arange(logprobs.shape[-1]) == likeliest(logprobs)[..., None]
    second = jnp.where(best, -jnp.inf, logprobs).max(-1)
    return {
        "entropies": -jnp.sum(jnp.exp(logprobs) * logprobs, -1),
        "top_logprobs": jnp.stack([logprobs.max(-1), second], -1),
        "logprob_variances": logprobs.var(-1),
    }
