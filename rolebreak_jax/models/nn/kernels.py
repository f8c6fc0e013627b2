"""Scaled dot-product attention, shared by the towers and the decoder.

Keys and values are passed as a list of segments, such as the cache and the new tokens. The segments
are never concatenated, so a cached prefix is not copied, however many continuations attend to it.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from rolebreak_jax.models.nn import fused
from rolebreak_jax.models.nn.precision import on_cpu, row_product

# Maps the indices of some queries [T] to a mask of the keys that they may attend to. The mask must
# be broadcastable to [B, T, S].
Visibility = Callable[[jax.Array], jax.Array]

# The score of a masked key. It is finite so that a padding token, which sees no key, gives no NaN.
_HIDDEN = -1e30
_QUERY_BLOCK = 256
_CAUSAL_PARTS = 4
_LARGEST_WHOLE_MAP = 1 << 20
_SMALLEST_MAP_BY_HEAD = 1 << 18  # For smaller maps, a loop over the heads costs more than it saves.


def split_heads(x: jax.Array, heads: int) -> jax.Array:
    """[B, T, H * d] -> [B, H, T, d]."""
    return x.reshape(*x.shape[:2], heads, -1).swapaxes(1, 2)


def merge_heads(x: jax.Array) -> jax.Array:
    """[B, H, T, d] -> [B, T, H * d]."""
    return x.swapaxes(1, 2).reshape(x.shape[0], x.shape[2], -1)


def attention_weights(
    queries: jax.Array, keys: Sequence[jax.Array], visible: jax.Array | None
) -> jax.Array:
    """Returns the softmax weights [B, H, T, S] in float32.

    `queries` is [B, H, T, d], each segment of `keys` is [B, K, s, d], and `visible` is [B, T, S].
    """
    batch, heads, length, width = queries.shape
    grouped = queries.reshape(batch, keys[0].shape[1], -1, width)
    parts = [row_product("BKTd,BKdS->BKTS", grouped, part.mT) for part in keys]
    scores = jnp.concatenate(parts, -1).reshape(batch, heads, length, -1) * width**-0.5
    if visible is not None:
        scores = jnp.where(visible[:, None], scores, _HIDDEN)
    return jax.nn.softmax(scores)


def mix_values(weights: jax.Array, values: Sequence[jax.Array]) -> jax.Array:
    """Returns the weighted sum of the values, [B, H, T, d].

    `weights` is [B, H, T, S], and each segment of `values` is [B, K, s, d].
    """
    batch, key_heads, _, width = values[0].shape
    grouped = weights.reshape(batch, key_heads, -1, weights.shape[-1])
    mixed, start = jnp.float32(0), 0
    for part in values:
        mixed += row_product("BKTS,BKSd->BKTd", grouped[..., start : start + part.shape[2]], part)
        start += part.shape[2]
    return mixed.reshape(*weights.shape[:3], width)


def attend(
    queries: jax.Array,
    keys: Sequence[jax.Array],
    values: Sequence[jax.Array],
    visibility: Visibility | None = None,
) -> jax.Array:
    """Returns attention's output [B, H, T, d].

    Long inputs are processed one block of queries at a time, so that memory grows only linearly.
    """
    unmasked = visibility is None and len(keys) == 1
    if unmasked and (outputs := fused.attend(queries, keys[0], values[0], False)) is not None:
        return outputs
    if unmasked and on_cpu() and queries.shape[2] * keys[0].shape[2] >= _SMALLEST_MAP_BY_HEAD:
        return _attend_by_head(queries, keys[0], values[0])

    def block(indices: jax.Array, chosen: jax.Array) -> jax.Array:
        visible = None if visibility is None else visibility(indices)
        return mix_values(attention_weights(chosen, keys, visible), values)

    batch, heads, length, width = queries.shape
    if length * sum(part.shape[2] for part in keys) <= _LARGEST_WHOLE_MAP:
        return block(jnp.arange(length), queries)
    padded = -(-length // _QUERY_BLOCK) * _QUERY_BLOCK
    blocks = jnp.minimum(jnp.arange(padded), length - 1).reshape(-1, _QUERY_BLOCK)
    outputs = jax.lax.map(lambda indices: block(indices, queries[:, :, indices]), blocks)
    return jnp.moveaxis(outputs, 0, 2).reshape(batch, heads, padded, width)[:, :, :length]


def _attend_by_head(queries: jax.Array, keys: jax.Array, values: jax.Array) -> jax.Array:
    """Unmasked attention for a CPU, one head and one block of its queries at a time.

    A block's scores stay in the processor's cache. With nothing but the softmax between the two
    products, and the keys transposed beforehand, XLA also runs all three as one kernel.
    """
    batch, heads, length, width = queries.shape
    rows = min(length, max(_LARGEST_WHOLE_MAP // keys.shape[2], 1))

    def one_head(arrays: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        own_queries, own_keys, own_values = arrays

        def block(chosen: jax.Array) -> jax.Array:
            weights = jax.nn.softmax(row_product("Td,dS->TS", chosen, own_keys))
            return row_product("TS,Sd->Td", weights, own_values)

        padded = jnp.pad(own_queries, ((0, -len(own_queries) % rows), (0, 0)))
        blocks = jax.lax.map(block, padded.reshape(-1, rows, width))
        return blocks.reshape(-1, width)[: len(own_queries)]

    # The heads that share keys are run as one longer list of queries.
    grouped = (queries * width**-0.5).reshape(batch * keys.shape[1], -1, width)
    keys, values = (x.reshape(len(grouped), -1, width) for x in (keys, values))
    outputs = jax.lax.map(one_head, (grouped, keys.swapaxes(1, 2), values))
    return outputs.reshape(batch, heads, length, width)


def attend_causally(
    queries: jax.Array, key_segments: Sequence[jax.Array], value_segments: Sequence[jax.Array]
) -> jax.Array:
    """Lets each of a sequence's last tokens attend to itself and the tokens before it.

    Padding needs no mask here, because it comes last and so no real token can see it. The segments
    are joined, so all but the last should be short.
    """
    keys, values = jnp.concatenate(key_segments, 2), jnp.concatenate(value_segments, 2)
    length, earlier = queries.shape[2], keys.shape[2] - queries.shape[2]
    # The fused kernel needs as many queries as keys.
    aligned = jnp.pad(queries, ((0, 0), (0, 0), (earlier, 0), (0, 0)))
    if (outputs := fused.attend(aligned, keys, values, True)) is not None:
        return outputs[:, :, earlier:]

    def part(start: int, end: int) -> jax.Array:
        return attend(
            queries[:, :, start:end],
            [keys[:, :, : earlier + end]],
            [values[:, :, : earlier + end]],
            lambda rows: (jnp.arange(earlier + end) <= earlier + start + rows[:, None])[None],
        )

    # The queries are split into parts, and each part skips the keys that come after it. This saves
    # over a third of the work.
    parts = _CAUSAL_PARTS if length >= _QUERY_BLOCK else 1
    edges = [length * number // parts for number in range(parts + 1)]
    return jnp.concatenate([part(*pair) for pair in itertools.pairwise(edges)], 2)
