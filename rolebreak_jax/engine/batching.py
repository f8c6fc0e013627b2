"""Sizes batches, pads them to buckets, and runs their shared prefixes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from rolebreak_jax.engine import programs
from rolebreak_jax.engine.channels import WIDE_CHANNELS
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models import memory
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.sequence import NONE, Cache, Tokens
from rolebreak_jax.models.padding import pad_to, power_of_two

ItemT = TypeVar("ItemT")

_LARGEST_BATCH = 64
# The most tokens in a batch of forced responses. Matrix products reach full speed well below this,
# so a larger batch would only add padding.
_FORCED_TOKENS = 4096
_MOST_ON_A_CPU = 8 << 30  # In bytes. A CPU shares its memory with every other process.


def channel_shapes(model: Model) -> dict[str, list[int]]:
    """The shape, at one token, of each channel that this model can give."""
    config, cells = model.family.decoder_config, model.family.cell_count
    heads = [config.attention_layers, config.heads]
    shapes = dict.fromkeys(("image_entropy", "image_peak", "attention_kl", "value_norm"), heads)
    shapes |= {"hidden": [config.width], "head_outputs": [*heads, config.head_width]}
    return shapes | ({"image_attention": [*heads, cells]} if cells else {})


def automatic_batch_size(model: Model, tokens: int, channels: Sequence[str], forced: bool) -> int:
    """Chooses the number of sequences for each group of devices: a power of two that fits."""
    family, devices, shapes = model.family, model.devices, channel_shapes(model)
    free = devices.capacity() - memory.weight_bytes(family, model.dtype, devices.slices)
    budget = min(free // 2, _MOST_ON_A_CPU) if devices.on_cpu else free * 3 // 4
    wide = sum(2 * math.prod(shapes[name]) for name in channels if name in WIDE_CHANNELS)
    each = memory.working_bytes(family.decoder_config, model.dtype, devices.slices, tokens)
    fits = min(budget // (each + tokens * wide), _LARGEST_BATCH)
    fits = max(min(fits, _FORCED_TOKENS // tokens) if forced else fits, 1)
    return power_of_two(fits + 1) // 2


def check_fit(model: Model, tokens: int, batch: int) -> None:
    memory.check_fit(model.family, model.dtype, model.devices, tokens, batch)


def batches(
    model: Model,
    sizes: Sequence[int],
    channels: Sequence[str],
    forced: bool,
    batch_size: int | None,
) -> Iterator[tuple[list[int], int]]:
    """Groups items of similar size into batches, starting with the largest.

    Args:
      model: The model that will run them.
      sizes: Each item's number of tokens.
      channels: What will be measured, which affects the memory needed.
      forced: Whether the responses are given, as opposed to generated.
      batch_size: The items for each group of devices. None chooses it from the memory.

    Yields:
      The indices of a batch's items, and the batch's size over all devices. The last batch may have
      fewer items than that, and `fill` pads it.
    """
    waiting, devices = sorted(range(len(sizes)), key=lambda i: -sizes[i]), len(model.devices)
    if batch_size is not None and batch_size < 1:
        raise RoleBreakError(f"batch_size must be at least 1, not {batch_size}.")
    largest = power_of_two(-(-len(waiting) // devices))
    while waiting:
        wanted = batch_size or automatic_batch_size(model, sizes[waiting[0]], channels, forced)
        wanted = min(wanted, largest)
        check_fit(model, sizes[waiting[0]], wanted)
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
        slots=pad_to(tokens.slots, [length], NONE),
        cells=pad_to(tokens.cells, [length], NONE),
    )


def stack(model: Model, items: Sequence[Any]) -> Any:
    """Stacks pytrees of arrays into one pytree of [devices, B, ...], padding arrays with zeros."""

    def join(*leaves: Any) -> np.ndarray:
        arrays = [np.asarray(leaf) for leaf in leaves]
        shape = tuple(map(max, zip(*(array.shape for array in arrays), strict=True)))
        joined = np.stack([a if a.shape == shape else pad_to(a, shape) for a in arrays])
        joined = joined.astype(np.int32) if joined.dtype == np.int64 else joined
        return joined.reshape(len(model.devices), len(items) // len(model.devices), *shape)

    return jax.tree.map(join, *items)


def fetch(readings: programs.Readings) -> dict[str, np.ndarray]:
    """Copies readings [devices, B, ...] to the host, as [devices * B, ...]."""
    return {k: v.reshape(-1, *v.shape[2:]) for k, v in jax.device_get(readings).items()}


def run_prefixes(
    model: Model,
    inputs: Sequence[dict[str, np.ndarray]],
    prefixes: Sequence[Tokens],
    length: int,
    capacity: int,
) -> tuple[Cache, jax.Array | None]:
    """Encodes a batch's images and runs its prefixes.

    Args:
      model: The model to run.
      inputs: The encoder's inputs for each sequence.
      prefixes: Each sequence's first tokens, which are not measured.
      length: The length to which the prefixes are padded.
      capacity: The number of slots in the cache.

    Returns:
      The cache after the prefixes, and the encoded images, which are None for a text model.
    """
    run, network, evidence = model.devices.run, model.network, None
    if network.encoder is not None:
        evidence = run(programs.encode, network, None, stack(model, inputs))
    tokens = stack(model, [pad_tokens(prefix, length) for prefix in prefixes])
    placed = evidence if (tokens.slots != NONE).any() else None
    return run(programs.prefill, network, placed, tokens, capacity=capacity), evidence
