"""The transformer decoder that every family of models shares.

`Decoder.prefill` runs the beginning of a prompt into a cache, and `Decoder.extend` runs further
tokens after it. The axes' letters are explained in `layers.py`.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import flax.struct
import jax
import jax.numpy as jnp
from flax import nnx

from rolebreak_jax.measurements import Channel
from rolebreak_jax.models.nn import caches
from rolebreak_jax.models.nn.attention import Attention
from rolebreak_jax.models.nn.decoder_config import FULL, DecoderConfig
from rolebreak_jax.models.nn.delta import GatedDeltaNet
from rolebreak_jax.models.nn.layers import (
    Embedding,
    LayerNorm,
    Linear,
    RMSNorm,
    activate,
    stacked,
    unnumbered,
)
from rolebreak_jax.models.nn.precision import project
from rolebreak_jax.models.nn.sequence import NONE, Cache, Context, Tokens, Tree, Window
from rolebreak_jax.models.nn.statistics import AttentionStatistics


@flax.struct.dataclass
class Extension:
    """What the decoder returns for the tokens that it has just run."""

    hidden: Any  # [B, R, D], after the final norm. None for a decoder without its head.
    statistics: AttentionStatistics  # [B, R, L, H, ...] each.
    added: Cache  # The cache entries of the new tokens only.


class FeedForward(nnx.Module):
    """A block's MLP. Most families gate it, and GPT-2 does not."""

    def __init__(self, config: DecoderConfig):
        widen = functools.partial(Linear, config.width, config.mlp_width, bias=config.mlp_bias)
        self.gate_proj = widen() if config.gated_mlp else None
        self.up_proj = widen()
        self.down_proj = Linear(config.mlp_width, config.width, bias=config.mlp_bias)
        self.activation = config.activation

    def __call__(self, x: jax.Array) -> jax.Array:
        if self.gate_proj is None:
            return self.down_proj(activate(self.activation, self.up_proj(x)))
        return self.down_proj(activate(self.activation, self.gate_proj(x)) * self.up_proj(x))


def _norm(config: DecoderConfig) -> LayerNorm | RMSNorm:
    if config.layer_norm:
        return LayerNorm(config.width, config.eps)
    return RMSNorm(config.width, config.eps, offset=config.norm_offset)


class Block(nnx.Module):
    """One decoder layer: attention or a recurrent layer, followed by an MLP."""

    def __init__(self, config: DecoderConfig, kind: str):
        self.input_layernorm, self.post_attention_layernorm = _norm(config), _norm(config)
        self.self_attn = Attention(config) if kind == FULL else None
        self.linear_attn = None if kind == FULL else GatedDeltaNet(config)
        self.mlp = FeedForward(config)
        self.pre_feedforward_layernorm = _norm(config) if config.output_norms else None
        self.post_feedforward_layernorm = _norm(config) if config.output_norms else None

    def __call__(
        self, x: jax.Array, pasts: Sequence[Any], context: Context, rows: jax.Array | None
    ) -> tuple[jax.Array, Any, AttentionStatistics | None]:
        """Returns the output [B, T, D], the layer's new cache entry, and its statistics.

        If `rows` [B, R] is given, the output is computed only at those tokens, and is [B, R, D].
        """
        mixer = self.linear_attn if self.self_attn is None else self.self_attn
        assert mixer is not None
        mixed, new, statistics = mixer(self.input_layernorm(x), pasts, context)
        if self.pre_feedforward_layernorm is None or self.post_feedforward_layernorm is None:
            x = _at_rows(x + mixed, rows)
            return x + self.mlp(self.post_attention_layernorm(x)), new, statistics
        # In Gemma, the norm of this name acts on the attention's output, not on the MLP's input.
        x = _at_rows(x + self.post_attention_layernorm(mixed), rows)
        output = self.mlp(self.pre_feedforward_layernorm(x))
        return x + self.post_feedforward_layernorm(output), new, statistics


class Decoder(nnx.Module):
    """The language model: embeddings, a stack of blocks, a final norm and the output layer.

    Images enter as `image_embeddings` [B, image tokens, 1 + deep, D], from a family's encoder.
    Along the third axis are each image token's input embedding, and then the vectors that are added
    to that token after each of the first `deep` layers (Qwen3-VL's DeepStack).
    """

    def __init__(self, config: DecoderConfig):
        period = len(config.pattern)
        self.embed_tokens = Embedding(config.vocabulary, config.width)
        self.embed_positions = (
            None if config.rotary else Embedding(config.context_length, config.width)
        )
        self.layers = nnx.List(
            stacked(Block(config, kind), [period * repeat + offset for repeat in stage])
            for stage in config.stages
            for offset, kind in enumerate(config.pattern)
        )
        self.norm = _norm(config) if config.has_head else None
        own_head = config.has_head and not config.tied
        self.lm_head = Linear(config.width, config.vocabulary, bias=False) if own_head else None
        self.config = config

    def prefill(
        self,
        tokens: Tokens,
        image_embeddings: jax.Array | None,
        capacity: int,
        start: Cache | None = None,
    ) -> Cache:
        """Runs a prefix [B, T] without measuring it, and returns a cache with `capacity` slots.

        `start` is the cache of any tokens that come before these. It must have no free slots.
        """
        added = self.extend([] if start is None else [start], tokens, image_embeddings, None).added
        return caches.resize(added if start is None else caches.join(start, added), capacity)

    def extend(
        self,
        earlier: Sequence[Cache],
        tokens: Tokens,
        image_embeddings: jax.Array | None,
        tree: Tree | None,
        rows: jax.Array | None = None,
        channels: tuple[Channel, ...] = (),
        cell_count: int = 0,
        image_end: int | None = None,
    ) -> Extension:
        """Runs new tokens after the cached ones, and measures the attention at some of them.

        Args:
          earlier: The caches of the earlier tokens, in order. They are only read.
          tokens: [B, T], the new tokens.
          image_embeddings: The encoded images, if any new token stands for a part of one.
          tree: Which token follows which. Without a tree, each follows the one before it, and
            `earlier` may have no free slots. With recurrent layers, a tree may branch only if there
            are earlier tokens.
          rows: [B, R], the tokens to measure. By default, all of them.
          channels: The fields of `AttentionStatistics` to fill.
          cell_count: The number of image cells, for the `image_attention` channel.
          image_end: If known, a number of keys beyond which no image token lies. It saves work.
        """
        own = Cache((), tokens.sources, tokens.cells, tokens.positions[..., 0])
        parts = [*earlier, own]
        context = Context(
            angles=self.config.rotary.angles(tokens.positions) if self.config.rotary else None,
            tree=tree or Tree.chain(*tokens.ids.shape),
            sources=jnp.concatenate([part.sources for part in parts], 1),
            cells=jnp.concatenate([part.cells for part in parts], 1),
            positions=jnp.concatenate([part.positions for part in parts], 1),
            rows=rows,
            channels=channels,
            cell_count=cell_count,
            is_prefill=tree is None,
            window=self._window(tokens),
            two_way_image=self.config.two_way_image,
            image_end=image_end,
        )
        x, deep = self._embed(tokens, image_embeddings)
        x, added, statistics = self._run_layers(x, deep, earlier, context)
        statistics = jax.tree.map(lambda a: a[:, :, : self.config.measured_layers], statistics)
        hidden = None if self.norm is None else self.norm(x)
        return Extension(hidden, statistics, dataclasses.replace(own, layers=added))

    def logits(self, hidden: jax.Array) -> jax.Array:
        """Turns hidden states [..., D] into scores over the vocabulary [..., V]."""
        if self.lm_head is None:
            return project(hidden, self.embed_tokens.weight.get_value())
        return self.lm_head(hidden)

    def _window(self, tokens: Tokens) -> Window | None:
        if (window := self.config.window) is None:
            return None
        return Window(jnp.array(window.layers), window.rotary.angles(tokens.positions), window.size)

    def _embed(
        self, tokens: Tokens, image_embeddings: jax.Array | None
    ) -> tuple[jax.Array, jax.Array | None]:
        """Returns the input embeddings [B, T, D], and any DeepStack additions [deep, B, T, D]."""
        x, deep = self.embed_tokens(tokens.ids), None
        if self.config.embedding_scale != 1:
            # As in the original, the scale is rounded to the weights' type.
            x *= jnp.asarray(self.config.embedding_scale, self.embed_tokens.weight.dtype)
        if image_embeddings is not None:
            is_image = (tokens.embedding_ids != NONE)[..., None]
            placed = jnp.moveaxis(
                jax.vmap(lambda rows, i: rows[i])(image_embeddings, tokens.embedding_ids), 2, 0
            )
            x = jnp.where(is_image, placed[0], x)
            deep = jnp.where(is_image, placed[1:], 0) if len(placed) > 1 else None
        if self.embed_positions is not None:
            x += self.embed_positions(tokens.positions[..., 0])
        return x, deep

    def _run_layers(
        self, x: jax.Array, deep: jax.Array | None, earlier: Sequence[Cache], context: Context
    ) -> tuple[jax.Array, tuple[Any, ...], AttentionStatistics]:
        """Returns the output at the measured tokens, the new cache entries and the statistics."""
        period, stages = len(self.config.pattern), self.config.stages
        pasts = [[cache.layers[i] for cache in earlier] for i in range(len(self.layers))]
        added, measured = [], []
        for number, stage in enumerate(stages):
            own = slice(number * period, (number + 1) * period)
            inputs = jnp.array(stage), tuple(self.layers)[own], pasts[own]
            rows = context.rows if stage == stages[-1] else None
            x, (new, statistics) = _run_stage(context, deep, rows, x, inputs)
            added += new
            measured.append(jax.tree.map(_by_layer, *statistics))
        return x, tuple(added), jax.tree.map(lambda *parts: jnp.concatenate(parts, 2), *measured)


def _run_stage(
    context: Context, deep: jax.Array | None, rows: jax.Array | None, x: jax.Array, inputs: Any
) -> tuple[jax.Array, Any]:
    """Runs the layers of one of `DecoderConfig.stages`, and keeps the output at `rows`."""
    if len(inputs[0]) > 1:
        x, outputs = jax.lax.scan(functools.partial(_run_pattern, context, deep, None), x, inputs)
        return _at_rows(x, rows), outputs
    # A single repeat needs no loop, so its last MLP can skip the tokens that are not measured.
    x, outputs = _run_pattern(context, deep, rows, x, jax.tree.map(lambda a: a[0], inputs))
    return x, jax.tree.map(lambda array: array[None], outputs)


def _run_pattern(
    context: Context, deep: jax.Array | None, rows: jax.Array | None, x: jax.Array, inputs: Any
) -> tuple[jax.Array, tuple[list[Any], list[AttentionStatistics]]]:
    """Runs one repeat of the layer pattern. The last layer's output is computed only at `rows`."""
    repeat, blocks, pasts = inputs
    added, measured = [], []
    # Under `jit`, the equal layers of an unrolled decoder are traced only once.
    run_block = jax.jit(lambda block, *arguments: block(*arguments))
    for offset, (block, past) in enumerate(zip(blocks, pasts, strict=True)):
        kept = rows if offset == len(blocks) - 1 else None
        layer = repeat * len(blocks) + offset
        x, new, statistics = run_block(unnumbered(block), x, past, context.at_layer(layer), kept)
        if deep is not None and kept is None:
            x += deep.at[layer].get(mode="fill", fill_value=0)
        added.append(new)
        measured += [] if statistics is None else [statistics]
    return x, (added, measured)


def _at_rows(x: jax.Array, rows: jax.Array | None) -> jax.Array:
    return x if rows is None else jnp.take_along_axis(x, rows[..., None], 1)


def _by_layer(*per_offset: jax.Array) -> jax.Array:
    """Joins each attention layer's array [repeats, B, R, ...] into one of [B, R, L, ...]."""
    layers = jnp.stack(per_offset, 1).reshape(-1, *per_offset[0].shape[1:])
    return jnp.moveaxis(layers, 0, 2)
