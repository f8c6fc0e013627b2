"""A `Trace` is what a model did at each token of a response. It holds only NumPy arrays."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from rolebreak_jax.errors import RoleBreakError

# `hidden` is the last hidden state, after the final norm. The others are fields of
# `models.nn.statistics.AttentionStatistics`, which describes them.
NARROW_CHANNELS = ("image_entropy", "image_peak", "attention_kl", "value_norm", "hidden")
# These are large, so they are measured only on request. They are stored as float16 in files beside
# the shards, and read back in batches.
WIDE_CHANNELS = ("head_outputs", "image_attention")


SCORED_TOKENS = ("last", "first", "mean")


def token_range(offsets: np.ndarray, start: int, end: int) -> range:
    """The tokens that hold any of the characters `start:end`. Offsets are [T, 2]."""
    # A token with only part of a character has an empty range, at that character's start.
    inside = np.flatnonzero(
        (offsets[:, 0] < end) & ((offsets[:, 1] > start) | (offsets[:, 0] >= start))
    )
    if not len(inside):
        raise RoleBreakError(f"No token holds characters {start} to {end} of the response.")
    return range(inside[0], inside[-1] + 1)


def at_unit(values: np.ndarray, tokens: range, scored_token: str) -> np.ndarray:
    """Reduces a response's values [T, ...] to those that represent one unit [...]."""
    if scored_token == "mean":
        return values[tokens.start : tokens.stop].mean(0, dtype=np.float32).astype(values.dtype)
    return values[tokens[0 if scored_token == "first" else -1]].copy()


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trace:
    """A response of T tokens, and what the model did at each, as NumPy arrays.

    S is the length of the prompt and the response together, L the number of attention layers, and H
    the number of heads in each.
    """

    text: str
    token_ids: np.ndarray  # [S]: the whole sequence, with image placeholders expanded.
    sources: np.ndarray  # [S]: 0 system, 1 image, 2 user text, 3 the response.
    offsets: np.ndarray  # [T, 2]: each response token's characters in `text`.
    allocations: np.ndarray  # [T, L, H, 4], at the position that holds the token.
    logprobs: np.ndarray  # [T]. These and the entropies are NaN if only the first layers ran.
    entropies: np.ndarray  # [T], in nats, of the distribution that predicts the token.
    _readings: Mapping[str, np.ndarray]  # Whatever else was measured, [T, ...].

    @property
    def tokens(self) -> list[str]:
        """Each of the response's T tokens as text, which is its part of `text`."""
        return [self.text[start:end] for start, end in self.offsets.tolist()]

    def __repr__(self) -> str:
        return f"Trace({self.text!r}, allocations {list(self.allocations.shape)})"
