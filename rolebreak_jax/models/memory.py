"""What a run needs of one device's memory, computed from shapes alone."""

import math

import jax
import jax.numpy as jnp

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.nn.decoder_config import FULL, DecoderConfig
from rolebreak_jax.models.nn.layers import is_parameter, path_name
from rolebreak_jax.models.nn.precision import half_type, stored_type
from rolebreak_jax.parallel import Devices, sliced_axis


def weight_bytes(family: Family, dtype: str, slices: int) -> int:
    total = 0
    for path, param in jax.tree.leaves_with_path(family.network, is_leaf=is_parameter):
        size = math.prod(param.shape) * stored_type(param, dtype).itemsize
        total += size // (
            1 if sliced_axis(path_name(path), param.shape, slices) is None else slices
        )
    return total


def cache_bytes(config: DecoderConfig, dtype: str, slices: int, tokens: int) -> int:
    """Returns the size on one device of the cache of one sequence of `tokens` tokens."""
    per_token = 2 * config.attention_layers * config.key_heads * config.head_width
    total = tokens * per_token * jnp.dtype(dtype).itemsize
    if delta := config.delta:
        layers = config.repeats * (len(config.pattern) - config.pattern.count(FULL))
        total += 4 * layers * delta.value_heads * delta.key_width * delta.value_width
    return total // slices


def working_bytes(config: DecoderConfig, dtype: str, slices: int, tokens: int) -> int:
    """Estimates generously the memory that running one sequence takes, apart from the weights.

    The cache is counted twice, because it is copied when the prefill pads it to its full capacity.
    """
    sliced = 3 * config.mlp_width + 3 * config.heads * min(tokens, 1024)
    activations = 4 * tokens * (8 * config.width + sliced // slices)
    logits = 3 * 4 * 64 * config.vocabulary
    return 2 * cache_bytes(config, dtype, slices, tokens) + activations + logits


def step_bytes(config: DecoderConfig, tokens: int) -> int:
    """Estimates what one decoding step of one sequence takes, apart from the weights and cache."""
    return 4 * 8 * (config.vocabulary + config.mlp_width + config.heads * tokens)


def check_fit(family: Family, dtype: str, devices: Devices, tokens: int, batch: int) -> None:
    """Refuses a run whose weights and cache alone exceed a device, and names a flag that helps."""

    def need(dtype: str = dtype, slices: int = devices.slices, batch: int = batch) -> int:
        cache = cache_bytes(family.decoder_config, dtype, slices, tokens)
        return weight_bytes(family, dtype, slices) + batch * cache

    capacity, count = devices.capacity(), len(devices.all)
    if need() <= capacity:
        return
    half = half_type()
    remedies = {"--batch_size=1": need(batch=1), f"--dtype={half}": need(half)}
    for slices in range(devices.slices + 1, count + 1):
        if count % slices == 0 and family.decoder_config.key_heads % slices == 0:
            remedies[f"--model_parallelism={slices}"] = need(slices=slices)
            remedies[f"--dtype={half} --model_parallelism={slices}"] = need(half, slices)
    shorter = "--max_pixels" if "max_pixels" in family.options else "--max_new_tokens"
    remedies[f"a smaller {shorter}"] = need(batch=0)
    remedy = next(
        (flag for flag, size in remedies.items() if size <= capacity),
        f"--dtype={half} and --model_parallelism, on a host with more or larger devices",
    )
    share = ""
    if devices.all[0].platform == "gpu":
        share = (
            " JAX takes 75% of a GPU by default: XLA_PYTHON_CLIENT_MEM_FRACTION=0.95 gives it more."
        )
    raise RoleBreakError(
        f"This run needs at least {need() / 1e9:.3g} GB on each device, but a device has "
        f"{capacity / 1e9:.3g} GB. Use {remedy}.{share}"
    )
