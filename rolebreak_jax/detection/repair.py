"""Repairs a response: drops its flagged parts, or has the model rewrite them first."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from rolebreak_jax.detection.requests import CANDIDATES
from rolebreak_jax.detection.results import Denial, Detection, ScoredSpan
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine.continuous_batch import Generation
from rolebreak_jax.engine.sampling import Sampling
from rolebreak_jax.text.dropping import drop, place_after, removal
from rolebreak_jax.text.edited_text import EditedText
from rolebreak_jax.text.sentences import find_sentences
from rolebreak_jax.units import WORD

if TYPE_CHECKING:
    from rolebreak_jax.detection.job import Job, Steps

PartT = TypeVar("PartT", ScoredSpan, Denial)


def dropped(verdict: Detection) -> Detection:
    """The response without its flagged parts. What is left keeps the scores that it had."""
    flagged = [(span.start, span.end) for span in verdict.spans if span.flagged]
    if not flagged:
        return dataclasses.replace(verdict, before=verdict)
    edited = drop(verdict.text, flagged, _nouns(verdict))
    spans = _moved([span for span in verdict.spans if not span.flagged], edited)
    offsets = [place_after(edited, (a, b)) or (-1, -1) for a, b in verdict.trace.offsets.tolist()]
    return dataclasses.replace(
        verdict,
        text=edited.text,
        spans=spans,
        denied=_moved(verdict.denied, edited),
        trace=dataclasses.replace(verdict.trace, text=edited.text, offsets=np.array(offsets)),
        unscored=None if spans else f"no_{verdict.unit}" if edited.text.strip() else "empty",
        before=verdict,
    )


def _nouns(verdict: Detection) -> list[tuple[int, int]]:
    parts: list[ScoredSpan | Denial] = [*verdict.spans, *verdict.denied]
    return [(part.start, part.end) for part in parts if part.category]


def _moved(parts: list[PartT], edited: EditedText) -> list[PartT]:
    """The parts that the edits spared, at their new offsets."""
    return [
        dataclasses.replace(part, start=place[0], end=place[1], text=edited.text[slice(*place)])
        for part in parts
        if (place := place_after(edited, (part.start, part.end)))
    ]


# These were chosen for `builtin`, on other photographs than those of docs/results/repair.md.
_TEMPERATURE, _TOP_P = 1.0, 0.9
# A probe is too trusting of an object that chance alone brought up. So an object that the original
# did not name must be named by this many candidates.
_VOTES = 2
# With a word probe, far more is rewritten, and new objects come in all along. One that the original
# did not have unflagged must be under this share of the threshold. It was chosen for SmolVLM-256M,
# on photographs that neither trained nor tested its probe.
_NEW_OBJECT_SHARE = 0.6
# What one nat of log-probability is worth, beside the probe's probabilities. Of two candidates that
# name the same objects, this chooses the more fluent.
_FLUENCY = 0.02


@dataclasses.dataclass(frozen=True, eq=False)
class _Prefix:
    """A response up to the end of one of its sentences."""

    generation: Generation
    is_whole: bool  # Whether the response ends there.


class Resampler:
    """Rewrites each flagged sentence of a finished response, from just before its flagged part.

    Of several sampled candidates, it keeps the one that the probe trusts most. Repairs of the same
    response by several scorers share the sentences that they write.
    """

    def __init__(self, job: "Job", original: Generation):
        self._job, self._original = job, original
        self._written: dict[tuple[object, ...], list[_Prefix]] = {}
        first_seed = CANDIDATES * original.sampling.seed + 1
        self._samplings = [
            Sampling(_TEMPERATURE, _TOP_P, first_seed + i) for i in range(CANDIDATES)
        ]

    def repair(self, scorer: Scorer, before: Detection) -> "Steps[Detection]":
        """Returns the verdict on the repaired response, given that on the original.

        A flagged unit is dropped if no candidate passes in its place.
        """
        current, verdict = _Prefix(self._original, is_whole=True), before
        named = set(map(_subject, before.spans))
        settled = 0  # The flags before this character have been dealt with.
        kept = 0  # The tokens up to the end of the last sentence that was rewritten.
        while True:
            generation = current.generation
            flagged = next((s for s in verdict.spans if s.flagged and s.start >= settled), None)
            if flagged:
                cut = removal(verdict.text, (flagged.start, flagged.end), _nouns(verdict))[0][0]
                position = max(self._tokens_before(generation, cut), kept)
                candidates = yield from self._next_sentence(generation, position, self._samplings)
                verdicts = yield from self._score(candidates, scorer, before)
                values = _values(candidates, verdicts, position, cut, named)
                if max(values) == -np.inf:
                    settled = flagged.end
                    continue
                best = int(np.argmax(values))
                generation, verdict = candidates[best].generation, verdicts[best]
                # Whether another sentence follows is not left to chance, unless none was drawn.
                current = _Prefix(generation, is_whole=len(generation.ids) <= position)
                settled, kept = len(verdict.text), len(generation.ids)
            elif current.is_whole:
                return dataclasses.replace(dropped(verdict), before=before)
            else:
                samplings = [self._original.sampling]
                (current,) = yield from self._next_sentence(
                    generation, len(generation.ids), samplings
                )
                (verdict,) = yield from self._score([current], scorer, before)

    def _score(
        self, prefixes: Sequence[_Prefix], scorer: Scorer, before: Detection
    ) -> "Steps[list[Detection]]":
        verdicts = yield from self._job.score([prefix.generation for prefix in prefixes], scorer)
        return [_wary_of_new_objects(verdict, before) for verdict in verdicts]

    def _next_sentence(
        self, generation: Generation, position: int, samplings: Sequence[Sampling]
    ) -> "Steps[list[_Prefix]]":
        """Continues the first `position` tokens to a sentence's end, once for each sampling."""
        key = (*generation.ids[:position], *samplings)
        if key not in self._written:
            branches = self._job.decoding.branch(generation, position, samplings)
            start = len(branches[0].text.rstrip())
            found: dict[Generation, _Prefix] = {}
            while len(found) < len(branches):
                yield []
                for branch in branches:
                    if branch not in found and (ended := self._cut_at_sentence(branch, start)):
                        found[branch] = ended
            self._written[key] = [found[branch] for branch in branches]
        return self._written[key]

    def _cut_at_sentence(self, generation: Generation, start: int) -> _Prefix | None:
        """Stops a generation that has finished a sentence after character `start`, or has ended."""
        text = generation.text
        sentences = find_sentences(text, finished=generation.done)
        end = next((end for _, end in sentences if end > start), None)
        if end is None or (generation.done and end == len(text.rstrip())):
            return _Prefix(generation, is_whole=True) if generation.done else None
        read = generation.trace()
        if len(read.text) < end:
            return None  # The model has yet to read the token that ends the sentence, as in ".\n".
        generation.stop()
        count = int(np.sum(read.offsets[:, 0] < end))
        ids, logprobs = generation.ids[:count], generation.logprobs[:count]
        readings = generation.readings[: count + 1]
        cut = dataclasses.replace(
            generation, ids=ids, logprobs=logprobs, readings=readings, truncated=False
        )
        return _Prefix(cut, is_whole=False)

    def _tokens_before(self, generation: Generation, character: int) -> int:
        starts, ends = generation.trace().offsets.T
        return int(np.sum((starts < character) & (ends <= character)))


def _wary_of_new_objects(verdict: Detection, before: Detection) -> Detection:
    if verdict.unit != WORD.name:
        return verdict
    trusted = {span.category for span in before.spans if not span.flagged} | {""}
    limit = _NEW_OBJECT_SHARE * verdict.threshold
    spans = [
        span
        if span.category in trusted
        else dataclasses.replace(span, flagged=span.probability > limit)
        for span in verdict.spans
    ]
    return dataclasses.replace(verdict, spans=spans)


def _values(
    candidates: Sequence[_Prefix],
    verdicts: Sequence[Detection],
    position: int,
    cut: int,
    named: set[str],
) -> list[float]:
    """How good each candidate is, or minus infinity for one that does not pass.

    Each new unit adds the margin by which it is under the threshold. So a candidate gains by saying
    more that the probe trusts, and one that says nothing does not win by default. A word that only
    chance brought up earns nothing, and costs its probability, so no invention can gain.

    Args:
      candidates: The continuations.
      verdicts: The verdict on each.
      position: The first token in which they may differ.
      cut: The first character in which they may differ.
      named: The subjects of the original response.
    """
    new = [[span for span in verdict.spans if span.end > cut] for verdict in verdicts]
    votes = collections.Counter(name for spans in new for name in set(map(_subject, spans)))

    def margin(span: ScoredSpan, verdict: Detection) -> float:
        is_supported = _subject(span) in named or votes[_subject(span)] >= _VOTES
        if span.flagged or (span.category and not is_supported):
            return -np.inf
        # Repeating a trusted object tells the reader nothing, unless other words say more of it.
        if span.category and any(
            s.category == span.category for s in verdict.spans if s.start < span.start
        ):
            return 0 if verdict.unit == WORD.name else -np.inf
        if span.repeated:
            return 0
        earns = is_supported or verdict.unit != WORD.name
        return earns * verdict.threshold - span.probability

    return [
        sum(margin(span, verdict) for span in spans)
        + _FLUENCY * sum(candidate.generation.logprobs[position:])
        if not verdict.truncated
        else -np.inf
        for candidate, verdict, spans in zip(candidates, verdicts, new, strict=True)
    ]


def _subject(span: ScoredSpan) -> str:
    return span.category or span.text.lower()
