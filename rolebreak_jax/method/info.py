"""What a trained probe remembers of its origin."""

import dataclasses
import json
from typing import Any


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ProbeInfo:
    """Plain JSON values, compared and hashed by content so that they can be static under `jit`."""

    model: dict[str, Any]  # As in the feature store's manifest.
    prompt: dict[str, Any]
    unit: str  # "answer", "mention" or "span".
    scored_token: str  # "last", "first" or "mean".
    eps: float
    synonyms: str | None = None  # The list that found the mentions; None is the built-in one.
    training: dict[str, Any] = dataclasses.field(default_factory=dict)  # Benchmark, seed, C, sizes.
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)  # On held-out images.

    def __post_init__(self) -> None:
        # Made once, because `jit` compares static values at every call.
        content = json.dumps(dataclasses.asdict(self), sort_keys=True, allow_nan=False)
        object.__setattr__(self, "_content", content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ProbeInfo) and vars(self)["_content"] == vars(other)["_content"]

    def __hash__(self) -> int:
        return hash(vars(self)["_content"])
