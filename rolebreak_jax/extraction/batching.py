"""Sizes batches, pads them to buckets, and runs their shared prefixes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from rolebreak_jax.extraction import programs
from rolebreak_jax.extraction.rows import WIDE_CHANNELS
from rolebreak_jax.models.decoder_config import FULL
from rolebreak_jax.models.loading import Model
from rolebreak_jax.models.padding import pad_to, power_of_two
from rolebreak_jax.models.precision import STORED_TYPES
from rolebreak_jax.models.sequence import NONE, Cache, Tokens

_LARGEST_BATCH = 64
# Matrix products are at full speed long before this many tokens; more would only add padding.
_FORCED_TOKENS = 2048
_BYTES_WHERE_UNKNOWN = 4 << 30


def channel_shapes(model: Model) -> dict[str, list[int]]:
    """The shape, at one token, of each channel that this model can give."""
    config, cells = model.family.decoder_config, model.family.cell_count
    heads = [config.attention_layers, config.heads]
    shapes = dict.fromkeys(("image_entropy", "image_peak", "attention_kl", "value_norm"), heads)
    shapes |= {"hidden": [config.width], "head_outputs": [*heads, config.head_width]}
    return shapes | ({"image_attention": [*heads, cells]} if cells else {})


def sequence_bytes(model: Model, tokens: int, channels: Sequence[str] = ()) -> int:
    """A generous estimate of the working memory for one image and its text."""
    config, shapes = model.family.decoder_config, channel_shapes(model)
    stored = np.dtype(STORED_TYPES[model.dtype]).itemsize
    # The cache counts twice: it is copied once as it is widened.
    cache = 4 * config.attention_layers * config.key_heads * config.head_width * stored
    activations = 4 * (
        3 * config.mlp_width + 8 * config.width + 3 * config.heads * min(tokens, 1024)
    )
    wide = sum(2 * math.prod(shapes[name]) for name in channels if name in WIDE_CHANNELS)
    recurrent = 0
    if delta := config.delta:
        layers = config.repeats * (len(config.pattern) - config.pattern.count(FULL))
        recurrent = 8 * layers * delta.value_heads * delta.key_width * delta.value_width
    return tokens * (cache + activations + wide) + recurrent + 12 * 64 * config.vocabulary


def automatic_batch_size(model: Model, tokens: int, channels: Sequence[str], forced: bool) -> int:
    """Images on each device: a power of two that fits its memory."""
    _ = model.network  # The weights must be in place before free memory means anything.
    free = model.devices.free_bytes()
    budget = _BYTES_WHERE_UNKNOWN if free is None else free * 3 // 4
    fits = min(budget // sequence_bytes(model, tokens, channels), _LARGEST_BATCH)
    return power_of_two(max(min(fits, _FORCED_TOKENS // tokens) if forced else fits, 1) + 1) // 2


def batches(
    model: Model,
    sizes: Sequence[int],
    channels: Sequence[str],
    forced: bool,
    batch_size: int | None,
) -> Iterator[tuple[list[int], list[int]]]:
    """Yields the indices of items of like size: as they are, and repeated to fill a batch."""
    waiting, devices = sorted(range(len(sizes)), key=lambda i: -sizes[i]), len(model.devices)
    largest = power_of_two(-(-len(waiting) // devices))
    while waiting:
        wanted = batch_size or automatic_batch_size(model, sizes[waiting[0]], channels, forced)
        count = min(wanted, largest) * devices
        chosen, waiting = waiting[:count], waiting[count:]
        yield chosen, chosen + chosen[-1:] * (count - len(chosen))


def pad_tokens(tokens: Tokens, length: int) -> Tokens:
    return Tokens(
        ids=pad_to(tokens.ids, [length]),
        sources=pad_to(tokens.sources, [length], NONE),
        positions=pad_to(tokens.positions, [length]),
        slots=pad_to(tokens.slots, [length], NONE),
        cells=pad_to(tokens.cells, [length], NONE),
    )


def stack(model: Model, items: Sequence[Any]) -> Any:
    """Pytrees of arrays -> one of [devices, B, ...]. Smaller arrays are extended with zeros."""

    def join(*leaves: Any) -> np.ndarray:
        arrays = [np.asarray(leaf) for leaf in leaves]
        shape = tuple(map(max, zip(*(array.shape for array in arrays), strict=True)))
        joined = np.stack([a if a.shape == shape else pad_to(a, shape) for a in arrays])
        joined = joined.astype(np.int32) if joined.dtype == np.int64 else joined
        return joined.reshape(len(model.devices), -1, *shape)

    return jax.tree.map(join, *items)


def fetch(readings: programs.Readings) -> dict[str, np.ndarray]:
    """[devices, B, ...] on the devices -> [devices * B, ...] on the host."""
    return {k: v.reshape(-1, *v.shape[2:]) for k, v in jax.device_get(readings).items()}


def run_prefixes(
    model: Model,
    inputs: Sequence[dict[str, np.ndarray]],
    prefixes: Sequence[Tokens],
    length: int,
    capacity: int,
) -> tuple[Cache, jax.Array | None]:
    """The cache after each prefix, and the encoded images."""
    run, network, evidence = model.devices.run, model.network, None
    if network.encoder is not None:
        evidence = run(programs.encode, network, None, stack(model, inputs))
    tokens = stack(model, [pad_tokens(prefix, length) for prefix in prefixes])
    placed = evidence if (tokens.slots != NONE).any() else None
    return run(programs.prefill, network, placed, tokens, capacity=capacity), evidence
