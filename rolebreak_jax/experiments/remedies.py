"""Captions images, and tries every remedy on each caption while its image is still in the cache."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from rolebreak_jax.data.formats.evidence import Images, Passages
from rolebreak_jax.detection.live import Watch
from rolebreak_jax.detection.options import Options
from rolebreak_jax.detection.reading import judge
from rolebreak_jax.detection.repair import dropped, resampled
from rolebreak_jax.detection.resampling import CANDIDATES, Resampler
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.detection.writer import Plan, Writer, until_done
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.drafts import Draft
from rolebreak_jax.extraction.rows import Response
from rolebreak_jax.method import Probe
from rolebreak_jax.models.model import Model


class LogprobScorer(Scorer):
    """The control's signal: one minus the probability that the model gave the whole mention."""

    def _probabilities(self, trace: turns.Trace, tokens: range) -> tuple[float, float]:
        doubt = -float(np.expm1(trace.logprobs[tokens].sum(dtype=float)))
        return doubt, doubt


SIGNALS = {"probe": Scorer, "logprob": LogprobScorer}
REMEDIES = ("resample", "drop", "rollback")
Rule = tuple[str, float]  # A signal, and the threshold above which it flags.


@dataclasses.dataclass(frozen=True)
class Outcome:
    """One image's caption of M mentions, and what each remedy made of it."""

    text: str
    categories: np.ndarray  # [M]
    scores: dict[str, np.ndarray]  # [M], under the name of each signal.
    remedied: dict[tuple[str, str, float], str]  # The text, by remedy, signal and threshold.


def try_remedies(
    model: Model,
    probe: Probe,
    evidence: Images | Passages,
    records: Sequence[Response],
    rules: Sequence[Rule],
    options: Options,
    batch_size: int | None,
    advance: Callable[[float], None],
) -> list[Outcome]:
    """Each record's outcome, in order. `advance` is called as each image is finished."""
    # CHAIR counts every mention in the caption as it was written, denials too.
    scorers = {
        (signal, threshold): SIGNALS[signal](model, probe, threshold=threshold, verbatim=True)
        for signal, threshold in rules
    }
    images = [turns.prepare_evidence(model.family, evidence(each.image_id)) for each in records]
    requests = [
        (image, turns.ask(model.family, image, record.prompt))
        for image, record in zip(images, records, strict=True)
    ]
    writer = Writer(model, requests, options, batch_size, CANDIDATES)

    def plan(draft: Draft) -> Plan[Outcome]:
        yield from until_done(draft)
        resampler, scores = Resampler(writer, draft), {}
        remedied: dict[tuple[str, str, float], str] = {}
        for (signal, threshold), scorer in scorers.items():
            (before,) = judge(model, scorer, [writer.reply(scorer, draft)])
            scores[signal] = np.array([span.probability for span in before.spans])
            rolled_back = yield from Watch(writer, scorer, draft).finish()
            rewritten = yield from resampled(resampler, scorer, before)
            texts = rewritten.text, dropped(before).text, writer.decoding.trace(rolled_back).text
            remedied |= {(r, signal, threshold): t for r, t in zip(REMEDIES, texts, strict=True)}
        advance(1)
        categories = np.array([span.category for span in before.spans], str)
        return Outcome(before.text, categories, scores, remedied)

    return writer.run(plan)
