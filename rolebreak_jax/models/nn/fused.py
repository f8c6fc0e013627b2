"""cuDNN's fused attention, for the passes that need no allocations.

The shapes that cuDNN accepts depend on the GPU and on its version. Each shape is therefore first
compared with XLA's attention on random inputs. If cuDNN fails or disagrees, the caller falls back
to the blockwise attention in `kernels.py`.
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import logging

from rolebreak_jax.models.nn.precision import unpack

_TOLERANCE = 0.05  # Several bfloat16 roundings of values near 1.


def _implementation() -> str | None:
    # cuDNN is used only inside `pmap`. There each device runs a whole program, so the kernel never
    # has to be partitioned among devices.
    per_device = bool(jax.sharding.get_abstract_mesh().manual_axes)
    return "cudnn" if per_device and jax.default_backend() == "gpu" else None


def attend(
    queries: jax.Array, keys: jax.Array, values: jax.Array, causal: bool
) -> jax.Array | None:
    """Attends from queries [B, H, T, d] to keys and values [B, K, S, d] with the fused kernel.

    Returns the output [B, H, T, d], or None if no fused kernel works for these inputs.
    """
    keys, values, implementation = unpack(keys), unpack(values), _implementation()
    if implementation is None or keys.dtype == jnp.float32:
        return None
    # The trial runs in another thread so that it is executed now. In this thread it would become
    # part of the program that JAX is tracing.
    with ThreadPoolExecutor(1) as thread:
        shapes = queries.shape[1:], keys.shape[1:]
        trial = thread.submit(_works, implementation, *shapes, keys.dtype, causal)
    return _call(queries, keys, values, causal, implementation) if trial.result() else None


def _call(queries: Any, keys: Any, values: Any, causal: bool, implementation: Any) -> jax.Array:
    inputs = [x.astype(keys.dtype).swapaxes(1, 2) for x in (queries, keys, values)]
    outputs = jax.nn.dot_product_attention(*inputs, is_causal=causal, implementation=implementation)
    return outputs.swapaxes(1, 2).astype(jnp.float32)


@functools.cache
def _works(
    implementation: str, queries: tuple[int, ...], keys: tuple[int, ...], dtype: Any, causal: bool
) -> bool:
    rng = np.random.default_rng(0)
    inputs = [rng.standard_normal((1, *shape)).astype(dtype) for shape in (queries, keys, keys)]
    call = jax.jit(_call, static_argnums=(3, 4))
    try:
        fused = call(*inputs, causal, implementation)[:, :1]
        # One head is enough for the comparison, and keeps the attention map that XLA builds small.
        plain = call(*(x[:, :1] for x in inputs), causal, "xla")
        return bool(jnp.abs(fused - plain).max() < _TOLERANCE)
    # JAX and cuDNN refuse a shape or a GPU with errors of several kinds.
    except Exception as error:
        logging.info("Not using fused attention for queries of shape %s: %s", queries, error)
        return False
