"""The arrays that describe tokens to the decoder."""

from typing import Any

import flax.struct
import jax
import jax.numpy as jnp

from rolebreak_jax.models.nn.rotary import Angles

NONE = -1  # Padding as a source; "not an image token" as a slot or a cell; the prefix as a parent.


@flax.struct.dataclass
class Tokens:
    """Integer arrays, [B, T] unless noted. Padding comes last."""

    ids: Any
    sources: Any
    positions: Any  # [B, T, 3]: time, row and column, which are equal for text.
    slots: Any  # The row of the encoded image that stands in for this token.
    cells: Any  # Where the `image_attention` channel counts this token.


@flax.struct.dataclass
class Tree:
    """Continuations of one prefix that share their common beginnings, in depth-first order."""

    parents: Any  # [B, T]
    ends: Any  # [B, T]: one past a token's last descendant.

    @classmethod
    def chain(cls, batch: int, length: int) -> "Tree":
        parents = jnp.broadcast_to(jnp.arange(length) - 1, (batch, length))
        return cls(parents, jnp.full((batch, length), length))

    def ancestors(self, nodes: jax.Array) -> jax.Array:
        """Nodes [B or 1, R] -> whether each token is that node or its ancestor, [B, R, T]."""
        nodes = nodes[:, :, None]
        return (jnp.arange(self.ends.shape[1]) <= nodes) & (nodes < self.ends[:, None])


@flax.struct.dataclass
class Cache:
    """What the decoder remembers of the tokens so far."""

    # One entry for each kind of layer, stacked over its repeats: `KeyValues` or `DeltaState`.
    layers: tuple[Any, ...]
    sources: jax.Array  # [B, S]; NONE marks a free slot.
    cells: jax.Array  # [B, S]


@flax.struct.dataclass
class Context:
    """What all layers of one pass share."""

    angles: Angles | None  # None where positions are learned embeddings.
    tree: Tree
    sources: jax.Array  # [B, S]: the cache's slots, then the new tokens.
    cells: jax.Array  # [B, S]
    rows: jax.Array | None  # [B, R]: the tokens to measure. None means all of them.
    channels: tuple[str, ...] = flax.struct.field(pytree_node=False)
    cell_count: int = flax.struct.field(pytree_node=False)
    is_prefill: bool = flax.struct.field(pytree_node=False)  # A chain, with no cache.

    @property
    def real(self) -> jax.Array:
        """Which of the new tokens are not padding, [B, T]."""
        return self.sources[:, -self.tree.ends.shape[1] :] != NONE

    def visible(self, nodes: jax.Array) -> jax.Array:
        """Nodes [B or 1, R] -> the keys that they attend to, [B, R, S]."""
        own = self.tree.ancestors(nodes)
        cached = self.sources.shape[1] - own.shape[2]
        seen = jnp.pad(own, ((0, 0), (0, 0), (cached, 0)), constant_values=True)
        return seen & (self.sources != NONE)[:, None]
