"""What an extraction measures, and in what batches."""

import dataclasses
from collections.abc import Sequence

from rolebreak_jax.engine.channels import NARROW_CHANNELS, WIDE_CHANNELS
from rolebreak_jax.engine.sampling import GREEDY, Sampling
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction import units


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of an extraction. docs/commands.md describes each as a flag."""

    scored_token: str = "last"
    max_new_tokens: int = 512
    sampling: Sampling = GREEDY
    channels: Sequence[str] = ()  # Wide channels to store beside the narrow ones.
    batch_size: int | None = None  # Images on each device; by default, what fits.

    def __post_init__(self) -> None:
        if self.scored_token not in units.SCORED_TOKENS:
            raise RoleBreakError(
                f"scored_token is one of {units.SCORED_TOKENS}, not {self.scored_token!r}."
            )
        if unknown := set(self.channels) - {*WIDE_CHANNELS, *NARROW_CHANNELS}:
            raise RoleBreakError(f"channels are among {WIDE_CHANNELS}, not {sorted(unknown)}.")
        for name in ("max_new_tokens", "batch_size"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise RoleBreakError(f"{name} must be at least 1, not {value}.")
