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
from rolebreak_jax.data.benchmarks.chair import Lexicon
from rolebreak_jax.data.formats.evidence import Images, Passages
from rolebreak_jax.detection.options import PLAUSIBILITY, Options
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import caption_scores as scores
from rolebreak_jax.experiments.held_out import features_and_probe, held_out_captions, was_trained_on
from rolebreak_jax.experiments.remedies import REMEDIES, SIGNALS, Outcome, try_remedies
from rolebreak_jax.experiments.splits import SEEDS
from rolebreak_jax.experiments.train import divide, scored_rows
from rolebreak_jax.extraction.features import Features
from rolebreak_jax.extraction.rows import Response
from rolebreak_jax.method import Probe
from rolebreak_jax.method.calibration import check_rate, false_alarm_cut
from rolebreak_jax.models.model import Model

FORMAT_VERSION = 1
_IMAGES_PER_DEVICE = 256  # Held in memory at once.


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
    if not probe.info or probe.info.unit != "mention":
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
    for record in records:
        evidence(record.image_id)  # Reports a missing image before the slow loading of the model.

    model, outcomes = open_model(probe), []
    rules = [(signal, threshold) for signal in SIGNALS for threshold in thresholds[signal]]
    rules.append(("probe", probe.threshold))
    size = _IMAGES_PER_DEVICE * len(model.devices)
    with progress.bar("Trying the remedies", len(records), "images") as advance:
        for start in range(0, len(records), size):
            chunk = records[start : start + size]
            arguments = model, probe, evidence, chunk, rules, options, batch_size
            outcomes += try_remedies(*arguments, advance)

    trial = _Trial(records, outcomes, Lexicon(probe.info.synonyms))
    settings |= {name: stored[name] for name in ("sampling", "model_labelled") if name in stored}
    results = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "model": model.identity,
        "method": probe.info.training["method"],
        "settings": settings | {"seed": seed, "dtype": model.dtype},
        "images": len(records),
        **trial.figures(rates, thresholds, probe.threshold),
    }
    storage.write_json(storage.as_path(workdir) / "guided.json", results)
    return results


@dataclasses.dataclass(frozen=True)
class _Trial:
    """What was written for each image, from which all the figures are counted."""

    records: Sequence[Response]
    outcomes: Sequence[Outcome]
    lexicon: Lexicon

    def figures(
        self, rates: Sequence[float], thresholds: Mapping[str, Sequence[float]], own: float
    ) -> dict[str, Any]:
        """The part of guided.json that holds figures. `own` is the probe's own threshold."""
        texts = [outcome.text for outcome in self.outcomes]
        greedy = self._tallies(texts)
        captions = {r.image_id: text for r, text in zip(self.records, texts, strict=True)}
        endings = [self._tallies(self._ended(count)) for count in self._mention_limits()]
        figures: dict[str, Any] = {
            "greedy": scores.caption_scores(greedy) | {"captions": captions},
            "early_ending": [
                {"mentions": count} | _compared(tallies, greedy)
                for count, tallies in zip(self._mention_limits(), endings, strict=True)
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
                        point["against_logprob"] = scores.paired_change(ours, rival)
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
        tallies, alarms, struck_out, changed = self._after(remedy, signal, threshold), [], [], {}
        for record, outcome in zip(self.records, self.outcomes, strict=True):
            flags = outcome.scores[signal] > threshold
            alarms += flags[np.isin(outcome.categories, record.objects or [])].tolist()
            struck_out.append(_tally(record, outcome.text, outcome.categories[~flags].tolist()))
            if (text := outcome.remedied[remedy, signal, threshold]) != outcome.text:
                changed[record.image_id] = text
        point = {
            "threshold": threshold,
            "measured_false_alarm_rate": float(np.mean(alarms)) if alarms else None,
            **_compared(tallies, greedy),
            "captions": changed,
        }
        if controls:
            gaps = {name: scores.gap_at_equal_recall(tallies, c) for name, c in controls.items()}
            point["at_equal_recall"] = gaps
        if remedy == "rollback":
            point["struck_out"] = _compared(np.stack(struck_out), greedy)
        return point

    def _after(self, remedy: str, signal: str, threshold: float) -> np.ndarray:
        return self._tallies([each.remedied[remedy, signal, threshold] for each in self.outcomes])

    def _mention_limits(self) -> range:
        return range(max(len(outcome.categories) for outcome in self.outcomes) - 1, 0, -1)

    def _ended(self, count: int) -> list[str]:
        """The captions, each cut after `count` mentions. That did better than a limit on words."""
        return [
            each.text[: self.lexicon.find(each.text)[count - 1].end]
            if len(each.categories) > count
            else each.text
            for each in self.outcomes
        ]

    def _tallies(self, texts: Sequence[str]) -> np.ndarray:
        """Each caption's tally, [images, 5, 2]."""
        return np.stack(
            [
                _tally(record, text, [mention.category for mention in self.lexicon.find(text)])
                for record, text in zip(self.records, texts, strict=True)
            ]
        )


def _tally(record: Response, text: str, categories: Sequence[str]) -> np.ndarray:
    known = [category for category in categories if category not in getattr(record, "unsure", ())]
    return scores.tally(text, known, record.objects or [])


def _compared(tallies: np.ndarray, greedy: np.ndarray) -> dict[str, Any]:
    return scores.caption_scores(tallies) | scores.paired_change(tallies, greedy)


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
