"""A triangular solve made of matrix products.

JAX's own solver calls LAPACK on a CPU, and can deadlock when several devices do so at once.
"""

import jax
import jax.numpy as jnp

from rolebreak_jax.models.nn.precision import product

_LEVELS = 5
_BLOCK = 1 << _LEVELS


def solve_unit_lower(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Solves (I + A) x = right [..., T, d], where A is the part of `matrix` below its diagonal."""
    *batch, length, _ = right.shape
    spare, untouched = (0, -length % _BLOCK), [(0, 0)] * len(batch)
    lower = jnp.tril(jnp.pad(matrix, [*untouched, spare, spare]), -1)
    right = jnp.pad(right, [*untouched, spare, (0, 0)])
    count = right.shape[-2] // _BLOCK
    tiles = lower.reshape(*batch, count, _BLOCK, count, _BLOCK)
    inverses = _invert(jnp.moveaxis(jnp.diagonal(tiles, axis1=-4, axis2=-2), -1, 0))

    def substitute(block: jax.Array, solved: jax.Array) -> jax.Array:
        rows, wanted = (
            jax.lax.dynamic_slice_in_dim(array, block * _BLOCK, _BLOCK, len(batch))
            for array in (lower, right)
        )
        own = _times(inverses[block], wanted - _times(rows, solved))
        return jax.lax.dynamic_update_slice_in_dim(solved, own, block * _BLOCK, len(batch))

    return jax.lax.fori_loop(0, count, substitute, jnp.zeros_like(right))[..., :length, :]


def _invert(lower: jax.Array) -> jax.Array:
    """Inverts I + lower, [..., block, block].

    It starts from the 1 x 1 squares on the diagonal, and at each level joins the inverses of two
    neighbouring squares into the inverse of one of twice the size.
    """
    index = jnp.arange(_BLOCK)

    def join(level: jax.Array, inverse: jax.Array) -> jax.Array:
        square = index >> level
        between = jnp.where(square[:, None] ^ square == 1, lower, 0)
        return inverse - _times(_times(inverse, between), inverse)

    identity = jnp.broadcast_to(jnp.eye(_BLOCK, dtype=lower.dtype), lower.shape)
    return jax.lax.fori_loop(0, _LEVELS, join, identity)


def _times(first: jax.Array, second: jax.Array) -> jax.Array:
    return product("...ij,...jk->...ik", first, second)
