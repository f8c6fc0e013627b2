"""Applies a probe to the units of a traced response."""

import dataclasses

import numpy as np
from scipy.special import expit

from rolebreak_jax.data.benchmarks.chair import Lexicon
from rolebreak_jax.data.benchmarks.questions import with_instruction
from rolebreak_jax.detection.segments import UNIT_OF_PROBE, Segment, find_segments
from rolebreak_jax.engine.turns import Trace
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction.units import at_unit, token_range
from rolebreak_jax.method import Probe, check_compatible
from rolebreak_jax.method.probe import Explanation, explain, logits
from rolebreak_jax.models.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScoredSpan:
    """Characters `start:end` of a response, and the probability that they are hallucinated."""

    start: int
    end: int
    text: str
    probability: float  # Calibrated, if the detection is.
    raw_probability: float  # As `predict` gives it.
    flagged: bool
    category: str = ""  # For an object mention.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Detection:
    prompt: str  # As the model saw it.
    text: str
    unit: str
    threshold: float
    calibrated: bool
    spans: list[ScoredSpan]
    trace: Trace = dataclasses.field(repr=False, compare=False)

    def to_json(self) -> dict[str, object]:
        names = ("prompt", "text", "unit", "threshold", "calibrated")
        fields = {name: getattr(self, name) for name in names}
        return fields | {"spans": [dataclasses.asdict(span) for span in self.spans]}


class Scorer:
    """A probe, checked against a model, with the kind of unit that it is to score."""

    def __init__(
        self,
        model: Model,
        probe: Probe,
        unit: str | None = None,
        threshold: float | None = None,
        raw: bool = False,
    ):
        check_compatible(probe, model.identity, model.prompt_identity)
        info, units = probe.info, tuple(UNIT_OF_PROBE.values())
        if unit is None and info is None:
            raise RoleBreakError(
                f"This probe does not record what it was trained on. Give a unit: one of {units}."
            )
        self.probe, self.unit = probe, unit or UNIT_OF_PROBE[info.unit if info else ""]
        if self.unit not in units:
            raise RoleBreakError(f"unit is one of {units}, not {unit!r}.")
        # A calibration holds only for the kind of unit that it was made on.
        foreign = info is not None and self.unit != UNIT_OF_PROBE[info.unit]
        self._calibration = None if raw or foreign else probe.calibration
        usual = probe.threshold if self._calibration else 0.5
        self.threshold = usual if threshold is None else threshold
        if not 0 <= self.threshold <= 1:
            raise RoleBreakError(f"threshold is a probability, from 0 to 1, not {threshold}.")
        self._lexicon = Lexicon(info.synonyms if info else None)
        self._scored_token = info.scored_token if info else "last"
        extraction = info.training.get("extraction", {}) if info else {}
        self._instruction = extraction.get("answer_instruction", "")

    def prompt(self, question: str) -> str:
        """A yes/no question gets the instruction that the probe's own questions had."""
        return with_instruction(question, self._instruction if self.unit == "answer" else "")

    def segments(self, text: str, *, finished: bool) -> list[Segment]:
        return find_segments(text, self.unit, self._lexicon, finished=finished)

    def score(self, trace: Trace, segment: Segment) -> ScoredSpan:
        tokens = token_range(trace.offsets, segment.start, segment.end)
        probability, raw_probability = self._probabilities(trace, tokens)
        return ScoredSpan(
            start=segment.start,
            end=segment.end,
            text=trace.text[segment.start : segment.end],
            probability=probability,
            raw_probability=raw_probability,
            flagged=probability > self.threshold,
            category=segment.category,
        )

    def detection(self, prompt: str, trace: Trace) -> Detection:
        return Detection(
            prompt=prompt,
            text=trace.text,
            unit=self.unit,
            threshold=self.threshold,
            calibrated=bool(self._calibration and self._calibration.rescales),
            spans=[self.score(trace, part) for part in self.segments(trace.text, finished=True)],
            trace=trace,
        )

    def explain(self, trace: Trace, span: ScoredSpan) -> Explanation:
        tokens = token_range(trace.offsets, span.start, span.end)
        return explain(self.probe, *self._inputs(trace, tokens))

    def _inputs(self, trace: Trace, tokens: range) -> tuple[np.ndarray, np.ndarray]:
        """A unit's allocations and token statistics, as a feature store would hold them."""
        allocations, logprob, entropy = (
            at_unit(values, tokens, self._scored_token)
            for values in (trace.allocations, trace.logprobs, trace.entropies)
        )
        position = tokens[0 if self._scored_token == "first" else -1]
        return allocations, np.array([logprob, entropy, position], np.float32)

    def _probabilities(self, trace: Trace, tokens: range) -> tuple[float, float]:
        """The one that meets the threshold, and the raw one."""
        logit = float(logits(self.probe, *self._inputs(trace, tokens)))
        raw = float(expit(logit))
        return float(self._calibration.probability(logit)) if self._calibration else raw, raw
