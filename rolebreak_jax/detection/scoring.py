"""Applies a probe to the units of a traced response."""

import numpy as np
from scipy.special import expit

from rolebreak_jax.data.benchmarks.example import model_labelled_note
from rolebreak_jax.detection.own_form import OwnForm, Wording
from rolebreak_jax.detection.results import Denial, Detection, ScoredSpan
from rolebreak_jax.detection.segments import UNIT_OF_PROBE, Segment
from rolebreak_jax.engine.turns import Trace
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction.units import at_unit, token_range
from rolebreak_jax.method import Probe, check_compatible
from rolebreak_jax.method.familiarity import is_unfamiliar
from rolebreak_jax.method.probe import Explanation, explain, logits
from rolebreak_jax.models.model import Model

# An ordinary long caption seldom names one object this often.
_MENTIONS_OF_A_LOOP = 25


class Scorer:
    """A probe that has been checked against a model, and the rule by which it flags.

    Args:
      model: The model that the probe was trained for.
      probe: The probe.
      unit: "answer", "mention" or "sentence". By default, what the probe was trained on.
      threshold: A span is flagged above this probability. By default, the probe's own.
      raw: Gives the paper's uncalibrated probability, with a default threshold of 0.5.
      verbatim: Scores as the feature store does, with no rewording and with denials counted as
        mentions. CHAIR's figures need this.

    Attributes:
      form: Puts prompts and responses into the form that the probe was trained on.
    """

    def __init__(
        self,
        model: Model,
        probe: Probe,
        unit: str | None = None,
        threshold: float | None = None,
        raw: bool = False,
        verbatim: bool = False,
    ):
        check_compatible(probe, model.record, model.prompt_identity)
        if probe.plus and not model.family.decoder_config.has_head:
            raise RoleBreakError(
                "A plus probe reads the output layer. Load the model without `layers`."
            )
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
        self._calibrated = bool(self._calibration and self._calibration.rescales)
        usual = probe.threshold if self._calibration else 0.5
        self.threshold = usual if threshold is None else threshold
        if not 0 <= self.threshold <= 1:
            raise RoleBreakError(f"threshold is a probability, from 0 to 1, not {threshold}.")
        self.form = OwnForm(info, self.unit, model.family.prompt_format.describe(), verbatim)
        self._scored_token = info.scored_token if info else "last"
        self._never_saw_loops = bool(info and "tuning" in info.training)
        labelled = model_labelled_note(info.training.get("extraction", {})) if info else ""
        self._notice = f"{model.family.notice} {labelled}".strip()

    def score(self, trace: Trace, segment: Segment) -> ScoredSpan:
        """One unit's verdict. The segment's offsets are in `trace.text`."""
        tokens = token_range(trace.offsets, segment.start, segment.end)
        probability, raw_probability = self._probabilities(trace, tokens)
        in_a_loop = self._never_saw_loops and segment.repeats >= _MENTIONS_OF_A_LOOP
        unfamiliar = in_a_loop or self._is_unfamiliar(trace, tokens)
        return ScoredSpan(
            start=segment.start,
            end=segment.end,
            text=trace.text[segment.start : segment.end],
            probability=probability,
            raw_probability=raw_probability,
            flagged=probability > self.threshold,
            category=segment.category,
            calibrated=self._calibrated and not unfamiliar,
            unfamiliar=unfamiliar,
        )

    def detection(
        self,
        prompt: str,
        trace: Trace,
        wording: Wording | None = None,
        *,
        generated: bool = False,
        truncated: bool = False,
    ) -> Detection:
        """The verdict on a whole response.

        Args:
          prompt: The prompt as the model saw it.
          trace: The tokens that the model read, with their offsets in the user's text.
          wording: The response's units. By default, they are found in the trace's text.
          generated: Whether the model wrote the response in this run.
          truncated: Whether the token limit ended it.
        """
        wording = wording or self.form.written(trace.text, prompt)
        return Detection(
            prompt=prompt,
            text=trace.text,
            unit=self.unit,
            threshold=self.threshold,
            calibrated=self._calibrated,
            spans=[self.score(trace, part) for part in wording.segments if not part.denied],
            trace=trace,
            generated=generated,
            truncated=truncated,
            unscored=wording.unscored,
            denied=[_denial(trace.text, part) for part in wording.segments if part.denied],
            notice=self._notice,
        )

    def explain(self, trace: Trace, span: ScoredSpan) -> Explanation:
        """Splits a span's raw logit by head and balance."""
        tokens = token_range(trace.offsets, span.start, span.end)
        return explain(self.probe, *self._inputs(trace, tokens))

    def _inputs(self, trace: Trace, tokens: range) -> tuple[np.ndarray, np.ndarray]:
        """A unit's allocations [L, H, 4] and statistics [3], as a feature store would hold them."""
        allocations, logprob, entropy = (
            at_unit(values, tokens, self._scored_token)
            for values in (trace.allocations, trace.logprobs, trace.entropies)
        )
        position = tokens[0 if self._scored_token == "first" else -1]
        layers = len(self.probe.weights)  # The probe may read only the model's first layers.
        return allocations[:layers], np.array([logprob, entropy, position], np.float32)

    def _is_unfamiliar(self, trace: Trace, tokens: range) -> bool | None:
        """None for a probe that does not record where its training rows lay."""
        if self.probe.familiar is None:
            return None
        residuals = explain(self.probe, *self._inputs(trace, tokens)).residuals
        return bool(is_unfamiliar(self.probe.familiar, residuals))

    def _probabilities(self, trace: Trace, tokens: range) -> tuple[float, float]:
        """The probability that is compared with the threshold, and the raw one."""
        logit = float(logits(self.probe, *self._inputs(trace, tokens)))
        raw = float(expit(logit))
        return float(self._calibration.probability(logit)) if self._calibration else raw, raw


def _denial(text: str, mention: Segment) -> Denial:
    start, end = mention.start, mention.end
    return Denial(start=start, end=end, text=text[start:end], category=mention.category)
