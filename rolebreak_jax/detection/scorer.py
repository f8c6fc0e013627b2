"""Turns the allocations at a response's units into probabilities and flags.

A `Scorer` needs only a probe and a `Trace`. It runs no model, and imports none.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from scipy.special import expit

from rolebreak_jax.data.benchmarks.example import UNLABELLED, model_labelled_note
from rolebreak_jax.detection.normaliser import Normalised, Normaliser
from rolebreak_jax.detection.results import Denial, Detection, ScoredSpan
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.claim_kinds import coverage_note
from rolebreak_jax.method.out_of_distribution import is_unfamiliar
from rolebreak_jax.method.probe import Explanation, Probe, explain
from rolebreak_jax.method.record import check_compatible, read_record
from rolebreak_jax.padding import pad_to
from rolebreak_jax.traces import Trace, at_unit, token_range
from rolebreak_jax.units import UNITS, Span, stored_unit, unit_named

if TYPE_CHECKING:
    from rolebreak_jax.models.model import Model

# Units are scored this many at a time. With one shape, nothing is compiled again, and a unit has
# the same score alone as among others.
_BLOCK = 16
_SHORT_ANSWER = 3  # The most words in one.


class Scorer:
    """A probe, and the rule by which it flags.

    Args:
      probe: The probe.
      unit: The name of the unit to score. By default, the one that the probe was trained on.
      threshold: A span is flagged above this probability. By default, the probe's own.
      raw: Gives the paper's uncalibrated probability, with a default threshold of 0.5.
      verbatim: Scores as the feature store does, with no normalising and with denials counted as
        mentions. CHAIR's figures need this.
      prompt_format: The description of the model's prompt format.
      notice: A line about the model, to be shown with its results.
    """

    def __init__(
        self,
        probe: Probe,
        *,
        unit: str | None = None,
        threshold: float | None = None,
        raw: bool = False,
        verbatim: bool = False,
        prompt_format: str = "",
        notice: str = "",
    ):
        self.probe, self.record = probe, read_record(probe.info)
        trained_on = stored_unit(self.record.unit) if self.record.unit else None
        if not (chosen := unit_named(unit) if unit else trained_on):
            raise RoleBreakError(
                "This probe does not record what it was trained on. Give a unit: one of "
                f"{tuple(each.name for each in UNITS)}."
            )
        self.unit = chosen
        # A calibration holds only for the kind of unit that it was made on.
        self._calibration = probe.calibration if trained_on in (None, chosen) and not raw else None
        self._calibrated = bool(self._calibration and self._calibration.rescales)
        usual = probe.threshold if self._calibration else 0.5
        self.threshold = usual if threshold is None else threshold
        if not 0 <= self.threshold <= 1:
            raise RoleBreakError(f"threshold is a probability, from 0 to 1, not {threshold}.")
        # With the probe and the model, these decide every score. A resumed batch compares them.
        self.settings = chosen.name, self.threshold, raw, verbatim
        self.normaliser = Normaliser(self.record, chosen, prompt_format, verbatim)
        self._keeps_verdicts = not (raw or verbatim)
        kinds = self.record.kinds if chosen is trained_on else None
        self._is_for_captions = any(kind.benchmark in (UNLABELLED, "coco") for kind in kinds or ())
        coverage = "" if kinds is None else coverage_note(kinds)
        notes = (
            self.record.origin,
            notice,
            coverage,
            model_labelled_note(self.record.model_labelled),
        )
        self._notice = " ".join(filter(None, notes))

    @classmethod
    def for_model(cls, model: "Model", probe: Probe, **rule: Any) -> Self:
        """A scorer for the traces of this model. It refuses a probe that was made for another."""
        check_compatible(probe, model.record, model.prompt_identity)
        family = model.family
        if probe.plus and not family.decoder_config.has_head:
            raise RoleBreakError(
                "A plus probe reads the output layer. Load the model without `layers`."
            )
        described = family.prompt_format.describe()
        return cls(probe, prompt_format=described, notice=family.notice, **rule)

    def uncalibrated(self, why: str) -> Self:
        """This scorer, for an input on which its calibration does not hold. The scores stay."""
        other = copy.copy(self)
        other._calibrated = False
        other._notice = f"Not calibrated, because {why}. {self._notice}".strip()
        return other if self._calibrated else self

    def for_prompt(self, question: str, *, is_single_turn: bool) -> Self:
        """This scorer, for a question that the model gets just as the user wrote it."""
        if not is_single_turn:
            return self.uncalibrated("the probe learnt from single questions about one image")
        if self.unit.is_short_answer and (usual := self.normaliser.prompt(question)) != question:
            return self.uncalibrated(f"the probe learnt from questions in the form {usual!r}")
        return self

    def for_response(self, text: str, truncated: bool) -> Self:
        """This scorer, for a whole response. It is unchanged unless that is a short answer."""
        if (
            self._is_for_captions
            and not truncated
            and len(text.split(maxsplit=_SHORT_ANSWER)) <= _SHORT_ANSWER
        ):
            return self.uncalibrated("short answers are wrong far more often than captions' words")
        return self

    def score(
        self, trace: Trace, spans: Sequence[Span], earlier: dict[str, ScoredSpan] | None = None
    ) -> list[ScoredSpan]:
        """The verdicts on some units of a response.

        Args:
          trace: The response's trace.
          spans: The units in order, with their offsets in `trace.text`.
          earlier: If a response is scored in parts, the first verdict on each claim so far. This
            call adds to it.
        """
        earlier, scored = {} if earlier is None else earlier, []
        places = [token_range(trace.offsets, span.start, span.end) for span in spans]
        for span, tokens, (logit, unfamiliar) in zip(
            spans, places, self._read(trace, places), strict=True
        ):
            probability, raw_probability = self._probabilities(trace, tokens, logit)
            claim = self.unit.claim(trace.text, span)
            if first := earlier.get(claim) if self._keeps_verdicts else None:
                probability, unfamiliar = first.probability, first.unfamiliar
            verdict = ScoredSpan(
                start=span.start,
                end=span.end,
                text=trace.text[span.start : span.end],
                probability=probability,
                raw_probability=raw_probability,
                flagged=probability > self.threshold,
                category=span.category,
                calibrated=self._calibrated and not unfamiliar,
                unfamiliar=unfamiliar,
                repeated=first is not None,
            )
            scored.append(verdict)
            earlier.setdefault(claim, verdict)
        return scored

    def detection(
        self,
        prompt: str,
        trace: Trace,
        normalised: Normalised | None = None,
        *,
        generated: bool = False,
        truncated: bool = False,
    ) -> Detection:
        """The verdict on a whole response.

        Args:
          prompt: The prompt as the model saw it.
          trace: The tokens that the model read, with their offsets in the user's text.
          normalised: The response's units. By default, they are found in the trace's text.
          generated: Whether the model wrote the response in this run.
          truncated: Whether the token limit ended it.
        """
        normalised = normalised or self.normaliser.written(trace.text, prompt)
        if (scorer := self.for_response(trace.text, truncated)) is not self:
            return scorer.detection(prompt, trace, normalised, generated=generated)
        return Detection(
            prompt=prompt,
            text=trace.text,
            unit=self.unit.name,
            threshold=self.threshold,
            calibrated=self._calibrated,
            spans=self.score(trace, [part for part in normalised.spans if not part.denied]),
            trace=trace,
            generated=generated,
            truncated=truncated,
            unscored=normalised.unscored,
            denied=[_denial(trace.text, part) for part in normalised.spans if part.denied],
            notice=self._notice,
        )

    def explain(self, trace: Trace, span: ScoredSpan) -> Explanation:
        """Splits a span's raw logit by head and balance."""
        tokens = token_range(trace.offsets, span.start, span.end)
        return explain(self.probe, *self._inputs(trace, tokens))

    def _inputs(self, trace: Trace, tokens: range) -> tuple[np.ndarray, np.ndarray]:
        """A unit's allocations [L, H, 4] and statistics [3], as a feature store would hold them."""
        allocations, logprob, entropy = (
            at_unit(values, tokens, self.record.scored_token)
            for values in (trace.allocations, trace.logprobs, trace.entropies)
        )
        position = tokens[0 if self.record.scored_token == "first" else -1]
        layers = len(self.probe.weights)  # The probe may read only the model's first layers.
        return allocations[:layers], np.array([logprob, entropy, position], np.float32)

    def _read(self, trace: Trace, places: Sequence[range]) -> Iterator[tuple[float, bool | None]]:
        """Yields each unit's logit, and whether it is unfamiliar if the probe can tell."""
        for start in range(0, len(places), _BLOCK):
            inputs = [self._inputs(trace, tokens) for tokens in places[start : start + _BLOCK]]
            block = (pad_to(np.stack(part), [_BLOCK]) for part in zip(*inputs, strict=True))
            logits, unfamiliar = jax.device_get(_read_block(self.probe, *block))
            for row in range(len(inputs)):
                yield float(logits[row]), None if unfamiliar is None else bool(unfamiliar[row])

    def _probabilities(self, trace: Trace, tokens: range, logit: float) -> tuple[float, float]:
        """The probability that is compared with the threshold, and the raw one."""
        raw = float(expit(logit))
        return float(self._calibration.probability(logit)) if self._calibration else raw, raw


@jax.jit
def _read_block(
    probe: Probe, allocations: jax.Array, statistics: jax.Array
) -> tuple[jax.Array, jax.Array | None]:
    """Each row's logit, and whether it is unfamiliar if the probe can tell."""
    terms = explain(probe, allocations, statistics)
    return terms.logit, is_unfamiliar(probe.familiar, terms.residuals) if probe.familiar else None


def _denial(text: str, mention: Span) -> Denial:
    start, end = mention.start, mention.end
    return Denial(start=start, end=end, text=text[start:end], category=mention.category)
