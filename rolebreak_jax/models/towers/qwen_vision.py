"""The dynamic-resolution towers of Qwen2.5-VL, and of Qwen3-VL and Qwen3.5."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.nn import kernels
from rolebreak_jax.models.nn.layers import (
    MLP,
    Embedding,
    LayerNorm,
    Linear,
    RMSNorm,
    require,
    stacked,
)
from rolebreak_jax.models.nn.rotary import grid_rotary
from rolebreak_jax.models.towers.vision import VisionBlock

_EPS = 1e-6


class Merger(nnx.Module):
    """Turns each square of neighbouring patches into one token. A square's patches are adjacent."""

    def __init__(self, config: Any, *, norm_after_joining: bool = False, rms: bool = False):
        self.width = config.hidden_size * config.spatial_merge_size**2
        norm = RMSNorm if rms else LayerNorm
        self.norm = norm(self.width if norm_after_joining else config.hidden_size, _EPS)
        self.projector = MLP(self.width, self.width, config.out_hidden_size, "gelu")

    def __call__(self, x: jax.Array) -> jax.Array:
        normed = self.norm(x.reshape(len(x), -1, self.norm.weight.shape[0]))
        return self.projector(normed.reshape(len(x), -1, self.width))


def _attend_to_real(real: jax.Array, queries: Any, keys: Any, values: Any) -> jax.Array:
    """Attends to the patches that `real` [B, N] marks, and not to the padding."""
    return kernels.attend(queries, [keys], [values], lambda _: real[:, None])


def _attend_in_windows(
    windows: jax.Array, size: int, queries: Any, keys: Any, values: Any
) -> jax.Array:
    """Lets each patch attend to the patches that have its own number in `windows` [B, N].

    A window is a run of at most `size` patches. So if the patches are cut into blocks of that size,
    each block needs the keys of only itself and its two neighbours, and the cost is linear in N.
    """
    batch, heads, length, width = queries.shape
    places = np.arange(0, length, size)[:, None] + np.arange(-size, 2 * size)  # [blocks, 3 size]
    near = np.clip(places, 0, length - 1)
    own = near[:, size:-size]

    def in_blocks(x: jax.Array, indices: np.ndarray) -> jax.Array:
        return x[:, :, indices].swapaxes(1, 2).reshape(-1, heads, indices.shape[1], width)

    visible = (windows[:, own, None] == windows[:, near][:, :, None]) & (places == near)[:, None]
    weights = kernels.attention_weights(
        in_blocks(queries, own), [in_blocks(keys, near)], visible.reshape(-1, size, 3 * size)
    )
    mixed = kernels.mix_values(weights, [in_blocks(values, near)])
    mixed = mixed.reshape(batch, -1, heads, size, width).swapaxes(1, 2)
    return mixed.reshape(batch, heads, -1, width)[:, :, :length]


class WindowedEncoder(nnx.Module):
    """Qwen2.5-VL's tower, most of whose blocks attend only within square windows of the image.

    It is called as `QwenEncoder` is, but each window's patches must be adjacent.
    """

    def __init__(self, config: Any):
        require(config, "in_channels", 3)
        width, size, merge = config.hidden_size, config.patch_size, config.spatial_merge_size
        self.window = config.window_size // (size * merge) * merge  # Its side, in patches.
        self.sees_all = tuple(i in config.fullatt_block_indexes for i in range(config.depth))
        self.rotary = grid_rotary(width // config.num_heads, config.rope_parameters["rope_theta"])
        kernel = (3, config.temporal_patch_size, size, size)
        self.patch_embedding = Linear(kernel, width, bias=False)
        block = VisionBlock(config, eps=_EPS, fused=True, rms=True, gated=True)
        self.blocks = stacked(block, range(config.depth))
        self.merger = Merger(config, rms=True)

    def __call__(self, patches: jax.Array, places: jax.Array, grid: jax.Array) -> jax.Array:
        real = jnp.arange(patches.shape[1]) < grid.prod(-1, keepdims=True)
        row, column = jnp.moveaxis(places // self.window, -1, 0)
        windows = jnp.where(real, row * grid[:, 1:] + column, -1)
        angles = self.rotary.angles(places)
        whole = functools.partial(_attend_to_real, real)
        windowed = functools.partial(_attend_in_windows, windows, self.window**2)

        def run(x: jax.Array, inputs: tuple[jax.Array, VisionBlock]) -> tuple[jax.Array, None]:
            sees_all, block = inputs
            return block(
                x, angles, functools.partial(jax.lax.cond, sees_all, whole, windowed)
            ), None

        inputs = jnp.array(self.sees_all), self.blocks
        return self.merger(jax.lax.scan(run, self.patch_embedding(patches), inputs)[0])[:, :, None]


class QwenEncoder(nnx.Module):
    """Qwen3's vision tower and mergers.

    The patches are padded, and the image's size is passed as an array. One compiled program
    therefore serves all images whose numbers of patches fall in the same bucket.
    """

    def __init__(self, config: Any):
        require(config, "in_channels", 3)
        width, size = config.hidden_size, config.patch_size
        self.taps = tuple(getattr(config, "deepstack_visual_indexes", None) or ())
        if list(self.taps) != sorted(set(self.taps) & set(range(config.depth))):
            raise RoleBreakError(
                f"config.json sets deepstack_visual_indexes={list(self.taps)}, which should be "
                f"increasing and below the depth, {config.depth}."
            )
        self.rotary = grid_rotary(width // config.num_heads, config.rope_parameters["rope_theta"])
        self.patch_embedding = Linear((3, config.temporal_patch_size, size, size), width)
        self.pos_embed = Embedding(config.num_position_embeddings, width)
        block = VisionBlock(config, eps=_EPS, fused=True)
        self.blocks = stacked(block, range(config.depth))
        self.merger = Merger(config)
        self.deepstack_merger_list = nnx.List(
            Merger(config, norm_after_joining=True) for _ in self.taps
        )

    def __call__(self, patches: jax.Array, places: jax.Array, grid: jax.Array) -> jax.Array:
        """Encodes a batch of images.

        Args:
          patches: [B, N, pixels], the flattened patches, padded to N.
          places: [B, N, 2], each patch's row and column.
          grid: [B, 2], each image's height and width in patches.

        Returns:
          The decoder's `image_embeddings`, [B, image tokens, 1 + deep, D].
        """
        real = jnp.arange(patches.shape[1]) < grid.prod(-1, keepdims=True)
        angles = self.rotary.angles(places)
        x = self.patch_embedding(patches) + self._learned_positions(places, grid)

        def run(carry: Any, inputs: tuple[jax.Array, VisionBlock]) -> tuple[Any, None]:
            (x, kept), (layer, block) = carry, inputs
            x = block(x, angles, functools.partial(_attend_to_real, real))
            kept = [
                jnp.where(layer == tap, x, old) for tap, old in zip(self.taps, kept, strict=True)
            ]
            return (x, kept), None

        layers = jnp.arange(self.blocks.out.weight.shape[0])
        (x, kept), _ = jax.lax.scan(run, (x, [x] * len(self.taps)), (layers, self.blocks))
        deep = [merger(part) for merger, part in zip(self.deepstack_merger_list, kept, strict=True)]
        return jnp.stack([self.merger(x), *deep], 2)

    def _learned_positions(self, places: jax.Array, grid: jax.Array) -> jax.Array:
        """Interpolates the square table of position embeddings bilinearly over each image's grid.

        The table's corners are aligned with the grid's corners.
        """
        side = math.isqrt(self.pos_embed.weight.shape[0])
        exact = places * (side - 1) / jnp.maximum(grid[:, None] - 1, 1)
        low = jnp.floor(exact).astype(jnp.int32)
        total = jnp.float32(0)
        for corner in ((0, 0), (0, 1), (1, 0), (1, 1)):
            near = low + jnp.array(corner)
            weight = (1 - jnp.abs(exact - near)).prod(-1, keepdims=True)
            near = jnp.minimum(near, side - 1)
            total += weight * self.pos_embed(near[..., 0] * side + near[..., 1])
        return total
