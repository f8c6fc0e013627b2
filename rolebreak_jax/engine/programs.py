"""The compiled programs: encode, prefill, score a tree, decode one step, and rewind.

Each takes the network, a state from the program before it, and a batch from the host.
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

# Bounds the logits in memory: 128 rows of Qwen3.5's vocabulary take 127 MB.
_LOGIT_ROWS = 128


@flax.struct.dataclass
class Branches:
    """Every distinct token that follows a prefix."""

    tokens: Tokens
    tree: Tree
    rows: Any  # [B, R]: the responses' tokens, and those that predict them. R is a power of two.
    predictors: Any  # [B, R]: for each of those, the row that predicts it.


@flax.struct.dataclass
class Cursor:
    """The token to feed next, [B] each."""

    token: Any
    source: Any
    position: Any
    slot: Any  # Where it goes in the cache: the same for all.
    forbidden: Any  # [B, any number]: what may not follow it.


@flax.struct.dataclass
class DecodeState:
    cache: Cache
    cursor: Cursor


@flax.struct.dataclass
class Rewind:
    cursor: Cursor
    cut: Any  # [B]: the first cache slot to forget, or NONE to leave the sequence alone.
    prefix_end: Any  # [B]: the first slot that the prefill did not write.
    replay: Tokens | None  # What stays of the tokens fed since, if there are recurrent layers.


def encode(network: Network, _: None, inputs: dict[str, jax.Array]) -> jax.Array:
    assert network.encoder is not None
    return network.encoder(**inputs)


def prefill(network: Network, evidence: jax.Array | None, tokens: Tokens, capacity: int) -> Cache:
    return network.decoder.prefill(tokens, evidence, capacity)


def to_float32(_: None, cache: Cache, __: None) -> Cache:
    """For decoding on a CPU, which copies a bfloat16 cache at every step, to read or write it."""
    layers = jax.tree.map(lambda array: unpack(array).astype(jnp.float32), cache.layers)
    return Cache(layers, cache.sources, cache.cells)


def score(
    network: Network,
    state: tuple[Cache, jax.Array | None],
    branches: Branches,
    channels: tuple[str, ...],
    cell_count: int,
) -> Readings:
    """Measurements [B, R, ...] at the rows. `logprobs` is that of a row's own token."""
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
    """Feeds one token a sequence. Gives what to `write`, and measurements with the next token."""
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
    """A program of its own: one that both read and wrote the cache would copy it at every step."""
    return DecodeState(append(cache, added.cache, added.cursor.slot[0] - 1), added.cursor)


def recurrent(cache: Cache) -> dict[int, DeltaState]:
    return {i: layer for i, layer in enumerate(cache.layers) if isinstance(layer, DeltaState)}


def rewind(
    network: Network, state: DecodeState, batch: tuple[Rewind, dict[int, DeltaState]]
) -> DecodeState:
    """Forgets some sequences' last tokens.

    Attention forgets by masking. A recurrent state cannot, so it is rebuilt in one pass from its
    value after the prefill.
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
    """Log-probabilities [..., V] -> what the baselines need of each distribution."""
    best = jnp.arange(logprobs.shape[-1]) == logprobs.argmax(-1, keepdims=True)
    second = jnp.where(best, -jnp.inf, logprobs).max(-1)
    return {
        "entropies": -jnp.sum(jnp.exp(logprobs) * logprobs, -1),
        "top_logprobs": jnp.stack([logprobs.max(-1), second], -1),
        "logprob_variances": logprobs.var(-1),
    }
