"""The functions that are compiled and run on the devices, through `Devices.run`.

Each takes three arguments first: the network, the state that an earlier program left on the
devices, and a batch from the host. Those that a program does not need are None.
"""

from typing import Any

import flax.struct
import jax
import jax.numpy as jnp

from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.families.family import Network
from rolebreak_jax.models.nn.decoder import Extension, append
from rolebreak_jax.models.nn.delta import DeltaState
from rolebreak_jax.models.nn.precision import unpack
from rolebreak_jax.models.nn.sequence import NONE, Cache, Tokens, Tree

Readings = dict[str, jax.Array]

# Logits are computed for this many tokens at a time. With Qwen3.5's vocabulary they take 127 MB.
_LOGIT_ROWS = 128


@flax.struct.dataclass
class Branches:
    """The distinct tokens that follow a prefix, and which of them to measure."""

    tokens: Tokens
    tree: Tree
    # [B, R]: the indices of the tokens to measure, which are the responses' tokens and the prompts'
    # last tokens. R is a power of two.
    rows: Any
    predictors: Any  # [B, R]: for each row, the index in `rows` of the token that predicts it.


@flax.struct.dataclass
class Cursor:
    """The token that each sequence feeds to the model next. Arrays are [B] unless noted."""

    token: Any
    source: Any
    position: Any
    slot: Any  # The token's slot in the cache, which is the same for every sequence.
    forbidden: Any  # [B, any number]: the ids that may not be chosen as the next token.


@flax.struct.dataclass
class DecodeState:
    cache: Cache
    cursor: Cursor


@flax.struct.dataclass
class Rewind:
    cursor: Cursor
    cut: Any  # [B]: the first cache slot to forget, or NONE to leave the sequence alone.
    prefix_end: Any  # [B]: the first slot that the prefill did not write.
    # The tokens that were fed after the prefill and are kept. Only a model with recurrent layers
    # needs them.
    replay: Tokens | None


def encode(network: Network, _: None, inputs: dict[str, jax.Array]) -> jax.Array:
    assert network.encoder is not None
    return network.encoder(**inputs)


def prefill(network: Network, evidence: jax.Array | None, tokens: Tokens, capacity: int) -> Cache:
    return network.decoder.prefill(tokens, evidence, capacity)


def to_float32(_: None, cache: Cache, __: None) -> Cache:
    """Converts the cache to float32, since a CPU would copy a bfloat16 cache at every step."""
    layers = jax.tree.map(lambda array: unpack(array).astype(jnp.float32), cache.layers)
    return Cache(layers, cache.sources, cache.cells)


def score(
    network: Network,
    state: tuple[Cache, jax.Array | None],
    branches: Branches,
    channels: tuple[str, ...],
    cell_count: int,
) -> Readings:
    """Runs a tree of tokens after a cached prefix, and returns readings [B, R, ...] at its rows.

    `logprobs` holds the log-probability of each row's own token, not of the token after it.
    """
    (cache, evidence), tokens, rows = state, branches.tokens, branches.rows
    extension = network.decoder.extend(
        cache, tokens, evidence, branches.tree, rows, channels, cell_count
    )
    batch, count = rows.shape
    size = min(count, _LOGIT_ROWS)
    own_ids = jnp.take_along_axis(tokens.ids, rows, 1)

    def read_block(start: jax.Array) -> tuple[Readings, jax.Array]:
        hidden = jax.lax.dynamic_slice_in_dim(extension.hidden, start, size, 1)
        logprobs = jax.nn.log_softmax(network.decoder.logits(hidden))
        local = branches.predictors - start
        picked = logprobs[jnp.arange(batch)[:, None], jnp.clip(local, 0, size - 1), own_ids]
        return _summarise(logprobs), jnp.where((local >= 0) & (local < size), picked, 0)

    summaries, picked = jax.lax.map(read_block, jnp.arange(0, count, size))
    joined = {k: v.swapaxes(0, 1).reshape(batch, count, *v.shape[3:]) for k, v in summaries.items()}
    return _channels(extension, channels) | joined | {"logprobs": picked.sum(0)}


def step(
    network: Network, state: DecodeState, _: None, channels: tuple[str, ...], cell_count: int
) -> tuple[DecodeState, Readings]:
    """Feeds one token of each sequence to the model, and chooses the next.

    Returns the new cache entries and cursor, which `write` stores, and the readings [B, ...]. Those
    include the chosen token as `next_token`.
    """
    cursor = state.cursor
    text = jnp.full((len(cursor.token), 1), NONE, jnp.int32)
    positions = jnp.repeat(cursor.position[:, None, None], 3, 2)
    tokens = Tokens(cursor.token[:, None], cursor.source[:, None], positions, text, text)
    extension = network.decoder.extend(
        state.cache, tokens, None, None, channels=channels, cell_count=cell_count
    )
    logprobs = jax.nn.log_softmax(network.decoder.logits(extension.hidden[:, 0]))
    refused = (jnp.arange(logprobs.shape[1]) == cursor.forbidden[..., None]).any(1)
    allowed = jnp.where(refused, -jnp.inf, logprobs)
    chosen = allowed.argmax(-1).astype(jnp.int32)
    readings = {name: value[:, 0] for name, value in _channels(extension, channels).items()}
    readings |= _summarise(logprobs) | {"next_token": chosen, "next_logprob": allowed.max(-1)}
    following = Cursor(
        token=chosen,
        source=jnp.full_like(cursor.source, SELF),
        position=cursor.position + 1,
        slot=cursor.slot + 1,
        forbidden=jnp.full_like(cursor.forbidden, NONE),
    )
    return DecodeState(extension.added, following), readings


def write(_: None, cache: Cache, added: DecodeState) -> DecodeState:
    """Stores a step's new entries in the cache.

    This is separate from `step` because a program that both read and wrote the cache would copy all
    of it at every step.
    """
    return DecodeState(append(cache, added.cache, added.cursor.slot[0] - 1), added.cursor)


def recurrent(cache: Cache) -> dict[int, DeltaState]:
    return {i: layer for i, layer in enumerate(cache.layers) if isinstance(layer, DeltaState)}


def rewind(
    network: Network, state: DecodeState, batch: tuple[Rewind, dict[int, DeltaState]]
) -> DecodeState:
    """Removes the last tokens of some sequences from the cache.

    For attention layers it is enough to mask those tokens. A recurrent layer's state cannot be
    undone, so it is rebuilt in one pass, from the state after the prefill and the tokens that stay.
    """
    (wanted, origin), cache = batch, state.cache
    chosen, slots = wanted.cut != NONE, jnp.arange(cache.sources.shape[1])

    def choose(new: Any, old: Any, axis: int) -> Any:
        def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
            return jnp.where(chosen.reshape(-1, *[1] * (a.ndim - axis - 1)), a, b)

        return jax.tree.map(leaf, new, old)

    def before(end: jax.Array) -> jax.Array:
        return jnp.where(slots < end[:, None], cache.sources, NONE)

    layers = list(cache.layers)
    if wanted.replay is not None:
        start = tuple(origin.get(i, layer) for i, layer in enumerate(layers))
        prefix = Cache(start, before(wanted.prefix_end), cache.cells)
        rebuilt = network.decoder.extend(prefix, wanted.replay, None, None).added
        for index, layer in recurrent(rebuilt).items():
            layers[index] = choose(layer, layers[index], 1)
    sources = choose(before(wanted.cut), cache.sources, 0)
    return DecodeState(
        Cache(tuple(layers), sources, cache.cells), choose(wanted.cursor, state.cursor, 0)
    )


def _channels(extension: Extension, channels: tuple[str, ...]) -> Readings:
    hidden = {"hidden": extension.hidden} if "hidden" in channels else {}
    return extension.statistics.by_name() | hidden


def _summarise(logprobs: jax.Array) -> Readings:
    """Reduces log-probabilities [..., V] to the statistics that the baselines use."""
    best = jnp.arange(logprobs.shape[-1]) == logprobs.argmax(-1, keepdims=True)
    second = jnp.where(best, -jnp.inf, logprobs).max(-1)
    return {
        "entropies": -jnp.sum(jnp.exp(logprobs) * logprobs, -1),
        "top_logprobs": jnp.stack([logprobs.max(-1), second], -1),
        "logprob_variances": logprobs.var(-1),
    }
