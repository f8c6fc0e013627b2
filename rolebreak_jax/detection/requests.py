"""What the scheduler is asked to do: a conversation, a scorer, and the options of one request."""

import dataclasses
from collections.abc import Sequence

from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine.sampling import Sampling
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.units import Unit

REPAIRS = ("drop", "resample")
CANDIDATES = 8  # How many rewritings of a sentence `resample` chooses from.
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
    stop: tuple[str, ...] = ()  # Only the server has this: the response ends before any of them.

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

    @property
    def max_branches(self) -> int:
        """How many other continuations of the response may be decoded at once."""
        return CANDIDATES if self.repair == "resample" else int(self.retries > 0)

    def without_writing(self) -> "Options":
        """These options for a given response, in a batch whose other responses are written."""
        return Options(repair=self.repair)

    def check_applies(self, unit: Unit, is_given: bool) -> None:
        """Refuses an option that cannot serve this kind of unit, or a response that was given."""
        if self.repair and not unit.is_repairable:
            raise RoleBreakError(
                "A repair removes words, mentions or sentences, but this probe scores each "
                f"{unit.singular}."
            )
        if is_given and self.repair == "resample":
            raise RoleBreakError(
                "resample rewrites a response that the model writes. To repair a given one, use "
                "drop."
            )
        if is_given and (self.retries or self.temperature):
            subject = "Retries apply" if self.retries else "A temperature applies"
            raise RoleBreakError(f"{subject} to a response that the model writes, not a given one.")
        if self.retries and not unit.rolls_back:
            raise RoleBreakError(
                "Guided decoding takes back object mentions or words, but this probe scores each "
                f"{unit.name}. Train one on --benchmark=coco."
            )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """One response to score, with settings of its own.

    Attributes:
      conversation: As the user gave it. Given responses about the same `PreparedImage` object
        share the work on that image.
      scorer: The probe, checked against the scheduler's model.
      response: A text, or token ids, which count as the model's own. None has the model write one.
      options: How the response is written and repaired.
      live: Whether to score each unit as soon as it is final, into `Job.live_spans`.
    """

    conversation: Conversation
    scorer: Scorer
    response: str | Sequence[int] | None = None
    options: Options = Options()
    live: bool = False
