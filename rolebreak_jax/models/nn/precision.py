"""The number types in which arrays are stored and multiplied.

Activations are float32 throughout. Only the operands of a matrix product take the model's type, and
the product is accumulated in float32.

Stacked bfloat16 weights and caches are stored as uint16 arrays with the same bits. The reason is
that XLA's CPU backend converts a whole bfloat16 array to float32 before it slices it in a loop,
which would triple a model's memory.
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
    """Converts keys or values to the type in which they are cached, given the weights' type."""
    if weight_type == jnp.float32:
        return values
    return jax.lax.bitcast_convert_type(values.astype(jnp.bfloat16), jnp.uint16)


def unpack(stored: jax.Array) -> jax.Array:
    """Reads stored uint16 bits as bfloat16. An array of any other type is returned as it is."""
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
    """Like `product`, for rows [..., T, inputs] -> [..., T, outputs], and also fast when T is 1.

    XLA's CPU backend has no bfloat16 kernel for a single row. A single row is therefore duplicated,
    and the second result is dropped.
    """
    if rows.shape[-2] > 1 or stored.dtype == jnp.float32:
        return product(equation, rows, stored)
    pair = jax.lax.optimization_barrier(jnp.concatenate([rows, rows], -2))
    return jax.lax.optimization_barrier(product(equation, pair, stored))[..., :1, :]


def project(x: jax.Array, weight: jax.Array) -> jax.Array:
    """Multiplies x [..., inputs] by a weight [outputs, inputs] whose rows may be zero-padded."""
    rows = jnp.pad(x.reshape(-1, x.shape[-1]), ((0, 0), (0, weight.shape[1] - x.shape[-1])))
    y = row_product("Ti,oi->To", rows, weight)
    return y.reshape(*x.shape[:-1], len(weight))
