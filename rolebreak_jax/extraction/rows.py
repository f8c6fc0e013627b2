"""What the feature store holds: one row for each scored answer, mention or span."""

import dataclasses
from typing import Any

import numpy as np


def _column(dtype: Any, *shape: int) -> Any:
    return dataclasses.field(metadata={"dtype": dtype, "shape": shape})


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Rows:
    """Columns of N rows. A unit covers response tokens `first_positions` to `last_positions`.

    "Scored" is the token that represents the unit: by default its last. Entropies are in nats.
    """

    ids: np.ndarray = _column(str)
    example_ids: np.ndarray = _column(str)  # Shared by the units of one question or response.
    image_ids: np.ndarray = _column(str)
    subsets: np.ndarray = _column(str)
    kinds: np.ndarray = _column(str)
    categories: np.ndarray = _column(str)  # The object asked about or mentioned; may be empty.
    texts: np.ndarray = _column(str)
    labels: np.ndarray = _column(np.int32)  # 1 is hallucinated.
    answers: np.ndarray = _column(np.int32)  # The forced answer: 1 Yes, 0 No, -1 for other units.
    starts: np.ndarray = _column(np.int32)  # Character offsets in the response.
    ends: np.ndarray = _column(np.int32)
    token_ids: np.ndarray = _column(np.int32)  # The scored token.
    positions: np.ndarray = _column(np.int32)  # Its index in the response.
    first_positions: np.ndarray = _column(np.int32)
    last_positions: np.ndarray = _column(np.int32)
    response_lengths: np.ndarray = _column(np.int32)  # In tokens.
    orders: np.ndarray = _column(np.int32)  # Units before this one in the response.
    repeats: np.ndarray = _column(np.int32)  # Earlier mentions of the category, or of the token.
    occurrences: np.ndarray = _column(np.int32)  # The same count over the whole response.
    source_counts: np.ndarray = _column(np.int32, 4)  # Tokens of each source that it can see.
    logprobs: np.ndarray = _column(np.float32)  # Of the scored token.
    entropies: np.ndarray = _column(np.float32)  # Of the distribution that predicts it.
    next_entropies: np.ndarray = _column(np.float32)  # Of the distribution where it is held.
    span_logprobs: np.ndarray = _column(np.float32)  # Summed over the unit's tokens.
    cumulative_logprobs: np.ndarray = _column(np.float32)  # From the response's start to its last.
    # The unit's first token, and the distribution that predicts it.
    first_logprobs: np.ndarray = _column(np.float32)
    first_entropies: np.ndarray = _column(np.float32)
    first_top_logprobs: np.ndarray = _column(np.float32, 2)  # The largest and second largest.
    first_logprob_variances: np.ndarray = _column(np.float32)  # Over the vocabulary.
    allocations: np.ndarray = _column(np.float32, -1, -1, 4)  # [N, L, H, 4]: sys, img, txt, slf.

    def __len__(self) -> int:
        return len(self.labels)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Response:
    """A generated or forced response, kept whether or not it has a scored unit."""

    example_id: str
    image_id: str
    prompt: str
    text: str
    token_ids: list[int]
    objects: list[str] | None = None  # The categories really in the image, for captions.
    # The categories that may be in it. Their mentions have no rows. Only a selection stores them.
    unsure: list[str] = dataclasses.field(default_factory=list)
