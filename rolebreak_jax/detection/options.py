"""How a response is written, and what is done about its flags."""

import dataclasses

from rolebreak_jax.engine.sampling import Sampling
from rolebreak_jax.errors import RoleBreakError

REPAIRS = ("drop", "resample")
# The best of 0, 0.1, 0.3, 0.5 and 0.7 for the demo model, on other scenes than the demo's.
PLAUSIBILITY = 0.5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `detect` that decide a response's text. They are described there."""

    max_new_tokens: int = 512
    temperature: float = 0.0
    top_p: float = 1.0
    seed: int = 0
    retries: int = 0
    plausibility: float = PLAUSIBILITY
    repair: str | None = None

    def __post_init__(self) -> None:
        _ = self.sampling  # It checks its own fields.
        if not 0 <= self.plausibility <= 1:
            raise RoleBreakError(f"plausibility is a ratio from 0 to 1, not {self.plausibility}.")
        if self.retries < 0:
            raise RoleBreakError(f"retries cannot be negative, but is {self.retries}.")
        if self.repair not in (None, *REPAIRS):
            raise RoleBreakError(f"repair is {' or '.join(REPAIRS)}, not {self.repair!r}.")
        if self.repair and self.retries:
            raise RoleBreakError("Give retries or a repair, not both: each rewrites the response.")

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.temperature, self.top_p, self.seed)

    def check_applies(self, unit: str, is_given: bool) -> None:
        """Refuses a remedy that cannot serve this kind of unit, or a response that was given."""
        if self.retries and unit != "mention" and not is_given:
            raise RoleBreakError(
                f"Guided decoding takes back object mentions, but this probe scores each {unit}. "
                "Train one on --benchmark=coco."
            )
        if self.repair and unit == "answer":
            raise RoleBreakError(
                "A repair removes object mentions or sentences, but this probe scores a Yes or No."
            )
        if self.repair == "resample" and is_given:
            raise RoleBreakError(
                "resample rewrites a response that the model writes. To repair a given one, use "
                "drop."
            )
