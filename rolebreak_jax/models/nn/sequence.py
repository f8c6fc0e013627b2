"""The arrays that describe tokens to the decoder."""

import dataclasses
from typing import Any

import flax.struct
import jax
import jax.numpy as jnp

from rolebreak_jax.measurements import Channel
from rolebreak_jax.method.sources import IMAGE
from rolebreak_jax.models.nn.rotary import Angles

# The source of a padding token, the slot and the cell of a token that is not part of an image, and
# the parent of a token that directly follows the prefix.
NONE = -1


@flax.struct.dataclass
class Tokens:
    """A batch of token sequences, as integer arrays that are [B, T] unless noted.

    Padding comes at the end of each sequence.
    """

    ids: Any
    sources: Any
    positions: Any  # [B, T, 3]: time, row and column, which are equal for text.
    embedding_ids: Any  # For an image token, the index of its embedding in the encoder's output.
    cells: Any  # For an image token, its cell in the `image_attention` channel.


@flax.struct.dataclass
class Tree:
    """Says which token follows which, when several continuations of a prefix run together.

    Continuations that begin alike share those tokens. The tokens are in depth-first order, so a
    token's descendants are those between it and its entry in `ends`.
    """

    parents: Any  # [B, T]
    ends: Any  # [B, T]: one past a token's last descendant.

    @classmethod
    def chain(cls, batch: int, length: int) -> "Tree":
        """Returns the tree of an ordinary sequence, in which each token follows the one before."""
        parents = jnp.broadcast_to(jnp.arange(length) - 1, (batch, length))
        return cls(parents, jnp.full((batch, length), length))

    def ancestors(self, nodes: jax.Array) -> jax.Array:
        """Returns a mask [B, R, T] of each of `nodes` [B or 1, R] and its ancestors."""
        nodes = nodes[:, :, None]
        return (jnp.arange(self.ends.shape[1]) <= nodes) & (nodes < self.ends[:, None])


@flax.struct.dataclass
class Cache:
    """What the decoder remembers of the tokens so far."""

    # One entry for each kind of layer, stacked over its repeats: `KeyValues` or `DeltaState`.
    layers: tuple[Any, ...]
    sources: jax.Array  # [B, S]; NONE marks a free slot.
    cells: jax.Array  # [B, S]
    positions: jax.Array  # [B, S]: each token's position in time.


@flax.struct.dataclass
class Window:
    """What the layers that see only recent tokens need in one forward pass."""

    applies: jax.Array  # [L]: whether each layer has the window. A scalar after `at_layer`.
    angles: Angles
    size: int = flax.struct.field(pytree_node=False)


@flax.struct.dataclass
class Context:
    """The positions, masks and requests that every layer of one forward pass needs."""

    angles: Angles | None  # None where positions are learned embeddings.
    tree: Tree
    sources: jax.Array  # [B, S]: the cache's slots, then the new tokens.
    cells: jax.Array  # [B, S]
    positions: jax.Array  # [B, S]
    rows: jax.Array | None  # [B, R]: the tokens to measure. None means all of them.
    channels: tuple[Channel, ...] = flax.struct.field(pytree_node=False)
    cell_count: int = flax.struct.field(pytree_node=False)
    # True if there is no tree, so that each token follows the one before it.
    is_prefill: bool = flax.struct.field(pytree_node=False)
    window: Window | None = None
    # Whether an image's tokens all see each other. They must then run in the same pass.
    two_way_image: bool = flax.struct.field(pytree_node=False, default=False)
    # If set, no image token lies beyond this many keys.
    image_end: int | None = flax.struct.field(pytree_node=False, default=None)

    def at_layer(self, layer: jax.Array) -> "Context":
        """Returns the context of one layer, whose number may be known only inside a loop."""
        if self.window is None:
            return self
        window = dataclasses.replace(self.window, applies=self.window.applies[layer])
        angles = jax.tree.map(lambda *a: jnp.where(window.applies, *a), window.angles, self.angles)
        return dataclasses.replace(self, window=window, angles=angles)

    @property
    def is_causal(self) -> bool:
        """Whether each new token sees all the tokens before it, and none after it."""
        return self.is_prefill and self.window is None and not self.two_way_image

    @property
    def real(self) -> jax.Array:
        """Which of the new tokens are not padding, [B, T]."""
        return self.sources[:, -self.tree.ends.shape[1] :] != NONE

    def visible(self, nodes: jax.Array) -> jax.Array:
        """Returns a mask [B, R, S] of the keys that each of `nodes` [B or 1, R] attends to."""
        own = self.tree.ancestors(nodes)
        cached = self.sources.shape[1] - own.shape[2]
        seen = jnp.pad(own, ((0, 0), (0, 0), (cached, 0)), constant_values=True)

        def at_nodes(array: jax.Array) -> jax.Array:
            return jnp.take_along_axis(array, cached + nodes, 1)[..., None]

        if self.two_way_image:
            # The tokens of one image have the same number of other tokens before them.
            is_image = self.sources == IMAGE
            block = jnp.cumsum(~is_image, 1)
            seen |= at_nodes(is_image) & is_image[:, None] & (at_nodes(block) == block[:, None])
        if self.window is not None:
            age = at_nodes(self.positions) - self.positions[:, None]
            seen &= (age < self.window.size) | ~self.window.applies
        return seen & (self.sources != NONE)[:, None]
