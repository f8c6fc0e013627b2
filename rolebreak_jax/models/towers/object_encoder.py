"""The photograph model's encoder: DINOv2, a head that scores objects, and a linear projector."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from rolebreak_jax.models.nn.layers import Linear, require
from rolebreak_jax.models.towers.vision import VitTower


def pool_cells(patches: jax.Array, cells_across: int) -> jax.Array:
    """The largest value in each cell of a square grid, [B, patches, C] -> [B, cells, C]."""
    batch, count, channels = patches.shape
    side = round(count**0.5) // cells_across
    grid = patches.reshape(batch, cells_across, side, cells_across, side, channels)
    return grid.max((2, 4)).reshape(batch, -1, channels)


class ObjectHead(nnx.Module):
    """Says which objects the whole image holds, and which each of its cells holds."""

    def __init__(self, width: int, objects: int, cells_across: int):
        self.local, self.whole = Linear(width, objects), Linear(width, objects)
        self.cells_across = cells_across

    def __call__(self, features: jax.Array) -> jax.Array:
        """The tower's output [B, 1 + patches, D] -> log-odds [B, 1 + cells, objects]."""
        summary, patches = jnp.split(jax.nn.standardize(features), [1], 1)
        cells = pool_cells(self.local(patches), self.cells_across)
        return jnp.concatenate([self.whole(summary) + cells.max(1, keepdims=True), cells], 1)

    def describe(self, features: jax.Array) -> jax.Array:
        """What the projector reads of the image and of each cell, [B, 1 + cells, objects + D].

        That is each object's probability, then the tower's features scaled to a length of 1.
        """
        cells = pool_cells(features[:, 1:], self.cells_across)
        pooled = jax.nn.standardize(jnp.concatenate([features[:, :1], cells], 1))
        return jnp.concatenate(
            [jax.nn.sigmoid(self(features)), pooled / pooled.shape[-1] ** 0.5], -1
        )


class ObjectEncoder(nnx.Module):
    def __init__(self, config: Any):
        width, objects = config.vision_config.hidden_size, len(config.objects)
        vision = config.vision_config
        require(vision, "model_type", "dinov2")
        self.tower = VitTower(vision, vision.layer_norm_eps, scaled=True)
        self.head = ObjectHead(width, objects, config.cells_across)
        self.projector = Linear(objects + width, config.text_config.hidden_size)

    def __call__(self, pixels: jax.Array) -> jax.Array:
        """[B, 3, height, width] -> [B, 1 + cells, 1, D]."""
        # One image at a time stays in a CPU's cache, and the memory does not grow with the batch.
        described = jax.lax.map(lambda one: self.head.describe(self.tower(one[None]))[0], pixels)
        return self.projector(described)[:, :, None]
