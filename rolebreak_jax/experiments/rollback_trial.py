"""Measures whether guided decoding, which rolls back flagged mentions, improves captions.

One of two signals raises the flags: the probe or, as a baseline, the model's own probability.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rolebreak_jax import __version__, progress, storage
from rolebreak_jax.data.formats.evidence import Images, Passages
from rolebreak_jax.data.requests import Request
from rolebreak_jax.detection.batch import detect_all
from rolebreak_jax.detection.live import PLAUSIBILITY, runner_up_ratio
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.engine.turns import Trace
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.caption_scores import caption_scores, paired_change, tally
from rolebreak_jax.experiments.held_out import features_and_probe, held_out_captions
from rolebreak_jax.experiments.train import divide, scored_rows
from rolebreak_jax.extraction.features import Features
from rolebreak_jax.extraction.rows import Response
from rolebreak_jax.extraction.units import token_range
from rolebreak_jax.method import Probe
from rolebreak_jax.method.calibration import check_rate, false_alarm_cut
from rolebreak_jax.models.model import Model

FORMAT_VERSION = 1


class LogprobScorer(Scorer):
    """The baseline signal: one minus the probability that the model gave the whole mention."""

    def _probabilities(self, trace: Trace, tokens: range) -> tuple[float, float]:
        doubt = -float(np.expm1(trace.logprobs[tokens].sum(dtype=float)))
        return doubt, doubt


# CHAIR counts every mention in the caption as it was written, denials too.
_SCORERS: dict[str, Callable[..., Scorer]] = {
    "probe": functools.partial(Scorer, verbatim=True),
    "logprob": functools.partial(LogprobScorer, verbatim=True),
}


@dataclasses.dataclass(frozen=True, eq=False)
class _Caption:
    """A generated caption, without its large trace. Each array has one value for each mention."""

    stored: Response  # The feature store's record of this image, with its true objects.
    text: str
    categories: np.ndarray
    runner_up_ratios: np.ndarray  # At the first token: the second choice's chance over the first's.
    scores: dict[str, np.ndarray]  # Under the name of each signal.

    def tally(self, kept: np.ndarray | slice = slice(None)) -> np.ndarray:
        return tally(self.text, self.categories[kept].tolist(), self.stored.objects or [])


@dataclasses.dataclass(frozen=True, eq=False)
class _Captioner:
    model: Model
    probe: Probe
    evidence: Images | Passages
    options: dict[str, Any]  # For `detect_all`.

    def caption(self, title: str, stored: Sequence[Response], scorer: Scorer) -> list[_Caption]:
        """Captions these images again, rolling back the mentions that `scorer` flags."""
        requests = [
            Request(
                id=record.example_id,
                image_id=record.image_id,
                prompt=record.prompt,
                response=None,
                origin=record.image_id,
                evidence=functools.partial(self.evidence, record.image_id),
            )
            for record in stored
        ]
        results, captions = detect_all(self.model, scorer, requests, **self.options), []
        signals = {name: kind(self.model, self.probe) for name, kind in _SCORERS.items()}
        with progress.bar(title, len(requests), "captions") as advance:
            for record, (request, found) in zip(stored, results, strict=True):
                if isinstance(found, RoleBreakError):
                    raise RoleBreakError(f"{request.origin}: {found}") from found
                trace, spans = found.trace, found.spans
                starts = [token_range(trace.offsets, span.start, span.end)[0] for span in spans]
                scores = {
                    name: np.array([span.probability for span in signal.detection("", trace).spans])
                    for name, signal in signals.items()
                }
                categories = np.array([span.category for span in spans], str)
                ratios = np.array([runner_up_ratio(trace, start) for start in starts])
                captions.append(_Caption(record, found.text, categories, ratios, scores))
                advance(1)
        return captions

    def roll_back(
        self, greedy: Sequence[_Caption], signal: str, rate: float, threshold: float
    ) -> tuple[dict[str, Any], np.ndarray]:
        """The figures for one signal at one rate, and each caption's tally [images, 4, 2]."""
        flags = {caption: caption.scores[signal] > threshold for caption in greedy}
        # A caption changes only if a flagged mention has a plausible alternative. Skip the others.
        least_ratio = self.options["plausibility"]
        changing = [c for c in greedy if any(c.runner_up_ratios[flags[c]] >= least_ratio)]
        scorer = _SCORERS[signal](self.model, self.probe, threshold=threshold)
        title = f"Rollback by {signal} at {100 * rate:g}%"
        guided = self.caption(title, [caption.stored for caption in changing], scorer)
        replacements = dict(zip(changing, guided, strict=True))
        after = np.stack([replacements.get(caption, caption).tally() for caption in greedy])
        before = np.stack([caption.tally() for caption in greedy])
        struck_out = np.stack([caption.tally(~flags[caption]) for caption in greedy])
        faithful_flags = [flags[c][np.isin(c.categories, c.stored.objects or [])] for c in greedy]
        alarms = np.concatenate(faithful_flags)
        figures = {
            "false_alarm_rate": rate,
            "threshold": threshold,
            "measured_false_alarm_rate": float(alarms.mean()) if len(alarms) else None,
            **caption_scores(after),
            **paired_change(after, before),
            "struck_out": caption_scores(struck_out) | paired_change(struck_out, before),
            "captions": {caption.stored.image_id: caption.text for caption in guided},
        }
        return figures, after


def guide(
    open_model: Callable[[Probe], Model],
    workdir: storage.PathLike,
    evidence: Images | Passages,
    *,
    false_alarm_rates: Sequence[float],
    retries: int,
    plausibility: float = PLAUSIBILITY,
    batch_size: int | None = None,
    allow_partial: bool = False,
) -> dict[str, Any]:
    """Runs the trial on a workdir of captions, and writes the figures to its guided.json."""
    for rate in false_alarm_rates:
        check_rate(rate)
    if not (rates := sorted(set(false_alarm_rates))) or retries < 1:
        raise RoleBreakError("Guided decoding needs a false-alarm rate, and at least one retry.")
    features, probe = features_and_probe(workdir, allow_partial)
    assert probe.info is not None
    seed, limit = probe.info.training["seed"], features.manifest.settings["max_new_tokens"]
    thresholds, held_out = (
        _thresholds(features, probe, seed, rates),
        held_out_captions(features, seed),
    )
    for record in held_out:
        evidence(record.image_id)  # Reports a missing image before the slow loading of the model.

    model = open_model(probe)
    options = {"retries": retries, "plausibility": plausibility, "max_new_tokens": limit}
    captioner = _Captioner(model, probe, evidence, options | {"batch_size": batch_size})
    never_flags = _SCORERS["probe"](model, probe, threshold=1)
    greedy = captioner.caption("Greedy", held_out, never_flags)
    curves: dict[str, list[dict[str, Any]]] = {signal: [] for signal in _SCORERS}
    for rate in rates:
        tallies = {}
        for signal, curve in curves.items():
            threshold = thresholds[signal][rate]
            figures, tallies[signal] = captioner.roll_back(greedy, signal, rate, threshold)
            curve.append(figures)
        curves["probe"][-1]["against_logprob"] = paired_change(tallies["probe"], tallies["logprob"])

    results = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "model": model.identity,
        "method": probe.info.training["method"],
        "settings": options | {"seed": seed, "dtype": model.dtype},
        "images": len(held_out),
        "greedy": caption_scores(np.stack([caption.tally() for caption in greedy]))
        | {"captions": {caption.stored.image_id: caption.text for caption in greedy}},
        "rollback": curves,
    }
    storage.write_json(storage.as_path(workdir) / "guided.json", results)
    return results


def _thresholds(
    features: Features, probe: Probe, seed: int, rates: Sequence[float]
) -> dict[str, dict[float, float]]:
    """For each signal and rate, the score that so many faithful calibration mentions exceed."""
    rows = divide(features, seed).calibration & (features.labels == 0)
    if not probe.calibration:
        raise RoleBreakError(
            "The probe had no faithful mentions to calibrate on, so no threshold can be set. "
            "Extract more images."
        )
    scores = {
        "probe": probe.calibration.probability(scored_rows(probe, features).logits[rows]),
        "logprob": -np.expm1(np.minimum(features.span_logprobs[rows], 0).astype(float)),
    }
    return {name: {r: false_alarm_cut(scores[name], r) for r in rates} for name in _SCORERS}
