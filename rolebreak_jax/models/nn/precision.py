"""How numbers are held and multiplied.

Activations are float32 throughout. Only the operands of a matrix product take the model's type,
and the product is accumulated in float32.

Stacked weights and caches in bfloat16 rest as their bit patterns, in uint16. Given a bfloat16 array
to slice in a loop, XLA's CPU backend first widens all of it, which triples a model's memory.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.typing import DTypeLike

DTYPES = ("float32", "bfloat16")


def stored_type(param: nnx.Param, dtype: str) -> np.dtype:
    if dtype == "float32" or not param.large:
        return np.dtype(np.float32)
    return np.dtype(jnp.uint16 if len(param.layers) > 1 else jnp.bfloat16)


def pack(values: jax.Array, weight_type: DTypeLike) -> jax.Array:
    """Keys or values, as a model whose weights are stored in this type caches them."""
    if weight_type == jnp.float32:
        return values
    return jax.lax.bitcast_convert_type(values.astype(jnp.bfloat16), jnp.uint16)


def unpack(stored: jax.Array) -> jax.Array:
    if stored.dtype == jnp.uint16:
        return jax.lax.bitcast_convert_type(stored, jnp.bfloat16)
    return stored


def product(equation: str, values: jax.Array, stored: jax.Array) -> jax.Array:
    """An einsum in the type of its second operand, with a float32 result."""
    operand = unpack(stored)
    # By default, TPUs and recent GPUs round float32 operands to fewer bits.
    precision = jax.lax.Precision.HIGHEST if operand.dtype == jnp.float32 else None
    return jnp.einsum(
        equation,
        values.astype(operand.dtype),
        operand,
        precision=precision,
        preferred_element_type=jnp.float32,
    )


def row_product(equation: str, rows: jax.Array, stored: jax.Array) -> jax.Array:
    """`product` of rows [..., T, inputs] -> [..., T, outputs], for any T.

    XLA's CPU backend has no bfloat16 kernel for a single row, so one is given a companion.
    """
    if rows.shape[-2] > 1 or stored.dtype == jnp.float32:
        return product(equation, rows, stored)
    pair = jax.lax.optimization_barrier(jnp.concatenate([rows, rows], -2))
    return jax.lax.optimization_barrier(product(equation, pair, stored))[..., :1, :]


def project(x: jax.Array, weight: jax.Array) -> jax.Array:
    """[..., inputs] times a stored weight [outputs, inputs], whose rows may be padded."""
    rows = jnp.pad(x.reshape(-1, x.shape[-1]), ((0, 0), (0, weight.shape[1] - x.shape[-1])))
    y = row_product("Ti,oi->To", rows, weight)
    return y.reshape(*x.shape[:-1], len(weight))
