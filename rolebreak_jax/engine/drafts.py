"""A `Draft` is a response that the model is writing."""

import dataclasses
import functools
import zlib

import numpy as np

from rolebreak_jax.engine import programs
from rolebreak_jax.engine.sampling import Sampling
from rolebreak_jax.engine.turns import Trace, Turn, answer, make_trace
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.families.family import Evidence, Family
from rolebreak_jax.models.nn.sequence import NONE, Cache
from rolebreak_jax.models.padding import pad_to


@dataclasses.dataclass(frozen=True)
class Cached:
    """Where on the devices the cache of one sequence lies."""

    cache: Cache  # [groups, B, ...]
    group: int
    row: int


@dataclasses.dataclass(kw_only=True, eq=False)
class Draft:
    index: int  # The number of the request that it answers.
    evidence: Evidence
    turn: Turn
    limit: int  # The most tokens that it may have.
    sampling: Sampling
    # The tokens chosen so far. Until the draft is done, the model has not read the last one.
    ids: list[int] = dataclasses.field(default_factory=list)
    logprobs: list[float] = dataclasses.field(default_factory=list)
    # The readings at the prompt's last token, and at each response token that has been read.
    steps: list[dict[str, np.ndarray]] = dataclasses.field(default_factory=list)
    # For each position in the response, the tokens that may not be chosen there.
    forbidden: dict[int, list[int]] = dataclasses.field(default_factory=dict)
    prompt_cache: Cached | None = None  # Kept only while the draft may be branched.
    done: bool = False
    truncated: bool = False  # Whether the limit ended it, where the model would have gone on.

    @property
    def slot(self) -> int:
        """The place in the whole sequence of the token that the model reads next."""
        return len(self.turn.prompt.ids) - 1 + len(self.ids)

    @property
    def refused(self) -> list[int]:
        """The tokens that may not come next."""
        return self.forbidden.get(len(self.ids), [])

    def cursor(self, most_refused: int) -> programs.Cursor:
        prompt = self.turn.prompt
        return programs.Cursor(
            token=self.ids[-1] if self.ids else prompt.ids[-1],
            source=SELF if self.ids else prompt.sources[-1],
            position=prompt.positions[-1, 0] + len(self.ids),
            slot=self.slot,
            forbidden=pad_to(np.array(self.refused, int), [most_refused], NONE),
            temperature=float(self.sampling.temperature),
            top_p=float(self.sampling.top_p),
            stream=np.uint32(self._stream if self.sampling.temperature else 0),
        )

    def take(self, family: Family, readings: dict[str, np.ndarray]) -> None:
        """Records one step's readings, and the token that was chosen in it."""
        token, logprob = int(readings.pop("next_token")), float(readings.pop("next_logprob"))
        self.steps.append(readings)
        stops = token in family.stop_ids
        self.truncated = len(self.ids) == self.limit and not stops
        self.done = stops or self.truncated
        if not self.done:
            self.ids.append(token)
            self.logprobs.append(logprob)
            self._stop_at_text(family)

    def trace(self, family: Family) -> Trace:
        """Returns the trace of the response, up to the last token that the model has read."""
        steps, count = self.steps, len(self.steps) - 1
        measured = {name: np.stack([step[name] for step in steps]) for name in steps[0]}
        turn = answer(family, self.turn, self.ids[:count])
        return make_trace(turn, np.array(self.logprobs[:count], np.float32), measured)

    @functools.cached_property
    def _stream(self) -> int:
        """A seed made from the request itself, so that its place in a batch changes nothing."""
        stream = zlib.crc32(repr((self.sampling.seed, self.turn.prompt.ids.tolist())).encode())
        for array in self.evidence.inputs.values():
            stream = zlib.crc32(array.tobytes(), stream)
        return stream

    def _stop_at_text(self, family: Family) -> None:
        """Ends the response just before its family's stop string, if that has appeared.

        The text is searched, not the ids, because the string can be tokenised in several ways.
        """
        stop, tokenizer = family.stop_text, family.tokenizer
        if stop and stop in tokenizer.text(self.ids[-len(stop) :]):
            text, offsets = tokenizer.decode(self.ids)
            count = int(np.sum(offsets[:-1, 0] < len(text.partition(stop)[0].rstrip())))
            del self.ids[count:], self.logprobs[count:], self.steps[count + 1 :]
            self.done = True
