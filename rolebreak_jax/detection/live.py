"""Scores units while a batch is being decoded and, if asked, takes the flagged ones back."""

import math
from collections.abc import Iterator, Sequence

from rolebreak_jax.detection.scoring import ScoredSpan, Scorer
from rolebreak_jax.engine.decoding import Decoding, Request
from rolebreak_jax.engine.turns import Trace
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction.units import token_range
from rolebreak_jax.models.model import Model

# The best of 0, 0.1, 0.3, 0.5 and 0.7 for the demo model, on other scenes than the demo's.
PLAUSIBILITY = 0.5


def runner_up_ratio(trace: Trace, position: int) -> float:
    """The second likeliest token's probability there, over the likeliest's."""
    best, second = trace._readings["top_logprobs"][position]
    return math.exp(second - best)


class Watch:
    """Iterating decodes the batch, and yields (request's index, span) as each unit completes.

    With `retries`, that many flagged mentions of each response are not yielded but rolled back:
    the first token of the mention is forbidden there, and decoding goes on. A mention stands if
    the next choice of token has under `plausibility` times its probability, since most flags on
    a confident word are false and its replacement is then a new error. Above 0, a place is tried
    once: decoding records only the two likeliest tokens.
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
        self._scorer, self._tokenizer = scorer, model.family.tokenizer
        self._plausibility = plausibility
        self._settled = [0] * len(requests)  # Where each response's last scored unit starts, + 1.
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
        return self._tokenizer.text(self.decoding.drafts[index].ids).lstrip()

    def _may_rewrite(self, index: int, position: int) -> bool:
        if not self.decoding.can_rewind(index, position):
            return False
        if self._plausibility and position in self.decoding.drafts[index].forbidden:
            return False
        return runner_up_ratio(self.decoding.trace(index), position) >= self._plausibility

    def _completed(self, index: int) -> Iterator[tuple[ScoredSpan, int]]:
        """The newly complete units, each with its first token."""
        draft = self.decoding.drafts[index]
        # The newest token has not been fed yet, but it can show that a word has ended.
        text = self.text(index)
        segments = self._scorer.segments(text, finished=draft.done)
        if fresh := [segment for segment in segments if segment.start >= self._settled[index]]:
            trace = self.decoding.trace(index)
            for segment in fresh:
                if trace.text[: segment.end] == text[: segment.end]:
                    first = token_range(trace.offsets, segment.start, segment.end)[0]
                    yield self._scorer.score(trace, segment), first
