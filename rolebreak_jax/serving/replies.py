"""Turns one job's progress into the pieces of a reply, none of which will have to be changed."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

from rolebreak_jax.detection import notes
from rolebreak_jax.detection.job import Job, Steps
from rolebreak_jax.detection.results import Detection, ScoredSpan
from rolebreak_jax.engine.continuous_batch import Generation
from rolebreak_jax.report import detection_page
from rolebreak_jax.traces import Trace

# The ends of the further model ids.
MARKED, REPAIRED = ":marked", ":repaired"
# These go around a flagged span. They mean nothing in Markdown, so they cannot clash with its own.
_OPEN, _CLOSE = "\u26a0\u27e6", "\u27e7"
_ALWAYS_HELD = re.compile(r"[\s\ufffd]*\Z")  # U+FFFD stands for a character's first bytes.
_MOST_ALWAYS_HELD = 64
_IN_THE_API_ALREADY = ("prompt", "text", "spans", "generated", "truncated")

Json = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Piece:
    """What one choice has to add."""

    index: int
    delta: Json  # More of its message.
    logprobs: list[Json] | None = None
    finish_reason: str | None = None  # Only the last piece has this, and the two counts.
    prompt_tokens: int = 0
    completion_tokens: int = 0


def without_marks(text: str) -> str:
    """An earlier reply as the model wrote it, from one that a chat interface has sent back."""
    return re.sub(f"{_OPEN}([^{_OPEN}{_CLOSE}]*){_CLOSE}", r"\1", text)


def settled_text(text: str, stops: Sequence[str]) -> str:
    """The part of an unfinished response that no later token can remove."""
    for start in range(max(len(text) - max(map(len, stops), default=0), 0), len(text)):
        if any(stop.startswith(text[start:].rstrip("\ufffd")) for stop in stops):
            text = text[:start]
            break
    held = _ALWAYS_HELD.search(text, max(len(text) - _MOST_ALWAYS_HELD, 0))
    assert held
    return text[: held.start()]


class Reply:
    """One choice of a chat completion. Only the worker's thread calls its methods.

    Args:
      index: Its place among the request's choices.
      streams: Whether it gives pieces on the way, or only one at the end.
      marked: Whether flagged spans are marked in the text. Offsets then count the marks too.
      alternatives: How many of the likeliest tokens to list for each, or None for no logprobs.
      explains: Whether to add what the page shows: each span's reasons, and notes for the reader.
    """

    def __init__(
        self, index: int, *, streams: bool, marked: bool, alternatives: int | None, explains: bool
    ):
        self._index, self._streams, self._marked = index, streams, marked
        self._alternatives, self._explains = alternatives, explains
        self._generation: Generation | None = None
        self._text, self._tokens = "", 0  # What has been given out.
        self._spans: list[ScoredSpan] = []
        self._marks: list[ScoredSpan] = []

    def steps(self, job: Job) -> Steps[Detection | None]:
        """The scheduler's steps for this reply. Without an image, there is nothing to judge by."""
        detection = None
        if job.request.conversation.images:
            detection = yield from job.detect()
        else:
            generation = job.generate(max_branches=0)
            while not generation.done:
                yield []
        self._generation = job.generation  # A finished job lets go of it.
        return detection

    def piece(self, job: Job) -> Piece | None:
        """What is new since the last call, if anything."""
        if job.done:
            return self._last_piece(job)
        if not (self._streams and (generation := job.generation)):
            return None
        stops = *job.request.options.stop, *filter(None, [generation.family.stop_text])
        text = settled_text(job.text, stops)
        spans = [span for span in job.live_spans[len(self._spans) :] if span.end <= len(text)]
        if self._marked and job.request.live:  # A word must wait for its verdict.
            text = text[: spans[-1].end if spans else 0]
        if not text.startswith(self._text) or (text == self._text and not spans):
            return None
        # A token's logprob waits until all its text has been given, since a stop may yet remove it.
        count = len(generation.ids) if text == job.text else self._tokens
        logprobs = self._logprobs(generation, count)
        return Piece(
            index=self._index,
            delta=self._delta(job, text, spans, job.live_trace),
            logprobs=logprobs,
        )

    def _last_piece(self, job: Job) -> Piece:
        detection: Detection | None = job.result()
        generation, self._generation = self._generation, None
        assert generation is not None
        if detection is None:
            delta = self._delta(job, job.text, [], None) | {"unscored": "no_image"}
        else:
            delta = self._verdict(job, detection)
        return Piece(
            index=self._index,
            delta=delta if self._spans else delta | {"spans": []},
            logprobs=self._logprobs(generation, len(generation.ids)),
            finish_reason="length" if (detection or generation).truncated else "stop",
            prompt_tokens=len(generation.turn.prompt.ids),
            completion_tokens=len(generation.ids),
        )

    def _verdict(self, job: Job, detection: Detection) -> Json:
        """The rest of the text and spans, and all that is said of the response as a whole."""
        # Later words can turn earlier ones into reasoning, which is not scored. What has been sent
        # cannot be taken back, so it is named instead.
        final = set(map(_verdict_of, detection.spans))
        withdrawn = [i for i, span in enumerate(self._spans) if _verdict_of(span) not in final]
        sent = set(map(_verdict_of, self._spans))
        fresh = [span for span in detection.spans if _verdict_of(span) not in sent]
        delta = self._delta(job, detection.text, fresh, detection.trace)
        fields: Json = detection.to_json() | {"notice": detection.notice, "withdrawn": withdrawn}
        fields |= {name: list(map(self._moved, fields[name])) for name in ("denied", "unchecked")}
        if self._explains:
            fields["warnings"] = notes.warnings(detection)
            rule = notes.flagging_rule(detection)
            fields["remarks"] = [rule, *notes.remarks(detection)]
        return delta | {k: v for k, v in fields.items() if k not in _IN_THE_API_ALREADY}

    def _delta(self, job: Job, text: str, spans: Sequence[ScoredSpan], trace: Trace | None) -> Json:
        """Gives out the text as far as `text` goes, and these further spans."""
        content, given = "", len(self._text)
        for span in spans:
            if self._marked and span.flagged and span.start >= given:
                content += f"{text[given : span.start]}{_OPEN}{span.text}{_CLOSE}"
                given = span.end
                self._marks.append(span)
        listed = []
        for index, span in enumerate(spans, len(self._spans)):
            listed.append({"index": index} | self._moved(dataclasses.asdict(span)))
            if self._explains and trace:
                explanation = job.request.scorer.explain(trace, span)
                why = detection_page.reasons_for(span, explanation, "image")
                listed[-1]["why"] = detection_page.caption_of(span) | why
        self._text = text
        self._spans += spans
        return {"content": content + text[given:]} | ({"spans": listed} if listed else {})

    def _moved(self, part: Json) -> Json:
        """A part of the response, with offsets in the text as it was given out."""
        shift = sum(
            len(_OPEN) * (mark.start <= part["start"]) + len(_CLOSE) * (mark.end <= part["start"])
            for mark in self._marks
        )
        return part | {"start": part["start"] + shift, "end": part["end"] + shift}

    def _logprobs(self, generation: Generation, count: int) -> list[Json] | None:
        if self._alternatives is None:
            return None
        tokenizer, most, entries = generation.family.tokenizer, self._alternatives, []

        def entry(token: int, logprob: float) -> Json:
            text = tokenizer.token_text(int(token))
            whole = None if "\ufffd" in text else list(text.encode())
            return {"token": text, "logprob": float(logprob), "bytes": whole}

        for at in range(self._tokens, count):
            read = generation.readings[at]
            others = map(entry, read["likeliest_ids"][:most], read["likeliest_logprobs"][:most])
            own = entry(generation.ids[at], generation.logprobs[at])
            entries.append(own | {"top_logprobs": list(others)})
        self._tokens = count
        return entries


def _verdict_of(span: ScoredSpan) -> tuple[object, ...]:
    return span.start, span.end, span.flagged, span.calibrated
