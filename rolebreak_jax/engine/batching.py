"""Sizes batches, pads them to buckets, and moves them to and from the devices."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import psutil

from rolebreak_jax.engine import programs
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.measurements import Channel
from rolebreak_jax.models import memory
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.sequence import NONE, Tokens
from rolebreak_jax.padding import bucket, pad_to, power_of_two
from rolebreak_jax.traces import WIDE_CHANNELS

ItemT = TypeVar("ItemT")

STEPS_A_CALL = 8  # The most decoding steps that one call of a program takes.
_LARGEST_BATCH = 64
# The most tokens in a batch of forced responses. Matrix products reach full speed well below this,
# so a larger batch would only add padding. On a CPU, a large model needs only a quarter of it.
_FORCED_TOKENS = 4096
# Prompts wait for a free row with their caches in memory, so few of them are run at a time.
_PROMPT_TOKENS, _MOST_PROMPTS = 2048, 4
_MOST_ON_A_CPU = 8 << 30  # In bytes. A CPU shares its memory with every other process.


def channel_shapes(model: Model) -> dict[str, list[int]]:
    """The shape, at one token, of each channel that this model can give."""
    config, cells = model.family.decoder_config, model.family.cell_count
    heads = [config.measured_layers, config.heads]
    shapes = dict.fromkeys(("image_entropy", "image_peak", "attention_kl", "value_norm"), heads)
    shapes |= {"hidden": [config.width]} if config.has_head else {}
    shapes |= {"head_outputs": [*heads, config.head_width]}
    return shapes | ({"image_attention": [*heads, cells]} if cells else {})


def padding_is_costly(model: Model) -> bool:
    """Whether running padding takes longer than compiling a program of a better size would."""
    return model.devices.on_cpu and model.family.decoder_config.is_large


def padded_length(model: Model, tokens: int) -> int:
    """Rounds up the number of tokens that one program runs."""
    return bucket(tokens, per_doubling=64, step=8) if padding_is_costly(model) else bucket(tokens)


def forced_batch_size(model: Model, tokens: int, channels: Sequence[Channel]) -> int:
    """Chooses how many sequences of `tokens` tokens each group of devices reads at once.

    The result is a power of two that fits the memory.
    """
    config = model.family.decoder_config
    each = memory.working_bytes(config, model.dtype, model.devices.slices, tokens)
    fits = _budget(model) // (each + tokens * _wide_bytes(model, channels))
    most_tokens = _FORCED_TOKENS // 4 if padding_is_costly(model) else _FORCED_TOKENS
    return power_of_two(max(min(fits, most_tokens // tokens, _LARGEST_BATCH), 1) + 1) // 2


def prompt_batch_size(tokens: int) -> int:
    """Chooses how many prompts each group of devices runs at once, to start their responses."""
    return power_of_two(min(max(_PROMPT_TOKENS // tokens, 1), _MOST_PROMPTS) + 1) // 2


def decoding_batch_size(model: Model, tokens: int, channels: Sequence[Channel]) -> int:
    """Chooses how many responses each group of devices writes at once.

    Only a few prompts are run at a time, so each further response costs no more than its cache.
    """
    config, devices = model.family.decoder_config, model.devices
    prompts = 2 * prompt_batch_size(tokens)  # Those that run, and those that wait for a row.
    free = _budget(model) - prompts * memory.working_bytes(
        config, model.dtype, devices.slices, tokens
    )
    cache = memory.cache_bytes(
        config, "float32" if devices.on_cpu else model.dtype, devices.slices, tokens
    )
    # The cache is resized one array at a time, and the largest array is then held twice.
    largest_array = cache // len(config.pattern)
    each = cache + largest_array + memory.step_bytes(config, tokens) + _wide_bytes(model, channels)
    fits = min(free // each, _LARGEST_BATCH // 2 if devices.on_cpu else 2 * _LARGEST_BATCH)
    # Every token's readings wait in the host's memory until their response ends.
    held = tokens * (_wide_bytes(model, channels) + 4 * 8 * config.measured_layers * config.heads)
    fits = min(fits, psutil.virtual_memory().total // 2 // (held * len(devices)))
    return fits - fits % 8 if fits >= 8 else max(fits, 1)


def _budget(model: Model) -> int:
    """Returns the bytes of one device that a batch may take."""
    devices = model.devices
    free = devices.capacity() - memory.weight_bytes(model.family, model.dtype, devices.slices)
    return min(free // 2, _MOST_ON_A_CPU) if devices.on_cpu else free * 3 // 4


def _wide_bytes(model: Model, channels: Sequence[Channel]) -> int:
    shapes = channel_shapes(model)
    return sum(2 * math.prod(shapes[name]) for name in WIDE_CHANNELS if name in channels)


def check_batch_size(batch: int | None) -> None:
    if batch is not None and batch < 1:
        raise RoleBreakError(f"batch_size must be at least 1, not {batch}.")


def check_fit(model: Model, tokens: int, batch: int) -> None:
    check_batch_size(batch)
    memory.check_fit(model.family, model.dtype, model.devices, tokens, batch)


def lowered_to_fit(model: Model, tokens: int, batch: int) -> int:
    """Halves a batch that the user chose until it fits, so a long sequence stops no other."""
    while batch > 1:
        with contextlib.suppress(RoleBreakError):
            check_fit(model, tokens, batch)
            break
        batch //= 2
    return batch


def batches(
    model: Model, sizes: Sequence[int], channels: Sequence[Channel], batch_size: int | None
) -> Iterator[tuple[list[int], int]]:
    """Groups forced responses of similar size into batches, starting with the largest.

    Args:
      model: The model that will run them.
      sizes: Each item's number of tokens.
      channels: What will be measured, which affects the memory needed.
      batch_size: The items for each group of devices. None chooses it from the memory.

    Yields:
      The indices of a batch's items, and the batch's size over all devices. The last batch may have
      fewer items than that, and `fill` pads it.
    """
    waiting, devices = sorted(range(len(sizes)), key=lambda i: -sizes[i]), len(model.devices)
    largest = power_of_two(-(-len(waiting) // devices))
    while waiting:
        tokens = sizes[waiting[0]]
        wanted = forced_batch_size(model, tokens, channels) if batch_size is None else batch_size
        wanted = min(wanted, -(-len(waiting) // devices) if padding_is_costly(model) else largest)
        check_fit(model, tokens, wanted)
        count = wanted * devices
        chosen, waiting = waiting[:count], waiting[count:]
        yield chosen, count


def fill(items: Sequence[ItemT], width: int) -> list[ItemT]:
    """Pads a batch to `width` items by repeating the last. The caller drops the extra results."""
    return [*items, *[items[-1]] * (width - len(items))]


def cut(tokens: Tokens, part: slice) -> Tokens:
    return jax.tree.map(lambda array: array[part], tokens)


def pad_tokens(tokens: Tokens, length: int) -> Tokens:
    return Tokens(
        ids=pad_to(tokens.ids, [length]),
        sources=pad_to(tokens.sources, [length], NONE),
        positions=pad_to(tokens.positions, [length]),
        embedding_ids=pad_to(tokens.embedding_ids, [length], NONE),
        cells=pad_to(tokens.cells, [length], NONE),
    )


def stack(model: Model, items: Sequence[Any]) -> Any:
    """Stacks pytrees of arrays into one pytree of [devices, B, ...], padding arrays with zeros."""

    def join(*leaves: Any) -> np.ndarray:
        arrays = [np.asarray(leaf) for leaf in leaves]
        shape = tuple(map(max, zip(*(array.shape for array in arrays), strict=True)))
        joined = np.stack([a if a.shape == shape else pad_to(a, shape) for a in arrays])
        joined = joined.astype(jax.dtypes.canonicalize_dtype(joined.dtype), copy=False)
        return joined.reshape(len(model.devices), len(items) // len(model.devices), *shape)

    return jax.tree.map(join, *items)


def fetch(readings: programs.Readings) -> dict[str, np.ndarray]:
    """Copies readings [devices, B, ...] to the host, as [devices * B, ...]."""
    return {k: v.reshape(-1, *v.shape[2:]) for k, v in jax.device_get(readings).items()}
