"""Scores units while a batch is being decoded and, if asked, takes the flagged ones back."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from rolebreak_jax.detection.reading import Reply, read, written_reply
from rolebreak_jax.detection.results import ScoredSpan
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.engine.decoding import Decoding, Request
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
        width: int | None = None,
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
        self.decoding = Decoding(model, requests, max_new_tokens, (), width, retries)
        self._model, self._scorer, self._requests = model, scorer, requests
        self._plausibility = plausibility
        # In each response, the units that start before this character have been yielded.
        self._settled = [0] * len(requests)
        self._closed: set[int] = set()

    def __iter__(self) -> Iterator[tuple[int, ScoredSpan]]:
        while not self.decoding.finished:
            self.decoding.advance()
            rewinds: dict[int, int] = {}
            for index, draft in enumerate(self.decoding.drafts):
                if index in self._closed:
                    continue
                for span, first_token in self._completed(index):
                    if span.flagged and self._may_rewrite(index, first_token):
                        rewinds[index] = first_token
                        break
                    self._settled[index] = span.start + 1
                    yield index, span
                if draft.done and index not in rewinds:
                    self._closed.add(index)
            if rewinds:
                self.decoding.rewind(rewinds)

    def text(self, index: int) -> str:
        """One response so far, with its newest token, which the model has not read yet."""
        return self._model.family.tokenizer.text(self.decoding.drafts[index].ids).lstrip()

    def reply(self, index: int) -> Reply:
        """One finished response, ready to be scored as a whole."""
        (evidence, asked), trace = self._requests[index], self.decoding.trace(index)
        wording = self._scorer.form.written(trace.text, asked.question)
        reply = written_reply(self._model, self._scorer, evidence, asked, wording, trace)
        truncated = self.decoding.drafts[index].truncated
        return dataclasses.replace(reply, generated=True, truncated=truncated)

    def _may_rewrite(self, index: int, position: int) -> bool:
        if not self.decoding.can_rewind(index, position):
            return False
        if self._plausibility and position in self.decoding.drafts[index].forbidden:
            return False
        return runner_up_ratio(self.decoding.trace(index), position) >= self._plausibility

    def _completed(self, index: int) -> Iterator[tuple[ScoredSpan, int]]:
        """The newly complete units, each with the position of its first token."""
        (evidence, asked), done = self._requests[index], self.decoding.drafts[index].done
        # The newest token has not been fed yet, but it can show that a word has ended.
        text = self.text(index)
        wording = self._scorer.form.written(text, asked.question, finished=done)
        fresh = [s for s in wording.segments if s.start >= self._settled[index] and not s.denied]
        if not fresh:
            return
        written = self.decoding.trace(index)
        reply = written_reply(self._model, self._scorer, evidence, asked, wording, written)
        (trace,) = read(self._model, [reply])
        for segment in fresh:
            if written.text[: segment.end] == text[: segment.end]:
                first = token_range(written.offsets, segment.start, segment.end)[0]
                yield self._scorer.score(trace, segment), first
