"""Turns the verdict on a response into a repaired response, with its own verdict."""

import dataclasses
from typing import TypeVar

import numpy as np

from rolebreak_jax.data.edited_text import EditedText
from rolebreak_jax.detection.dropping import drop, place_after
from rolebreak_jax.detection.resampling import Resampler
from rolebreak_jax.detection.results import Denial, Detection, ScoredSpan, Unscored
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.detection.writer import Plan

PartT = TypeVar("PartT", ScoredSpan, Denial)


def dropped(verdict: Detection) -> Detection:
    """The response without its flagged parts. What is left keeps the scores that it had."""
    flagged = [(span.start, span.end) for span in verdict.spans if span.flagged]
    if not flagged:
        return dataclasses.replace(verdict, before=verdict)
    units = [(span.start, span.end) for span in verdict.spans]
    units += [(denial.start, denial.end) for denial in verdict.denied]
    edited = drop(verdict.text, flagged, units)
    spans = _moved([span for span in verdict.spans if not span.flagged], edited)
    offsets = [place_after(edited, (a, b)) or (-1, -1) for a, b in verdict.trace.offsets.tolist()]
    reason: Unscored = "no_mention" if verdict.unit == "mention" else "no_sentence"
    return dataclasses.replace(
        verdict,
        text=edited.text,
        spans=spans,
        denied=_moved(verdict.denied, edited),
        trace=dataclasses.replace(verdict.trace, text=edited.text, offsets=np.array(offsets)),
        unscored=None if spans else reason if edited.text.strip() else "empty",
        before=verdict,
    )


def resampled(resampler: Resampler, scorer: Scorer, before: Detection) -> Plan[Detection]:
    """The response with each flagged part rewritten or, failing that, dropped."""
    rewritten = yield from resampler.rewrite(scorer, before)
    return dataclasses.replace(dropped(rewritten), before=before)


def _moved(parts: list[PartT], edited: EditedText) -> list[PartT]:
    """The parts that the edits spared, at their new offsets."""
    return [
        dataclasses.replace(part, start=place[0], end=place[1], text=edited.text[slice(*place)])
        for part in parts
        if (place := place_after(edited, (part.start, part.end)))
    ]
