"""Scores units while a batch is being decoded and, if asked, takes the flagged ones back."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from rolebreak_jax.detection.reading import Reply, read, written_reply
from rolebreak_jax.detection.results import ScoredSpan
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.engine.decoding import Decoding, Request
from rolebreak_jax.engine.drafts import Draft
from rolebreak_jax.engine.turns import Trace
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction.units import token_range
from rolebreak_jax.models.model import Model

# The best of 0, 0.1, 0.3, 0.5 and 0.7 for the demo model, on other scenes than the demo's.
PLAUSIBILITY = 0.5


def runner_up_ratio(trace: Trace, position: int) -> float:
    """The probability of the second likeliest token at a position, over that of the likeliest."""
    best, second = trace._readings["top_logprobs"][position]
    return math.exp(second - best)


class Watch:
    """Iterating decodes the batch, and yields (request's index, span) as each unit completes.

    With `retries`, up to that many flagged mentions of each response are rolled back instead of
    being yielded. Decoding returns to the mention's first token, forbids it, and goes on.

    A flagged mention is kept if the next choice of token has less than `plausibility` times its
    probability. Most flags on a confident word are false, and its replacement would be a new
    error. With a plausibility above 0, each position is retried only once, because decoding
    records only the two likeliest tokens.
    """

    def __init__(
        self,
        model: Model,
        scorer: Scorer,
        requests: Sequence[Request],
        max_new_tokens: int,
        retries: int = 0,
        batch_size: int | None = None,
        plausibility: float = PLAUSIBILITY,
    ):
        if not 0 <= plausibility <= 1:
            raise RoleBreakError(f"plausibility is a ratio from 0 to 1, not {plausibility}.")
        if retries < 0:
            raise RoleBreakError(f"retries cannot be negative, but is {retries}.")
        if retries and scorer.unit != "mention":
            raise RoleBreakError(
                f"Guided decoding takes back object mentions, but this probe scores each "
                f"{scorer.unit}. Train one on --benchmark=coco."
            )
        self.decoding = Decoding(
            model, requests, max_new_tokens, batch_size=batch_size, branches=int(retries > 0)
        )
        self._model, self._scorer, self._plausibility = model, scorer, plausibility
        self._drafts: dict[int, Draft] = {}  # Each request's latest.
        self._retries = [retries] * len(requests)
        # In each response, the units that start before this character have been yielded.
        self._settled = [0] * len(requests)

    def __iter__(self) -> Iterator[tuple[int, ScoredSpan]]:
        while not self.decoding.finished:
            for draft in self.decoding.advance():
                self._drafts[draft.index] = draft
                for span, first_token in self._completed(draft):
                    if span.flagged and self._may_rewrite(draft, first_token):
                        self._rewrite(draft, first_token)
                        break
                    self._settled[draft.index] = span.start + 1
                    yield draft.index, span
                if draft.done:
                    self.decoding.release(draft)

    def finish(self) -> None:
        """Writes all the responses. Units are scored on the way only if they may be taken back."""
        if any(self._retries):
            list(self)
        self._drafts |= {draft.index: draft for draft in self.decoding}

    def text(self, index: int) -> str:
        """One response so far, with its newest token, which the model has not read yet."""
        ids = self._drafts[index].ids if index in self._drafts else []
        return self._model.family.tokenizer.text(ids).lstrip()

    def reply(self, index: int) -> Reply:
        """One finished response, ready to be scored as a whole."""
        draft = self._drafts[index]
        trace = self.decoding.trace(draft)
        wording = self._scorer.form.written(trace.text, draft.turn.question)
        reply = written_reply(self._model, self._scorer, draft.evidence, draft.turn, wording, trace)
        return dataclasses.replace(reply, generated=True, truncated=draft.truncated)

    def _may_rewrite(self, draft: Draft, position: int) -> bool:
        if not self._retries[draft.index] or (self._plausibility and position in draft.forbidden):
            return False
        return runner_up_ratio(self.decoding.trace(draft), position) >= self._plausibility

    def _rewrite(self, draft: Draft, position: int) -> None:
        self._retries[draft.index] -= 1
        self.decoding.stop(draft)
        (self._drafts[draft.index],) = self.decoding.branch(
            draft, position, [draft.sampling], [draft.ids[position]]
        )

    def _completed(self, draft: Draft) -> Iterator[tuple[ScoredSpan, int]]:
        """The newly complete units, each with the position of its first token."""
        # The newest token has not been fed yet, but it can show that a word has ended.
        text, settled = self.text(draft.index), self._settled[draft.index]
        wording = self._scorer.form.written(text, draft.turn.question, finished=draft.done)
        fresh = [s for s in wording.segments if s.start >= settled and not s.denied]
        if not fresh:
            return
        written = self.decoding.trace(draft)
        reply = written_reply(
            self._model, self._scorer, draft.evidence, draft.turn, wording, written
        )
        (trace,) = read(self._model, [reply])
        for segment in fresh:
            if written.text[: segment.end] == text[: segment.end]:
                first = token_range(written.offsets, segment.start, segment.end)[0]
                yield self._scorer.score(trace, segment), first
