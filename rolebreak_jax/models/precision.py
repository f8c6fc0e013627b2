"""How numbers are held and multiplied.

Activations are float32 throughout. Only the operands of a matrix product take the model's type,
and the product is accumulated in float32.
"""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

# bfloat16 weights and caches rest as their bit patterns. Given a bfloat16 array to slice in a
# loop, XLA's CPU backend first widens all of it to float32, which triples a model's memory.
STORED_TYPES: dict[str, DTypeLike] = {"float32": jnp.float32, "bfloat16": jnp.uint16}


def pack(values: jax.Array, stored_type: DTypeLike) -> jax.Array:
    """Floats in their stored form."""
    if stored_type == jnp.uint16:
        return jax.lax.bitcast_convert_type(values.astype(jnp.bfloat16), jnp.uint16)
    return values.astype(stored_type)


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
