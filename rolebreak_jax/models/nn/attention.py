"""The decoder's attention, which returns each head's allocation beside its output."""

import functools
from collections.abc import Sequence

import flax.struct
import jax
import jax.numpy as jnp
from flax import nnx

from rolebreak_jax.models.nn import kernels
from rolebreak_jax.models.nn.decoder_config import DecoderConfig
from rolebreak_jax.models.nn.layers import Linear, RMSNorm
from rolebreak_jax.models.nn.precision import pack
from rolebreak_jax.models.nn.push import Push
from rolebreak_jax.models.nn.rotary import rotate
from rolebreak_jax.models.nn.sequence import Context
from rolebreak_jax.models.nn.statistics import AttentionStatistics, measure


@flax.struct.dataclass
class KeyValues:
    """One layer's keys and values, as the cache holds them."""

    # Both have the type that `precision.pack` gives. The keys are held transposed, because a CPU
    # would otherwise transpose all of them at every decoding step.
    keys: jax.Array  # [B, K, d, S]
    values: jax.Array  # [B, K, S, d]


class Attention(nnx.Module):
    """Grouped-query attention, with Qwen's per-head norms and output gate as options."""

    push: Push | None = None  # An intervention. Only `engine.variants.pushed` sets it.

    def __init__(self, config: DecoderConfig):
        linear = functools.partial(Linear, bias=config.attention_bias)
        inner = config.heads * config.head_width
        self.q_proj = linear(config.width, inner * (2 if config.output_gate else 1))
        self.k_proj = linear(config.width, config.key_heads * config.head_width)
        self.v_proj = linear(config.width, config.key_heads * config.head_width)
        self.o_proj = Linear(inner, config.width, bias=config.attention_bias and config.output_bias)
        norm = functools.partial(RMSNorm, config.head_width, config.eps, offset=config.norm_offset)
        self.q_norm = norm() if config.qk_norm else None
        self.k_norm = norm() if config.qk_norm else None
        self.config = config

    def __call__(
        self, x: jax.Array, pasts: Sequence[KeyValues], context: Context
    ) -> tuple[jax.Array, KeyValues, AttentionStatistics]:
        """Returns the output [B, T, D], the new tokens' keys and values, and the statistics.

        The statistics are the auxiliary output. Attention weights are kept only for the measured
        tokens and are reduced here, so no attention map leaves this function.
        """
        queries, keys, values, gate = self._project(x, context)
        weight_type = self.k_proj.weight.dtype
        new = KeyValues(pack(keys, weight_type).mT, pack(values, weight_type))

        rows = jnp.arange(x.shape[1])[None] if context.rows is None else context.rows
        visible = context.visible(rows)
        weights, outputs = self._weigh(queries, [*pasts, new], visible, context)
        if gate is not None:
            outputs *= jax.nn.sigmoid(gate)

        own_values, own_outputs = _at_rows(values, context), _at_rows(outputs, context)
        statistics = measure(weights, visible, own_values, own_outputs, context)
        return self.o_proj(kernels.merge_heads(outputs)), new, statistics

    def _project(
        self, x: jax.Array, context: Context
    ) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array | None]:
        """Returns the queries [B, H, T, d], keys and values [B, K, T, d], and any output gate."""
        config = self.config
        queries = kernels.split_heads(self.q_proj(x), config.heads)
        keys = kernels.split_heads(self.k_proj(x), config.key_heads)
        values = kernels.split_heads(self.v_proj(x), config.key_heads)
        gate = None
        if config.output_gate:
            queries, gate = jnp.split(queries, 2, -1)
        if self.q_norm is not None and self.k_norm is not None:
            queries, keys = self.q_norm(queries), self.k_norm(keys)
        if config.query_scale != 1:
            queries *= config.query_scale
        if context.angles is not None:
            queries, keys = rotate(queries, context.angles), rotate(keys, context.angles)
        return queries, keys, values, gate

    def _weigh(
        self, queries: jax.Array, parts: Sequence[KeyValues], visible: jax.Array, context: Context
    ) -> tuple[jax.Array, jax.Array]:
        """Returns the measured tokens' weights [B, H, R, S], and every output [B, H, T, d]."""
        keys, values = [part.keys.mT for part in parts], [part.values for part in parts]
        weights = kernels.attention_weights(_at_rows(queries, context), keys, visible)
        if context.is_causal:
            return weights, kernels.attend_causally(queries, keys, values)
        if self.push is not None and not context.is_prefill:
            seen = context.visible(jnp.arange(queries.shape[2])[None])
            every = kernels.attention_weights(queries, keys, seen)
            pushed = self.push.apply(every, context.sources)
            return _at_rows(pushed, context), kernels.mix_values(pushed, values)
        if context.rows is None and context.channels:
            return weights, kernels.mix_values(weights, values)
        return weights, kernels.attend(queries, keys, values, lambda t: context.visible(t[None]))


def _at_rows(array: jax.Array, context: Context) -> jax.Array:
    """Keeps the measured tokens, [B, H, T, ...] -> [B, H, R, ...]."""
    if context.rows is None:
        return array
    return jnp.take_along_axis(array, context.rows[:, None, :, None], 2)
