"""Measures how far each remedy for a flagged mention improves captions, beside two controls.

Each remedy runs at several thresholds, with its flags raised by the probe or, as a control, by the
model's own probability. The other control uses no signal, and just ends each caption early.
"""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from rolebreak_jax import __version__, progress, storage
from rolebreak_jax.data.formats.evidence import Images, Passages
from rolebreak_jax.detection.job import Job, Steps
from rolebreak_jax.detection.repair import Resampler, dropped
from rolebreak_jax.detection.requests import CANDIDATES, PLAUSIBILITY, Options, Request
from rolebreak_jax.detection.scheduler import Scheduler
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.caption_trial import (
    CaptionTrial,
    caption_scores,
    compared,
    features_and_probe,
    gap_at_equal_recall,
    held_out_captions,
    paired_change,
    was_trained_on,
)
from rolebreak_jax.experiments.splits import SEEDS
from rolebreak_jax.experiments.train import divide, scored_rows
from rolebreak_jax.method import Probe
from rolebreak_jax.method.calibration import check_rate, false_alarm_cut
from rolebreak_jax.models.model import Model
from rolebreak_jax.store.features import Features
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.traces import Trace
from rolebreak_jax.units import MENTION


class LogprobScorer(Scorer):
    """The control's signal: one minus the probability that the model gave the whole mention."""

    def _probabilities(self, trace: Trace, tokens: range, logit: float) -> tuple[float, float]:
        doubt = -float(np.expm1(trace.logprobs[tokens].sum(dtype=float)))
        return doubt, doubt


FORMAT_VERSION = 1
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
    trial: CaptionTrial,
    rules: Sequence[Rule],
    options: Options,
    batch_size: int | None,
) -> list[Outcome]:
    """Captions each image, and tries every remedy while its prompt is still in the cache."""
    # CHAIR counts every mention in the caption as it was written, denials too.
    scorers = {
        (signal, level): SIGNALS[signal].for_model(model, probe, threshold=level, verbatim=True)
        for signal, level in rules
    }

    def steps(job: Job) -> Steps[Outcome]:
        generation = job.generate(CANDIDATES)
        while not generation.done:
            yield []
        resampler, scores = Resampler(job, generation), {}
        remedied: dict[tuple[str, str, float], str] = {}
        for (signal, threshold), scorer in scorers.items():
            (before,) = yield from job.score([generation], scorer)
            scores[signal] = np.array([span.probability for span in before.spans])
            rolled_back = yield from job.follow(generation, scorer)
            rewritten = yield from resampler.repair(scorer, before)
            texts = rewritten.text, dropped(before).text, rolled_back.text
            remedied |= {(r, signal, threshold): t for r, t in zip(REMEDIES, texts, strict=True)}
        categories = np.array([span.category for span in before.spans], str)
        return Outcome(before.text, categories, scores, remedied)

    scheduler, waiting = Scheduler(model, batch_size), trial.conversations(model)
    places: dict[Job, int] = {}
    outcomes: dict[int, Outcome] = {}
    with progress.bar("Trying the remedies", len(trial.records), "images") as advance:
        while len(outcomes) < len(trial.records):
            while scheduler.wants_more and (asked := next(waiting, None)):
                request = Request(conversation=asked, scorer=scorers[rules[0]], options=options)
                places[scheduler.submit(request, steps)] = len(places) + len(outcomes)
            for job in scheduler.step():
                outcomes[places.pop(job)] = job.result()
                advance(1)
    return [outcomes[place] for place in range(len(outcomes))]


def guide(
    open_model: Callable[[Probe], Model],
    workdir: storage.PathLike,
    evidence: Images | Passages,
    *,
    false_alarm_rates: Sequence[float],
    retries: int,
    plausibility: float = PLAUSIBILITY,
    probe: Probe | None = None,
    limit: int | None = None,
    batch_size: int | None = None,
    allow_partial: bool = False,
) -> dict[str, Any]:
    """Runs the trial on a workdir of captions, and writes the figures to its guided.json.

    A `probe` that was trained elsewhere is measured on every image but those that set the
    thresholds, and the workdir's own on its test images. `limit` takes only the first of them.
    """
    for rate in false_alarm_rates:
        check_rate(rate)
    if not (rates := sorted(set(false_alarm_rates))) or retries < 1:
        raise RoleBreakError("Guided decoding needs a false-alarm rate, and at least one retry.")
    if limit is not None and limit < 1:
        raise RoleBreakError(f"limit must be at least 1, not {limit}.")
    features, probe = features_and_probe(workdir, allow_partial, probe)
    if not probe.info or probe.info.unit != MENTION.stored_name:
        raise RoleBreakError("guide needs a probe that was trained on --benchmark=coco.")
    stored, is_own = features.manifest.settings, was_trained_on(probe, features)
    seed = probe.info.training["seed"] if is_own else SEEDS[0]
    calibration = divide(features, seed).calibration
    thresholds = _thresholds(features, probe, calibration, rates)
    calibrating = set(features.image_ids[calibration].tolist())
    others = [
        record for record in features.responses.values() if record.image_id not in calibrating
    ]
    records = (held_out_captions(features, seed) if is_own else others)[:limit]
    settings: dict[str, Any] = {"retries": retries, "plausibility": plausibility}
    settings["max_new_tokens"] = stored["max_new_tokens"]
    options = Options(**settings, **stored.get("sampling", {}))
    trial = CaptionTrial(records, evidence, Lexicon(probe.info.synonyms))
    trial.check_images()

    model = open_model(probe)
    rules = [(signal, threshold) for signal in SIGNALS for threshold in thresholds[signal]]
    rules.append(("probe", probe.threshold))
    counter = _Figures(trial, try_remedies(model, probe, trial, rules, options, batch_size))
    settings |= {name: stored[name] for name in ("sampling", "model_labelled") if name in stored}
    results = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "model": model.identity,
        "method": probe.info.training["method"],
        "settings": settings | {"seed": seed, "dtype": model.dtype},
        "images": len(records),
        **counter.figures(rates, thresholds, probe.threshold),
    }
    storage.write_json(storage.as_path(workdir) / "guided.json", results)
    return results


@dataclasses.dataclass(frozen=True)
class _Figures:
    """What was written for each image, from which all the figures are counted."""

    trial: CaptionTrial
    outcomes: Sequence[Outcome]

    def figures(
        self, rates: Sequence[float], thresholds: Mapping[str, Sequence[float]], own: float
    ) -> dict[str, Any]:
        """The part of guided.json that holds figures. `own` is the probe's own threshold."""
        texts = [outcome.text for outcome in self.outcomes]
        greedy = self.trial.tallies(texts)
        captions = {r.image_id: text for r, text in zip(self.trial.records, texts, strict=True)}
        ended = self.trial.early_endings(texts)
        endings = list(map(self.trial.tallies, ended.values()))
        figures: dict[str, Any] = {
            "greedy": caption_scores(greedy) | {"captions": captions},
            "early_ending": [
                {"mentions": count} | compared(tallies, greedy)
                for count, tallies in zip(ended, endings, strict=True)
            ],
            "own_threshold": {},
        }
        for remedy in REMEDIES:
            control = [self._after(remedy, "logprob", level) for level in thresholds["logprob"]]
            curves = {"logprob": [greedy, *control], "early_ending": [greedy, *endings]}
            figures["own_threshold"][remedy] = self._point(remedy, "probe", own, greedy, curves)
            figures[remedy] = collections.defaultdict(list)
            for signal in SIGNALS:
                for rate, level, rival in zip(rates, thresholds[signal], control, strict=True):
                    rivals = curves if signal == "probe" else {}
                    point = self._point(remedy, signal, level, greedy, rivals)
                    if signal == "probe":
                        ours = self._after(remedy, signal, level)
                        point["against_logprob"] = paired_change(ours, rival)
                    figures[remedy][signal].append({"false_alarm_rate": rate} | point)
        return figures

    def _point(
        self,
        remedy: str,
        signal: str,
        threshold: float,
        greedy: np.ndarray,
        controls: Mapping[str, Sequence[np.ndarray]],
    ) -> dict[str, Any]:
        """One remedy's figures at one threshold. A control is the tallies along its curve."""
        tallies, alarms, unflagged, changed = self._after(remedy, signal, threshold), [], [], {}
        for record, outcome in zip(self.trial.records, self.outcomes, strict=True):
            flags = outcome.scores[signal] > threshold
            alarms += flags[np.isin(outcome.categories, record.objects or [])].tolist()
            unflagged.append(outcome.categories[~flags].tolist())
            if (text := outcome.remedied[remedy, signal, threshold]) != outcome.text:
                changed[record.image_id] = text
        point = {
            "threshold": threshold,
            "measured_false_alarm_rate": float(np.mean(alarms)) if alarms else None,
            **compared(tallies, greedy),
            "captions": changed,
        }
        if controls:
            gaps = {name: gap_at_equal_recall(tallies, c) for name, c in controls.items()}
            point["at_equal_recall"] = gaps
        if remedy == "rollback":
            texts = [outcome.text for outcome in self.outcomes]
            point["struck_out"] = compared(self.trial.tallies(texts, unflagged), greedy)
        return point

    def _after(self, remedy: str, signal: str, threshold: float) -> np.ndarray:
        return self.trial.tallies(
            [each.remedied[remedy, signal, threshold] for each in self.outcomes]
        )


def _thresholds(
    features: Features, probe: Probe, calibration: np.ndarray, rates: Sequence[float]
) -> dict[str, list[float]]:
    """For each signal and rate, the score that so many faithful calibration mentions exceed."""
    rows = calibration & (features.labels == 0)
    if not (probe.calibration and rows.any()):
        raise RoleBreakError(
            "The probe had no faithful mentions to calibrate on, so no threshold can be set. "
            "Extract more images."
        )
    faithful = {
        "probe": probe.calibration.probability(scored_rows(probe, features).logits[rows]),
        "logprob": -np.expm1(np.minimum(features.span_logprobs[rows], 0).astype(float)),
    }
    return {name: [false_alarm_cut(faithful[name], rate) for rate in rates] for name in SIGNALS}
