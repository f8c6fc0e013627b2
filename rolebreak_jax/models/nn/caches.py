"""Resizes the decoder's caches, and moves tokens and sequences between them."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from rolebreak_jax.models.nn.attention import KeyValues
from rolebreak_jax.models.nn.precision import unpack
from rolebreak_jax.models.nn.sequence import NONE, Cache


@dataclasses.dataclass(frozen=True)
class _Layout:
    """Where one of a cache's arrays has its sequences and its slots."""

    batch_axis: int
    slot_axis: int | None  # A recurrent layer's state has no slots.
    free: int = 0  # The value in a free slot.


def _map(function: Callable[..., jax.Array], *caches: Cache) -> Cache:
    """Calls `function(layout, *arrays)` on the caches' corresponding arrays."""
    layers = []
    for entries in zip(*(cache.layers for cache in caches), strict=True):
        if isinstance(entries[0], KeyValues):
            keys = function(_Layout(1, 4), *(entry.keys for entry in entries))
            values = function(_Layout(1, 3), *(entry.values for entry in entries))
            layers.append(KeyValues(keys, values))
        else:
            layers.append(jax.tree.map(lambda *a: function(_Layout(1, None), *a), *entries))
    rest = [dataclasses.replace(cache, layers=()) for cache in caches]
    labels = jax.tree.map(lambda *arrays: function(_Layout(0, 1, NONE), *arrays), *rest)
    return dataclasses.replace(labels, layers=tuple(layers))


def _in_type_of(old: jax.Array, new: jax.Array) -> jax.Array:
    return new if new.dtype == old.dtype else unpack(new).astype(old.dtype)


def in_float32(cache: Cache) -> Cache:
    layers = jax.tree.map(lambda array: unpack(array).astype(jnp.float32), cache.layers)
    return dataclasses.replace(cache, layers=layers)


def resize(cache: Cache, capacity: int) -> Cache:
    """Cuts the cache to `capacity` slots, or adds free slots at its end."""

    def change(layout: _Layout, array: jax.Array) -> jax.Array:
        if layout.slot_axis is None:
            return array
        widths = [(0, 0, 0)] * array.ndim
        widths[layout.slot_axis] = (0, capacity - array.shape[layout.slot_axis], 0)
        return jax.lax.pad(array, jnp.array(layout.free, array.dtype), widths)

    return _map(change, cache)


def select(cache: Cache, rows: jax.Array) -> Cache:
    """Returns the cache of the sequences at `rows` [any number], which may repeat."""
    return _map(lambda layout, array: jnp.take(array, rows, layout.batch_axis, mode="clip"), cache)


def join(first: Cache, second: Cache) -> Cache:
    """Returns a cache with the slots of `first`, and then those of `second`."""

    def both(layout: _Layout, old: jax.Array, new: jax.Array) -> jax.Array:
        return new if layout.slot_axis is None else jnp.concatenate([old, new], layout.slot_axis)

    return _map(both, first, second)


def append(cache: Cache, added: Cache, slots: jax.Array) -> Cache:
    """Writes each sequence's new tokens from its own slot in `slots` [B] on. They must fit."""

    def write(layout: _Layout, old: jax.Array, new: jax.Array) -> jax.Array:
        if (slot_axis := layout.slot_axis) is None:
            return new
        return jax.vmap(
            lambda a, b, slot: jax.lax.dynamic_update_slice_in_dim(a, b, slot, slot_axis - 1),
            (layout.batch_axis, layout.batch_axis, 0),
            layout.batch_axis,
        )(old, _in_type_of(old, new), slots)

    return _map(write, cache, added)


def replace_row(cache: Cache, row: jax.Array, sequence: Cache) -> Cache:
    """Puts the cache of one sequence in the place of row `row`, or nowhere if `row` is NONE."""

    def write(layout: _Layout, old: jax.Array, new: jax.Array) -> jax.Array:
        present = jax.lax.dynamic_slice_in_dim(old, row, 1, layout.batch_axis)
        new = jnp.where(row == NONE, present, _in_type_of(old, new))
        return jax.lax.dynamic_update_slice_in_dim(old, new, row, layout.batch_axis)

    return _map(write, cache, resize(sequence, cache.sources.shape[1]))
