"""The steps that one request goes through, from its prompt to its verdict.

The steps are generators, which pause whenever they need the model. So they read as a plain program
for one response, while the scheduler runs many of them in one batch. `Job.detect` is the outline.
"""

import itertools
import math
from collections.abc import Generator, Sequence
from typing import Any, TypeVar

from rolebreak_jax.data.formats.records import checked_text
from rolebreak_jax.detection.normaliser import Normalised
from rolebreak_jax.detection.repair import Resampler, dropped
from rolebreak_jax.detection.requests import Request
from rolebreak_jax.detection.results import Detection, ScoredSpan
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.continuous_batch import Generation
from rolebreak_jax.engine.decoding import Decoding
from rolebreak_jax.engine.turns import Turn
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.traces import Trace, token_range

# Far more than any prose has. A longer text is refused before any time is spent on normalising it.
CHARACTERS_A_TOKEN = 32

ResultT = TypeVar("ResultT")
# Steps yield the turns that they need teacher-forced, and the scheduler sends back their traces.
# They yield an empty list to wait until one of the job's generations has grown.
Steps = Generator[list[Turn], list[Trace], ResultT]


class Job:
    """A request that has been submitted to a scheduler.

    Attributes:
      live_spans: For a live request, the spans that are final so far.
      live_trace: The trace that the newest of those was read from. It covers the others too.
      generation: The response that the model is writing, until the job is done.
      outcome: Once the job is `done`, its `Detection` or its `RoleBreakError`.
    """

    def __init__(self, request: Request, decoding: Decoding):
        self.request, self.decoding, self._family = request, decoding, decoding.model.family
        self.live_spans: list[ScoredSpan] = []
        self.live_trace: Trace | None = None
        self.done = False
        self.outcome: Any = None
        self.generation: Generation | None = None
        self._final_text = ""
        self._most_characters = CHARACTERS_A_TOKEN * self._family.decoder_config.context_length

    @property
    def text(self) -> str:
        """What the model has written so far."""
        return self.generation.text if self.generation else self._final_text

    def result(self) -> Any:
        """Returns the outcome of a job that is done, or raises its error."""
        assert self.done
        if isinstance(self.outcome, RoleBreakError):
            raise self.outcome
        return self.outcome

    def finish(self, outcome: Any) -> None:
        # The generation is let go, because it may hold its prompt's cache.
        self._final_text, self.generation = self.text, None
        self.outcome, self.done = outcome, True

    def detect(self) -> Steps[Detection]:
        """Reads or writes the response, scores it, and repairs it if that was asked for."""
        scorer, options, response = self.request.scorer, self.request.options, self.request.response
        options.check_applies(scorer.unit, is_given=response is not None)
        if (asked := self.request.conversation).as_written:
            scorer = scorer.for_prompt(asked.question, is_single_turn=asked.is_single_turn)
        if response is None:
            generation = yield from self.follow(self.generate(options.max_branches), scorer)
            (detection,) = yield from self.score([generation], scorer)
            if options.repair == "resample":
                return (yield from Resampler(self, generation).repair(scorer, detection))
        else:
            detection = yield from self._score_given(response, scorer)
        return dropped(detection) if options.repair else detection

    def generate(self, max_branches: int) -> Generation:
        """Queues the prompt for decoding."""
        options = self.request.options
        self.generation = self.decoding.submit(
            self._ask(),
            options.max_new_tokens,
            options.sampling,
            stop_texts=options.stop,
            max_branches=max_branches,
            owner=self,
        )
        return self.generation

    def follow(self, generation: Generation, scorer: Scorer) -> Steps[Generation]:
        """Waits for a response to end, and returns it or the branch that has replaced it.

        Units are scored on the way for a live request, and while retries are left. A retry takes
        back a flagged mention: decoding returns to its first token, forbids that, and goes on.
        """
        retries = self.request.options.retries
        settled = None  # Where the last span starts that has been dealt with.
        earlier: dict[str, ScoredSpan] = {}
        self.generation = generation
        while True:
            current = scorer
            if self.request.live:
                current = scorer.for_response(generation.text, generation.truncated)
            # Spans wait while this may yet be a short answer, which would not be calibrated.
            is_known = generation.done or current is scorer
            if generation.readings and is_known and (retries or self.request.live):
                for span, first in (
                    yield from self._new_spans(generation, current, settled, earlier)
                ):
                    if span.flagged and retries and self._has_rival(generation, first):
                        retries -= 1
                        self.generation = generation = self._roll_back(generation, first)
                        earlier = {c: s for c, s in earlier.items() if s.start < span.start}
                        break
                    settled = span.start
                    if self.request.live:
                        self.live_spans.append(span)
            if generation.done:
                return generation
            yield []

    def score(self, generations: Sequence[Generation], scorer: Scorer) -> Steps[list[Detection]]:
        """The verdict on each of some responses to this job's prompt, which the model has ended."""
        turn, traces = generations[0].turn, [generation.trace() for generation in generations]
        texts = [scorer.normaliser.written(trace.text, turn.question) for trace in traces]
        traces = yield from self._normalised_traces(turn, traces, texts, scorer)
        return [
            scorer.detection(turn.question, trace, text, generated=True, truncated=each.truncated)
            for each, trace, text in zip(generations, traces, texts, strict=True)
        ]

    def _ask(self) -> Turn:
        """Tokenises the conversation, with its question normalised for the probe."""
        conversation = self.request.conversation
        if len(conversation.question) > self._most_characters:
            raise RoleBreakError(
                f"The prompt has {len(conversation.question):,} characters, which is far beyond "
                "the model's context length. Shorten the text."
            )
        if conversation.as_written:
            return turns.ask(self._family, conversation)
        question = self.request.scorer.normaliser.prompt(conversation.question)
        return turns.ask(self._family, conversation.with_question(question))

    def _score_given(self, response: str | Sequence[int], scorer: Scorer) -> Steps[Detection]:
        turn = self._ask()
        if isinstance(response, str):
            response, question = (
                checked_text(response, "The response"),
                self.request.conversation.question,
            )
            text = scorer.normaliser.given(response, question, self._most_characters)
            (trace,) = yield [turns.with_response(self._family, turn, text.edited.text)]
            trace = text.locate(trace)
        else:
            # What follows an end token is another turn, or padding.
            ids = itertools.takewhile(
                lambda token: int(token) not in self._family.stop_ids, response
            )
            (trace,) = yield [turns.with_response(self._family, turn, list(ids))]
            text = scorer.normaliser.written(trace.text, turn.question)
            (trace,) = yield from self._normalised_traces(turn, [trace], [text], scorer)
        return scorer.detection(turn.question, trace, text)

    def _normalised_traces(
        self, turn: Turn, traces: Sequence[Trace], texts: Sequence[Normalised], scorer: Scorer
    ) -> Steps[list[Trace]]:
        """Teacher-forces each normalised response, or keeps its trace if no token changed."""
        changed: dict[int, Turn] = {}
        for index, (trace, text) in enumerate(zip(traces, texts, strict=True)):
            # Cutting off only the end changes no score, since a token attends to earlier ones.
            if text.unscored or (text.is_a_prefix and not scorer.unit.is_short_answer):
                continue
            # Tokens are compared, not texts: a line break before "Yes" does not show in the text.
            again = turns.with_response(self._family, turn, text.edited.text)
            if list(again.ids) != trace.token_ids[len(turn.prompt.ids) :].tolist():
                changed[index] = again
        forced = dict(zip(changed, (yield list(changed.values())), strict=True)) if changed else {}
        return [texts[i].locate(forced[i]) if i in forced else t for i, t in enumerate(traces)]

    def _new_spans(
        self,
        generation: Generation,
        scorer: Scorer,
        after: int | None,
        earlier: dict[str, ScoredSpan],
    ) -> Steps[list[tuple[ScoredSpan, int]]]:
        """Scores the final units that follow the one at `after`. Each has its first token."""
        # The model has not read the newest token yet, but it can show that a word has ended.
        so_far, turn = generation.text, generation.turn
        text = scorer.normaliser.written(
            so_far, turn.question, finished=generation.done, after=after
        )
        if not (fresh := [s for s in text.spans if not s.denied]):
            return []
        written = generation.trace()
        (trace,) = yield from self._normalised_traces(turn, [written], [text], scorer)
        self.live_trace = trace
        read = [span for span in fresh if written.text[: span.end] == so_far[: span.end]]
        return [
            (span, token_range(written.offsets, span.start, span.end)[0])
            for span in scorer.score(trace, read, earlier)
        ]

    def _has_rival(self, generation: Generation, position: int) -> bool:
        """Whether another token is plausible enough to replace the one at this position.

        Most flags on a confident word are false, and its replacement would be a new error. Above
        a plausibility of 0 a position is retried only once, because decoding records only the two
        likeliest tokens.
        """
        least, chosen = self.request.options.plausibility, generation.logprobs[position]
        if least and position in generation.forbidden:
            return False
        best, second = generation.readings[position]["top_logprobs"]
        # A token that was drawn at random may not have been the likeliest.
        rival = second if chosen > (best + second) / 2 else best
        return math.exp(min(rival - chosen, 0)) >= least

    def _roll_back(self, generation: Generation, position: int) -> Generation:
        generation.stop()
        refused = [generation.ids[position]]
        return self.decoding.branch(generation, position, [generation.sampling], refused)[0]
