"""The number types in which arrays are stored and multiplied.

Activations are float32 throughout. Only the operands of a matrix product take the model's type, and
the product is accumulated in float32.

On a CPU, stacked bfloat16 weights and caches are stored as uint16 arrays with the same bits. The
reason is that XLA's CPU backend converts a whole bfloat16 array to float32 before it slices it in a
loop, which would triple a model's memory. TPUs and GPUs hold every array in its own type.
"""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging
from flax import nnx
from jax.typing import DTypeLike

from rolebreak_jax.errors import RoleBreakError

DTYPES = ("float32", "bfloat16", "float16")
_FLOAT16_ROOM = 2.0**15  # The largest power of two that float16 holds.
_FEW_ROWS = 64  # With more rows than this, copying the weight is a small part of a product.


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def half_type() -> str:
    """Names the 16-bit type that this host's devices multiply natively.

    NVIDIA's cards have bfloat16 from compute capability 8.0. The V100 is 7.0, and the T4 7.5.
    """
    capability = str(getattr(jax.local_devices()[0], "compute_capability", ""))
    return "float16" if re.fullmatch(r"[0-7]\.\d+", capability) else "bfloat16"


def fastest_type() -> str:
    """Names bfloat16 where this host's devices multiply it natively, and float32 elsewhere."""
    if not on_cpu():
        return "bfloat16" if half_type() == "bfloat16" else "float32"
    cpu = Path("/proc/cpuinfo")
    return "bfloat16" if cpu.exists() and "avx512_bf16" in cpu.read_text().split() else "float32"


def check_dtype(dtype: str) -> None:
    """Refuses an unknown type, and warns of one that the devices can only emulate."""
    if dtype not in DTYPES:
        raise RoleBreakError(f"dtype is {' or '.join(map(repr, DTYPES))}, not {dtype!r}.")
    if dtype == "bfloat16" and half_type() != dtype:
        logging.warning("This GPU has no bfloat16, and will emulate it. Use --dtype=float16.")


def stored_type(param: nnx.Param, dtype: str) -> np.dtype:
    if not param.large:
        return np.dtype(np.float32)
    as_bits = dtype == "bfloat16" and len(param.layers) > 1 and on_cpu()
    return jnp.dtype(jnp.uint16 if as_bits else dtype)


def pack(values: jax.Array, weight_type: DTypeLike) -> jax.Array:
    """Converts keys or values to the type in which they are cached, given the weights' type."""
    if not _is_cpu_bfloat16(weight_type):
        return values.astype(weight_type)
    return jax.lax.bitcast_convert_type(values.astype(jnp.bfloat16), jnp.uint16)


def _is_cpu_bfloat16(dtype: DTypeLike) -> bool:
    return dtype in (jnp.uint16, jnp.bfloat16) and on_cpu()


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
    """Like `product`, for rows [..., T, inputs] -> [..., T, outputs] of any magnitude and any T."""
    if stored.dtype == jnp.float16:
        # A few tokens of a model trained in bfloat16 can have activations beyond float16's range.
        # Such a row is scaled down for the product. All other rows are divided by exactly 1.
        scale = jnp.maximum(jnp.abs(rows).max(-1, keepdims=True, initial=0) / _FLOAT16_ROOM, 1)
        return product(equation, rows / scale, stored) * scale
    if rows.shape[-2] > 1 or not _is_cpu_bfloat16(stored.dtype):
        return product(equation, rows, stored)
    # XLA's CPU backend has no bfloat16 kernel for a single row. The row is therefore duplicated,
    # and the second result is dropped.
    pair = jax.lax.optimization_barrier(jnp.concatenate([rows, rows], -2))
    return jax.lax.optimization_barrier(product(equation, pair, stored))[..., :1, :]


def project(x: jax.Array, weight: jax.Array) -> jax.Array:
    """Multiplies x [..., inputs] by a weight [outputs, inputs] whose rows may be zero-padded."""
    rows = x.reshape(-1, x.shape[-1])
    if padding := weight.shape[1] - x.shape[-1]:
        # Fused with the padding, the function that made `x` would lose its vector instructions.
        parts = jax.lax.optimization_barrier([rows, jnp.zeros((len(rows), padding), rows.dtype)])
        rows = jax.lax.optimization_barrier(jnp.concatenate(parts, 1))
    if 1 < len(rows) <= _FEW_ROWS and weight.dtype == jnp.float32 and on_cpu():
        # A CPU's kernels first copy the right operand into blocks, so that should be the small one.
        # The barrier keeps the compiler from undoing the exchange.
        y = jax.lax.optimization_barrier(product("oi,Ti->oT", weight, rows)).T
    else:
        y = row_product("Ti,oi->To", rows, weight)
    return y.reshape(*x.shape[:-1], len(weight))
