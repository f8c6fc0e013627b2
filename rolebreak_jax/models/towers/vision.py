"""The transformer block that all vision towers share, and the CLIP, EVA and DINOv2 towers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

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
from rolebreak_jax.models.nn.rotary import Angles, rotate


class VisionBlock(nnx.Module):
    """A pre-norm transformer block.

    `fused` says whether the checkpoint keeps queries, keys and values in one matrix. With `scaled`,
    the attention's and the MLP's outputs are multiplied by learned vectors.
    """

    def __init__(self, config: Any, *, heads: int, eps: float, fused: bool, scaled: bool = False):
        width = config.hidden_size
        inner = getattr(config, "intermediate_size", None) or int(width * config.mlp_ratio)
        self.scales = nnx.List(parameter(width) for _ in range(2)) if scaled else None
        self.norm1, self.norm2 = LayerNorm(width, eps), LayerNorm(width, eps)
        sizes = [3 * width] if fused else [width] * 3
        self.qkv = nnx.List(Linear(width, size) for size in sizes)
        self.out = Linear(width, width)
        self.mlp = MLP(width, inner, width, activation_of(config))
        self.heads = heads

    def __call__(
        self, x: jax.Array, angles: Angles | None = None, real: jax.Array | None = None
    ) -> jax.Array:
        """[B, T, D] -> [B, T, D]. `real` [B, T] marks the patches that are not padding."""
        normed = self.norm1(x)
        parts = [projection(normed) for projection in self.qkv]
        parts = jnp.split(parts[0], 3, -1) if len(parts) == 1 else parts
        queries, keys, values = (kernels.split_heads(part, self.heads) for part in parts)
        if angles is not None:
            queries, keys = rotate(queries, angles), rotate(keys, angles)
        keys, values = pack(keys, self.out.weight.dtype), pack(values, self.out.weight.dtype)
        visibility = None if real is None else lambda _: real[:, None]
        mixed = kernels.merge_heads(kernels.attend(queries, [keys], [values], visibility))
        x += self._scale(0, self.out(mixed))
        return x + self._scale(1, self.mlp(self.norm2(x)))

    def _scale(self, branch: int, x: jax.Array) -> jax.Array:
        return x if self.scales is None else x * self.scales[branch].get_value()


def _patches_with_class_token(
    pixels: jax.Array, projection: Linear, class_token: jax.Array
) -> jax.Array:
    """[B, 3, height, width] -> [B, 1 + patches, D]."""
    batch, colours, height, _ = pixels.shape
    size = projection.weight.shape[-1]
    side = height // size
    grid = pixels[..., : side * size, : side * size].reshape(batch, colours, side, size, side, size)
    x = projection(grid.transpose(0, 2, 4, 1, 3, 5).reshape(batch, side * side, -1))
    return jnp.concatenate([jnp.broadcast_to(class_token, (batch, 1, x.shape[-1])), x], 1)


def _run(blocks: VisionBlock, x: jax.Array) -> jax.Array:
    return jax.lax.scan(lambda x, block: (block(x), None), x, blocks)[0]


class ClipTower(nnx.Module):
    """CLIP's ViT, up to the output of its first `depth` blocks."""

    def __init__(self, config: Any, depth: int):
        require(config, "model_type", "clip_vision_model")
        require(config, "num_channels", 3)
        width, size, eps = config.hidden_size, config.patch_size, config.layer_norm_eps
        self.patch_embedding = Linear((3, size, size), width, bias=False)
        self.class_embedding = parameter(width)
        self.position_embedding = Embedding((config.image_size // size) ** 2 + 1, width)
        self.norm = LayerNorm(width, eps)
        block = VisionBlock(config, heads=config.num_attention_heads, eps=eps, fused=False)
        self.blocks = stacked(block, range(depth))

    def __call__(self, pixels: jax.Array) -> jax.Array:
        """[B, 3, height, width] -> [B, 1 + patches, D]."""
        x = _patches_with_class_token(
            pixels, self.patch_embedding, self.class_embedding.get_value()
        )
        return _run(self.blocks, self.norm(x + self.position_embedding(jnp.arange(x.shape[1]))))


class EvaTower(nnx.Module):
    """EVA ViT-g as BLIP-2 uses it, with the norm that follows it."""

    def __init__(self, config: Any, final_eps: float):
        require(config, "qkv_bias", True)
        width, size, eps = config.hidden_size, config.patch_size, config.layer_norm_eps
        self.patch_embedding = Linear((3, size, size), width)
        self.class_embedding = parameter(1, 1, width)
        self.position_embedding = parameter(1, (config.image_size // size) ** 2 + 1, width)
        block = VisionBlock(config, heads=config.num_attention_heads, eps=eps, fused=True)
        self.blocks = stacked(block, range(config.num_hidden_layers))
        self.norm = LayerNorm(width, final_eps)

    def __call__(self, pixels: jax.Array) -> jax.Array:
        """[B, 3, height, width] -> [B, 1 + patches, D]."""
        x = _patches_with_class_token(
            pixels, self.patch_embedding, self.class_embedding.get_value()
        )
        return self.norm(_run(self.blocks, x + self.position_embedding.get_value()))


class DinoTower(nnx.Module):
    """DINOv2, with the norm that follows it. It takes square images of any size."""

    def __init__(self, config: Any):
        require(config, "model_type", "dinov2")
        require(config, "num_channels", 3)
        require(config, "qkv_bias", True)
        require(config, "use_swiglu_ffn", False)
        width, size, eps = config.hidden_size, config.patch_size, config.layer_norm_eps
        self.patch_embedding = Linear((3, size, size), width)
        self.class_embedding = parameter(1, 1, width)
        self.trained_side = config.image_size // size  # In patches.
        self.position_embedding = parameter(1, self.trained_side**2 + 1, width)
        heads = config.num_attention_heads
        block = VisionBlock(config, heads=heads, eps=eps, fused=False, scaled=True)
        self.blocks = stacked(block, range(config.num_hidden_layers))
        self.norm = LayerNorm(width, eps)

    def __call__(self, pixels: jax.Array) -> jax.Array:
        """[B, 3, height, width] -> [B, 1 + patches, D]."""
        x = _patches_with_class_token(
            pixels, self.patch_embedding, self.class_embedding.get_value()
        )
        side = pixels.shape[-1] // self.patch_embedding.weight.shape[-1]
        return self.norm(_run(self.blocks, x + self._positions(side)))

    def _positions(self, side: int) -> jax.Array:
        """The learned positions, resampled to a grid of `side` x `side` patches, [1 + side², D]."""
        of_class, of_patches = jnp.split(self.position_embedding.get_value()[0], [1])
        grid = of_patches.reshape(self.trained_side, self.trained_side, -1)
        weights = _bicubic_weights(self.trained_side, side)
        grid = jnp.einsum("ri,cj,ijD->rcD", weights, weights, grid, precision="highest")
        return jnp.concatenate([of_class, grid.reshape(side * side, -1)])


def _bicubic_weights(old: int, new: int) -> np.ndarray:
    """The matrix [new, old] that resamples one axis as torch does.

    `jax.image.resize` uses another cubic (a = -0.5, where torch has -0.75), and other edges.
    """
    a = -0.75
    centres = (np.arange(new) + 0.5) * old / new - 0.5
    taps = np.floor(centres).astype(int)[:, None] + np.arange(-1, 3)
    gap = np.abs(centres[:, None] - taps)
    near, far = (a + 2) * gap**3 - (a + 3) * gap**2 + 1, a * (gap - 1) * (gap - 2) ** 2
    # A sample point that falls outside the grid takes the value at the edge.
    cells = np.eye(old)[np.clip(taps, 0, old - 1)]
    return np.einsum("nt,nto->no", np.where(gap <= 1, near, far), cells).astype(np.float32)
