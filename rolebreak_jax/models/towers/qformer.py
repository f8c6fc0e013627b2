"""BLIP-2's encoder: the EVA tower, a Q-Former that may read the question, and a projection."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from rolebreak_jax.models.loading.weights import Rules
from rolebreak_jax.models.nn import kernels
from rolebreak_jax.models.nn.layers import (
    MLP,
    Embedding,
    LayerNorm,
    Linear,
    activation_of,
    parameter,
    require,
    stacked,
)
from rolebreak_jax.models.nn.precision import pack
from rolebreak_jax.models.towers.vision import VitTower

ENCODER_RULES: Rules = (
    (r"^encoder\.tower\.(\w+_embedding)", r"vision_model.embeddings.\1"),
    (r"^encoder\.tower\.norm", "vision_model.post_layernorm"),
    (r"^encoder\.tower\.blocks", "vision_model.encoder.layers.{}"),
    (r"\.norm(\d)\.", r".layer_norm\1."),
    (r"\.qkv\.0\.", ".self_attn.qkv."),
    (r"^(vision_model.*)\.out\.", r"\1.self_attn.projection."),
    (r"^encoder\.layers\.\d+", "qformer.encoder.layer.{}"),
    (r"\.(query|key|value)\.", r".attention.\1."),
    (r"attention\.out\.", "attention.output.dense."),
    (r"attention\.norm\.", "attention.output.LayerNorm."),
    (r"\.feed(_query)?\.mlp\.fc1", r".intermediate\1.dense"),
    (r"\.feed(_query)?\.mlp\.fc2", r".output\1.dense"),
    (r"\.feed(_query)?\.norm", r".output\1.LayerNorm"),
    (r"^encoder\.(layernorm|\w+_embeddings)", r"qformer.embeddings.\1"),
    (r"^encoder\.", ""),
)


class _Attention(nnx.Module):
    def __init__(self, config: Any, source_width: int):
        width = config.hidden_size
        self.query, self.out = Linear(width, width), Linear(width, width)
        self.key, self.value = Linear(source_width, width), Linear(source_width, width)
        self.norm = LayerNorm(width, config.layer_norm_eps)
        self.heads = config.num_attention_heads

    def __call__(self, x: jax.Array, source: jax.Array, real: jax.Array | None) -> jax.Array:
        """Lets x [B, T, D] attend to the tokens of `source` [B, S, D'] that `real` [B, S] marks."""
        keys, values = (
            pack(kernels.split_heads(projection(source), self.heads), self.key.weight.dtype)
            for projection in (self.key, self.value)
        )
        queries = kernels.split_heads(self.query(x), self.heads)
        visibility = None if real is None else lambda _: real[:, None]
        mixed = kernels.merge_heads(kernels.attend(queries, [keys], [values], visibility))
        return self.norm(x + self.out(mixed))


class _FeedForward(nnx.Module):
    def __init__(self, config: Any):
        width = config.hidden_size
        self.mlp = MLP(width, config.intermediate_size, width, activation_of(config))
        self.norm = LayerNorm(width, config.layer_norm_eps)

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.norm(x + self.mlp(x))


class _Layer(nnx.Module):
    """Queries and text attend to each other; only the queries see the image."""

    def __init__(self, config: Any, *, sees_image: bool, reads_text: bool):
        self.attention = _Attention(config, config.hidden_size)
        self.crossattention = _Attention(config, config.encoder_hidden_size) if sees_image else None
        self.feed_query = _FeedForward(config)
        self.feed = _FeedForward(config) if reads_text else None

    def __call__(self, x: jax.Array, real: jax.Array, image: jax.Array, count: int) -> jax.Array:
        """x is [B * questions, count + text, D], and the image [B, patches, D']."""
        queries, text = jnp.split(self.attention(x, x, real), [count], 1)
        if self.crossattention is not None:
            # The queries of all of an image's questions attend in one call, so that the image's
            # keys and values are computed once.
            together = queries.reshape(len(image), -1, x.shape[-1])
            queries = self.crossattention(together, image, None).reshape(queries.shape)
        text = text if self.feed is None else self.feed(text)
        return jnp.concatenate([self.feed_query(queries), text], 1)


class QFormerEncoder(nnx.Module):
    def __init__(self, config: Any, *, reads_text: bool, tower_eps: float):
        former = config.qformer_config
        require(former, "position_embedding_type", "absolute")
        width, depth = former.hidden_size, former.num_hidden_layers
        divisors = (n for n in range(1, depth + 1) if depth % n == 0)
        period = require(former, "cross_attention_frequency", *divisors)
        self.tower = VitTower(config.vision_config, tower_eps, fused=True)
        self.query_tokens = parameter(1, config.num_query_tokens, width)
        self.word_embeddings = Embedding(former.vocab_size, width) if reads_text else None
        self.position_embeddings = (
            Embedding(former.max_position_embeddings, width) if reads_text else None
        )
        self.layernorm = LayerNorm(width, former.layer_norm_eps)
        self.layers = nnx.List(
            stacked(
                _Layer(former, sees_image=i == 0, reads_text=reads_text), range(i, depth, period)
            )
            for i in range(period)
        )
        self.language_projection = Linear(width, config.text_config.hidden_size)

    def __call__(
        self, pixels: jax.Array, words: jax.Array | None = None, lengths: jax.Array | None = None
    ) -> jax.Array:
        """Encodes each image once for each of its Q questions. The tower runs only once per image.

        Args:
          pixels: [B, 3, height, width].
          words: [B, Q, T], the questions' token ids. Without them, as in MiniGPT-4, Q is 1.
          lengths: [B, Q], the number of tokens in each question.

        Returns:
          The image tokens, [B, Q * queries, 1, D].
        """
        image, queries = self.tower(pixels), self.query_tokens.get_value()
        count = queries.shape[1]
        if words is None or lengths is None:
            text, lengths = jnp.repeat(queries[:, :0], len(pixels), 0), jnp.zeros(len(pixels))
        else:
            assert self.word_embeddings is not None and self.position_embeddings is not None
            text = self.word_embeddings(words.reshape(-1, words.shape[-1]))
            text += self.position_embeddings(jnp.arange(words.shape[-1]))
        x = self.layernorm(jnp.concatenate([jnp.repeat(queries, len(text), 0), text], 1))
        real = jnp.arange(x.shape[1]) < count + lengths.reshape(-1, 1)

        def run(x: jax.Array, layers: tuple[_Layer, ...]) -> tuple[jax.Array, None]:
            for layer in layers:
                x = layer(x, real, image, count)
            return x, None

        x, _ = jax.lax.scan(run, x, tuple(self.layers))
        tokens = self.language_projection(x[:, :count])
        return tokens.reshape(len(pixels), -1, 1, tokens.shape[-1])
