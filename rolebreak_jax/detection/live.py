"""Scores a response's units as it is written and, if asked, takes the flagged ones back."""

import math
from collections.abc import Iterator

from rolebreak_jax.detection.reading import read, written_reply
from rolebreak_jax.detection.results import ScoredSpan
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.detection.writer import Plan, Writer
from rolebreak_jax.engine.drafts import Draft
from rolebreak_jax.extraction.units import token_range


class Watch:
    """Follows one response, from a draft that may be finished or still growing.

    Up to the writer's `retries` flagged mentions are rolled back. Decoding returns to the mention's
    first token, forbids it, and goes on.

    A flagged mention is kept if the likeliest other token has less than `plausibility` times its
    probability. Most flags on a confident word are false, and its replacement would be a new
    error. With a plausibility above 0, each position is retried only once, because decoding
    records only the two likeliest tokens.

    Attributes:
      draft: The response as it stands now.
    """

    def __init__(self, writer: Writer, scorer: Scorer, draft: Draft):
        self.draft, self._writer, self._scorer = draft, writer, scorer
        self._retries = writer.options.retries
        self._settled = 0  # The units that start before this character have been given.

    def new_spans(self) -> Iterator[ScoredSpan]:
        """The units that have been completed since the last call, and were not rolled back."""
        decoding, draft = self._writer.decoding, self.draft
        for span, position in self._completed():
            if span.flagged and self._may_rewrite(position):
                self._retries -= 1
                decoding.stop(draft)
                refused = [draft.ids[position]]
                (self.draft,) = decoding.branch(draft, position, [draft.sampling], refused)
                return
            self._settled = span.start + 1
            yield span

    def finish(self) -> Plan[Draft]:
        """Waits for the response's end. It is scored on the way only while retries are left."""
        while True:
            if self._retries:
                list(self.new_spans())
            if self.draft.done:
                return self.draft
            yield

    def _may_rewrite(self, position: int) -> bool:
        draft, least = self.draft, self._writer.options.plausibility
        if not self._retries or (least and position in draft.forbidden):
            return False
        best, second = draft.steps[position]["top_logprobs"]
        # A token that was drawn at random may not have been the likeliest.
        rival = second if draft.logprobs[position] > (best + second) / 2 else best
        return math.exp(min(rival - draft.logprobs[position], 0)) >= least

    def _completed(self) -> Iterator[tuple[ScoredSpan, int]]:
        """The newly complete units, each with the position of its first token."""
        model, scorer, draft = self._writer.model, self._scorer, self.draft
        # The newest token has not been fed yet, but it can show that a word has ended.
        text = self._writer.text(draft)
        wording = scorer.form.written(text, draft.turn.question, finished=draft.done)
        fresh = [s for s in wording.segments if s.start >= self._settled and not s.denied]
        if not fresh:
            return
        written = self._writer.decoding.trace(draft)
        reply = written_reply(model, scorer, draft.evidence, draft.turn, wording, written)
        (trace,) = read(model, [reply])
        for segment in fresh:
            if written.text[: segment.end] == text[: segment.end]:
                first = token_range(written.offsets, segment.start, segment.end)[0]
                yield scorer.score(trace, segment), first
