"""Rewrites each flagged sentence, from just before its flagged part, as the probe trusts most.

The constants were chosen for the `builtin` model, on other photographs than docs/repair.md reports.
"""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from rolebreak_jax.data.sentences import find_sentences
from rolebreak_jax.detection.dropping import removal
from rolebreak_jax.detection.reading import judge
from rolebreak_jax.detection.results import Detection, ScoredSpan
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.detection.writer import Plan, Writer
from rolebreak_jax.engine.drafts import Draft
from rolebreak_jax.engine.sampling import Sampling

CANDIDATES = 8
_TEMPERATURE, _TOP_P = 1.0, 0.9
# A probe is too trusting of an object that chance alone brought up. So an object that the original
# did not name must be named by this many candidates.
_VOTES = 2
# What one nat of log-probability is worth, beside the probe's probabilities. Of two candidates that
# name the same objects, this chooses the more fluent.
_FLUENCY = 0.02


@dataclasses.dataclass(frozen=True, eq=False)
class _Beginning:
    """A response up to the end of one of its sentences."""

    draft: Draft
    is_whole: bool  # Whether the response ends there.


class Resampler:
    """Repairs one finished draft. Repairs by several scorers share the sentences they write."""

    def __init__(self, writer: Writer, original: Draft):
        self._writer, self._original = writer, original
        self._written: dict[tuple[object, ...], list[_Beginning]] = {}
        first_seed = CANDIDATES * original.sampling.seed + 1
        self._samplings = [
            Sampling(_TEMPERATURE, _TOP_P, first_seed + i) for i in range(CANDIDATES)
        ]

    def rewrite(self, scorer: Scorer, before: Detection) -> Plan[Detection]:
        """Returns the verdict on the rewritten response, given that on the original.

        A flagged unit stays if no candidate passes in its place. It is for the caller to drop.
        """
        current, verdict = _Beginning(self._original, is_whole=True), before
        named = {span.category for span in before.spans}
        settled = 0  # The flags before this character have been dealt with.
        kept = 0  # The tokens up to the end of the last sentence that was rewritten.
        while True:
            draft = current.draft
            flagged = next((s for s in verdict.spans if s.flagged and s.start >= settled), None)
            if flagged:
                units = [(span.start, span.end) for span in verdict.spans]
                cut = removal(verdict.text, (flagged.start, flagged.end), units)[0][0]
                position = max(self._tokens_before(draft, cut), kept)
                candidates = yield from self._next_sentence(draft, position, self._samplings)
                verdicts = self._judge(scorer, candidates)
                values = _values(candidates, verdicts, position, cut, named)
                if max(values) == -np.inf:
                    settled = flagged.end
                    continue
                best = int(np.argmax(values))
                draft, verdict = candidates[best].draft, verdicts[best]
                # Whether another sentence follows is not left to chance, unless none was drawn.
                current = _Beginning(draft, is_whole=len(draft.ids) <= position)
                settled, kept = len(verdict.text), len(draft.ids)
            elif current.is_whole:
                return verdict
            else:
                samplings = [self._original.sampling]
                (current,) = yield from self._next_sentence(draft, len(draft.ids), samplings)
                (verdict,) = self._judge(scorer, [current])

    def _next_sentence(
        self, draft: Draft, position: int, samplings: Sequence[Sampling]
    ) -> Plan[list[_Beginning]]:
        """Continues a draft's first `position` tokens to a sentence's end, in each sampling."""
        key = (*draft.ids[:position], *samplings)
        if key not in self._written:
            branches = self._writer.decoding.branch(draft, position, samplings)
            start = len(self._writer.text(branches[0]).rstrip())
            found: dict[Draft, _Beginning] = {}
            while len(found) < len(branches):
                yield
                for branch in branches:
                    if branch not in found and (ended := self._cut_at_sentence(branch, start)):
                        found[branch] = ended
            self._written[key] = [found[branch] for branch in branches]
        return self._written[key]

    def _cut_at_sentence(self, draft: Draft, start: int) -> _Beginning | None:
        """Stops a draft that has finished a sentence after character `start`, or has ended."""
        text = self._writer.text(draft)
        sentences = find_sentences(text, finished=draft.done)
        end = next((end for _, end in sentences if end > start), None)
        if end is None or (draft.done and end == len(text.rstrip())):
            return _Beginning(draft, is_whole=True) if draft.done else None
        self._writer.decoding.stop(draft)
        count = int(np.sum(self._writer.decoding.trace(draft).offsets[:, 0] < end))
        ids, logprobs, steps = draft.ids[:count], draft.logprobs[:count], draft.steps[: count + 1]
        cut = dataclasses.replace(draft, ids=ids, logprobs=logprobs, steps=steps, truncated=False)
        return _Beginning(cut, is_whole=False)

    def _tokens_before(self, draft: Draft, character: int) -> int:
        starts, ends = self._writer.decoding.trace(draft).offsets.T
        return int(np.sum((starts < character) & (ends <= character)))

    def _judge(self, scorer: Scorer, beginnings: Sequence[_Beginning]) -> list[Detection]:
        replies = [self._writer.reply(scorer, beginning.draft) for beginning in beginnings]
        return judge(self._writer.model, scorer, replies)


def _values(
    candidates: Sequence[_Beginning],
    verdicts: Sequence[Detection],
    position: int,
    cut: int,
    named: set[str],
) -> list[float]:
    """How good each candidate is, or minus infinity for one that does not pass.

    Each new unit adds the margin by which it is under the threshold. So a candidate gains by saying
    more that the probe trusts, and one that says nothing does not win by default.

    Args:
      candidates: The continuations.
      verdicts: The verdict on each.
      position: The first token in which they may differ.
      cut: The first character in which they may differ.
      named: The categories that the original response names.
    """
    new = [[span for span in verdict.spans if span.end > cut] for verdict in verdicts]
    votes = collections.Counter(name for spans in new for name in {s.category for s in spans})

    def passes(span: ScoredSpan, verdict: Detection) -> bool:
        earlier = {other.category for other in verdict.spans if other.start < span.start}
        is_supported = span.category in named or votes[span.category] >= _VOTES
        # Repeating a trusted object tells the reader nothing. Sentences have no category.
        return not span.flagged and is_supported and span.category not in earlier - {""}

    return [
        sum(verdict.threshold - span.probability for span in spans)
        + _FLUENCY * sum(candidate.draft.logprobs[position:])
        if not verdict.truncated and all(passes(span, verdict) for span in spans)
        else -np.inf
        for candidate, verdict, spans in zip(candidates, verdicts, new, strict=True)
    ]
