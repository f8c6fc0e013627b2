"""The transformer block that all vision towers share, and the towers for square images."""

import math
from collections.abc import Callable, Sequence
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
    RMSNorm,
    activation_of,
    parameter,
    require,
    stacked,
)
from rolebreak_jax.models.nn.precision import pack
from rolebreak_jax.models.nn.rotary import Angles, rotate

# Maps queries, keys and values [B, H, T, d] to attention's output.
Attend = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def _attend_to_all(queries: jax.Array, keys: jax.Array, values: jax.Array) -> jax.Array:
    return kernels.attend(queries, [keys], [values])


class VisionBlock(nnx.Module):
    """A pre-norm transformer block.

    Args:
      config: The tower's config, which gives the sizes and the activation.
      eps: The norms' epsilon.
      fused: Whether the checkpoint keeps queries, keys and values in one matrix.
      scaled: Whether the attention's and the MLP's outputs are multiplied by learned vectors.
      rms: Whether the norms are RMSNorm, in place of LayerNorm.
      gated: Whether the MLP is gated.
    """

    def __init__(
        self,
        config: Any,
        *,
        eps: float,
        fused: bool = False,
        scaled: bool = False,
        rms: bool = False,
        gated: bool = False,
    ):
        width, norm = config.hidden_size, RMSNorm if rms else LayerNorm
        inner = getattr(config, "intermediate_size", None) or int(width * config.mlp_ratio)
        self.scales = nnx.List(parameter(width) for _ in range(2)) if scaled else None
        self.norm1, self.norm2 = norm(width, eps), norm(width, eps)
        sizes, bias = [3 * width] if fused else [width] * 3, getattr(config, "attention_bias", True)
        self.qkv = nnx.List(Linear(width, size, bias=bias) for size in sizes)
        # The larger InternVL towers normalise queries and keys, over all heads at once.
        normed = getattr(config, "use_qk_norm", False)
        self.qk_norms = nnx.List(RMSNorm(width, 1e-6) for _ in range(2 if normed else 0))
        self.out = Linear(width, width)
        self.mlp = MLP(width, inner, width, activation_of(config), gated=gated)
        self.heads = getattr(config, "num_heads", None) or config.num_attention_heads

    def __call__(
        self, x: jax.Array, angles: Angles | None = None, attend: Attend = _attend_to_all
    ) -> jax.Array:
        """[B, T, D] -> [B, T, D]."""
        normed = self.norm1(x)
        parts = [projection(normed) for projection in self.qkv]
        parts = jnp.split(parts[0], 3, -1) if len(parts) == 1 else parts
        for index, norm in enumerate(self.qk_norms):
            parts[index] = norm(parts[index])
        queries, keys, values = (kernels.split_heads(part, self.heads) for part in parts)
        if angles is not None:
            queries, keys = rotate(queries, angles), rotate(keys, angles)
        keys, values = pack(keys, self.out.weight.dtype), pack(values, self.out.weight.dtype)
        x += self._scale(0, self.out(kernels.merge_heads(attend(queries, keys, values))))
        return x + self._scale(1, self.mlp(self.norm2(x)))

    def _scale(self, branch: int, x: jax.Array) -> jax.Array:
        return x if self.scales is None else x * self.scales[branch].get_value()


def side_of(size: int | Sequence[int]) -> int:
    """The side of a square, which a config gives either as a number or as a height and width."""
    return size if isinstance(size, int) else size[0]


def join_squares(x: jax.Array, size: int) -> jax.Array:
    """Groups a square map of patches into squares: [B, patches, D] -> [B, squares, size², D]."""
    batch, patches, width = x.shape
    across = math.isqrt(patches) // size
    squares = x.reshape(batch, across, size, across, size, width).swapaxes(2, 3)
    return squares.reshape(batch, across**2, size**2, width)


def _patches(pixels: jax.Array, projection: Linear) -> jax.Array:
    """[B, 3, height, width] -> [B, patches, D]."""
    batch, colours, height, _ = pixels.shape
    size = projection.weight.shape[-1]
    side = height // size
    grid = pixels[..., : side * size, : side * size].reshape(batch, colours, side, size, side, size)
    return projection(grid.transpose(0, 2, 4, 1, 3, 5).reshape(batch, side * side, -1))


def _patches_with_class_token(
    pixels: jax.Array, projection: Linear, class_token: jax.Array
) -> jax.Array:
    """[B, 3, height, width] -> [B, 1 + patches, D]."""
    x = _patches(pixels, projection)
    return jnp.concatenate([jnp.broadcast_to(class_token, (len(x), 1, x.shape[-1])), x], 1)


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
        self.blocks = stacked(VisionBlock(config, eps=eps), range(depth))

    def __call__(self, pixels: jax.Array) -> jax.Array:
        """[B, 3, height, width] -> [B, 1 + patches, D]."""
        x = _patches_with_class_token(
            pixels, self.patch_embedding, self.class_embedding.get_value()
        )
        return _run(self.blocks, self.norm(x + self.position_embedding(jnp.arange(x.shape[1]))))


class SiglipTower(nnx.Module):
    """SigLIP's ViT, which has no class token, with the norm that follows it."""

    def __init__(self, config: Any):
        require(config, "num_channels", 3)
        width, size, eps = config.hidden_size, config.patch_size, config.layer_norm_eps
        self.patch_embedding = Linear((3, size, size), width)
        self.position_embedding = Embedding((config.image_size // size) ** 2, width)
        self.blocks = stacked(VisionBlock(config, eps=eps), range(config.num_hidden_layers))
        self.post_layernorm = LayerNorm(width, eps)

    def __call__(self, pixels: jax.Array) -> jax.Array:
        """[B, 3, height, width] -> [B, patches, D]."""
        x = _patches(pixels, self.patch_embedding)
        x += self.position_embedding(jnp.arange(x.shape[1]))
        return self.post_layernorm(_run(self.blocks, x))


def clip_rules(name: str) -> tuple[tuple[str, str], ...]:
    """The `Naming.rules` of a CLIP or SigLIP `encoder.tower` that a checkpoint calls `name`."""
    return (
        (r"^encoder\.tower\.(\w+_embedding)", rf"{name}.embeddings.\1"),
        (r"^encoder\.tower\.norm", f"{name}.pre_layrnorm"),
        (r"^encoder\.tower\.blocks", name + ".encoder.layers.{}"),
        (r"^encoder\.tower", name),
        (r"\.norm(\d)", r".layer_norm\1"),
        *((rf"\.qkv\.{i}", f".self_attn.{part}_proj") for i, part in enumerate("qkv")),
        (r"\.out\.", ".self_attn.out_proj."),
    )


class VitTower(nnx.Module):
    """A ViT with a class token, for square images of any size: EVA, DINOv2 or InternViT.

    A norm follows it if `final_eps` is given. `options` are those of `VisionBlock`.
    """

    def __init__(self, config: Any, final_eps: float | None, **options: bool):
        require(config, "num_channels", 3)
        require(config, "qkv_bias", True)
        require(config, "use_swiglu_ffn", False)
        width, size = config.hidden_size, side_of(config.patch_size)
        self.patch_embedding = Linear((3, size, size), width)
        self.class_embedding = parameter(1, 1, width)
        self.trained_side = side_of(config.image_size) // size  # In patches.
        self.position_embedding = parameter(1, self.trained_side**2 + 1, width)
        block = VisionBlock(config, eps=config.layer_norm_eps, **options)
        self.blocks = stacked(block, range(config.num_hidden_layers))
        self.norm = None if final_eps is None else LayerNorm(width, final_eps)

    def __call__(self, pixels: jax.Array) -> jax.Array:
        """[B, 3, height, width] -> [B, 1 + patches, D]."""
        x = _patches_with_class_token(
            pixels, self.patch_embedding, self.class_embedding.get_value()
        )
        side = pixels.shape[-1] // self.patch_embedding.weight.shape[-1]
        x = _run(self.blocks, x + self._positions(side))
        return x if self.norm is None else self.norm(x)

    def _positions(self, side: int) -> jax.Array:
        """The learned positions, resampled to a grid of `side` x `side` patches, [1 + side², D]."""
        if side == self.trained_side:
            return self.position_embedding.get_value()[0]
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
