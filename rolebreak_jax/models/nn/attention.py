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
        """Returns the output [B, T, D], the new tokens' keys and values, and the statistics."""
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

        weight_type = self.k_proj.weight.dtype
        new = KeyValues(pack(keys, weight_type).mT, pack(values, weight_type))
        segments = [*pasts, new]
        all_keys, all_values = [s.keys.mT for s in segments], [s.values for s in segments]

        def at_rows(array: jax.Array) -> jax.Array:
            if context.rows is None:
                return array
            return jnp.take_along_axis(array, context.rows[:, None, :, None], 2)

        # Attention weights over all keys are kept only for the measured tokens. They are reduced to
        # statistics here, so no attention map leaves this function.
        rows = jnp.arange(x.shape[1])[None] if context.rows is None else context.rows
        visible = context.visible(rows)
        weights = kernels.attention_weights(at_rows(queries), all_keys, visible)
        if context.is_causal:
            outputs = kernels.attend_causally(queries, all_keys, all_values)
        elif self.push is not None and not context.is_prefill:
            seen = context.visible(jnp.arange(x.shape[1])[None])
            pushed = self.push.apply(
                kernels.attention_weights(queries, all_keys, seen), context.sources
            )
            weights, outputs = at_rows(pushed), kernels.mix_values(pushed, all_values)
        elif context.rows is None and context.channels:
            outputs = kernels.mix_values(weights, all_values)
        else:
            outputs = kernels.attend(
                queries, all_keys, all_values, lambda nodes: context.visible(nodes[None])
            )
        if gate is not None:
            outputs *= jax.nn.sigmoid(gate)

        statistics = measure(weights, visible, at_rows(values), at_rows(outputs), context)
        return self.o_proj(kernels.merge_heads(outputs)), new, statistics
