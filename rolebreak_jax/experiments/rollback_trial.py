"""What guided decoding does to the captions of images that the probe never saw."""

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
from rolebreak_jax.experiments.digest import features_digest
from rolebreak_jax.experiments.splits import TEST_FRACTION, held_out_images
from rolebreak_jax.experiments.train import divide, scored_rows
from rolebreak_jax.extraction.features import Features, load_features
from rolebreak_jax.extraction.rows import Response
from rolebreak_jax.extraction.units import token_range
from rolebreak_jax.method import Probe, load_probe
from rolebreak_jax.method.calibration import check_rate, false_alarm_cut
from rolebreak_jax.models.model import Model

FORMAT_VERSION = 1


class LogprobScorer(Scorer):
    """The baseline: one minus the model's own probability of the whole mention."""

    def _probabilities(self, trace: Trace, tokens: range) -> tuple[float, float]:
        doubt = -float(np.expm1(trace.logprobs[tokens].sum(dtype=float)))
        return doubt, doubt


_SCORERS = {"probe": Scorer, "logprob": LogprobScorer}


@dataclasses.dataclass(frozen=True, eq=False)
class _Caption:
    """What is kept of a detection, whose trace is large. Arrays are [mentions]."""

    original: Response
    text: str
    categories: np.ndarray
    runner_ups: np.ndarray
    scores: dict[str, np.ndarray]  # By signal.

    def tally(self, kept: np.ndarray | slice = slice(None)) -> np.ndarray:
        return tally(self.text, self.categories[kept].tolist(), self.original.objects or [])


@dataclasses.dataclass(frozen=True, eq=False)
class _Captioner:
    model: Model
    probe: Probe
    evidence: Images | Passages
    options: dict[str, Any]  # For `detect_all`.

    def write(self, title: str, originals: Sequence[Response], scorer: Scorer) -> list[_Caption]:
        requests = [
            Request(
                id=original.example_id,
                image_id=original.image_id,
                prompt=original.prompt,
                response=None,
                origin=original.image_id,
                evidence=functools.partial(self.evidence, original.image_id),
            )
            for original in originals
        ]
        results = detect_all(self.model, scorer, requests, **self.options)
        judges, captions = (
            {name: kind(self.model, self.probe) for name, kind in _SCORERS.items()},
            [],
        )
        with progress.bar(title, len(requests), "captions") as advance:
            for original, (request, found) in zip(originals, results, strict=True):
                if isinstance(found, RoleBreakError):
                    raise RoleBreakError(f"{request.origin}: {found}") from found
                trace, spans = found.trace, found.spans
                firsts = [token_range(trace.offsets, span.start, span.end)[0] for span in spans]
                scores = {
                    name: np.array([span.probability for span in judge.detection("", trace).spans])
                    for name, judge in judges.items()
                }
                categories = np.array([span.category for span in spans], str)
                runner_ups = np.array([runner_up_ratio(trace, first) for first in firsts])
                captions.append(_Caption(original, found.text, categories, runner_ups, scores))
                advance(1)
        return captions

    def roll_back(
        self, greedy: Sequence[_Caption], signal: str, rate: float, threshold: float
    ) -> tuple[dict[str, Any], np.ndarray]:
        """One point of the curve, and its captions' tallies."""
        flags = {caption: caption.scores[signal] > threshold for caption in greedy}
        # Until its first rollback, a guided caption is the greedy one.
        chosen = [c for c in greedy if any(c.runner_ups[flags[c]] >= self.options["plausibility"])]
        scorer = _SCORERS[signal](self.model, self.probe, threshold=threshold)
        title = f"Rollback by {signal} at {100 * rate:g}%"
        fresh = self.write(title, [caption.original for caption in chosen], scorer)
        rewritten = dict(zip(chosen, fresh, strict=True))
        tallies = np.stack([rewritten.get(caption, caption).tally() for caption in greedy])
        reference = np.stack([caption.tally() for caption in greedy])
        struck = np.stack([caption.tally(~flags[caption]) for caption in greedy])
        alarms = np.concatenate(
            [flags[c][np.isin(c.categories, c.original.objects or [])] for c in greedy]
        )
        point = {
            "false_alarm_rate": rate,
            "threshold": threshold,
            "measured_false_alarm_rate": float(alarms.mean()) if len(alarms) else None,
            **caption_scores(tallies),
            **paired_change(tallies, reference),
            "struck_out": caption_scores(struck) | paired_change(struck, reference),
            "captions": {caption.original.image_id: caption.text for caption in fresh},
        }
        return point, tallies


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
    """Captions the held-out images greedily, then with each rollback, and writes guided.json."""
    for rate in false_alarm_rates:
        check_rate(rate)
    if not (rates := sorted(set(false_alarm_rates))) or retries < 1:
        raise RoleBreakError("Guided decoding needs a false-alarm rate, and at least one retry.")
    features, probe = _open(workdir, allow_partial)
    assert probe.info is not None
    seed, limit = probe.info.training["seed"], features.manifest.settings["max_new_tokens"]
    thresholds, originals = _thresholds(features, probe, seed, rates), _unseen(features, seed)
    for original in originals:
        evidence(original.image_id)  # A missing image is found before the model is loaded.

    model = open_model(probe)
    options = {"retries": retries, "plausibility": plausibility, "max_new_tokens": limit}
    captioner = _Captioner(model, probe, evidence, options | {"batch_size": batch_size})
    greedy = captioner.write("Greedy", originals, Scorer(model, probe, threshold=1))
    points: dict[str, list[dict[str, Any]]] = {signal: [] for signal in _SCORERS}
    for rate in rates:
        tallies = {}
        for signal, curve in points.items():
            point, tallies[signal] = captioner.roll_back(
                greedy, signal, rate, thresholds[signal][rate]
            )
            curve.append(point)
        points["probe"][-1]["against_logprob"] = paired_change(tallies["probe"], tallies["logprob"])

    results = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "model": model.identity,
        "method": probe.info.training["method"],
        "settings": options | {"seed": seed, "dtype": model.dtype},
        "images": len(originals),
        "greedy": caption_scores(np.stack([caption.tally() for caption in greedy]))
        | {"captions": {caption.original.image_id: caption.text for caption in greedy}},
        "rollback": points,
    }
    storage.write_json(storage.as_path(workdir) / "guided.json", results)
    return results


def _unseen(features: Features, seed: int) -> list[Response]:
    """The held-out images' captions, and a like share of those without a mention or a row."""
    responses = features.responses.values()
    silent = sorted({r.image_id for r in responses} - set(features.image_ids.tolist()))
    sample = np.random.default_rng(seed).permutation(silent)[: round(TEST_FRACTION * len(silent))]
    images = {*held_out_images(features, seed), *sample}
    return [response for response in responses if response.image_id in images]


def _open(workdir: storage.PathLike, allow_partial: bool) -> tuple[Features, Probe]:
    features = load_features(workdir, allow_partial=allow_partial)
    if features.manifest.unit != "mention":
        raise RoleBreakError(
            f"Guided decoding rewrites captions, but {workdir} holds "
            f"{features.manifest.benchmark}. Use a workdir of --benchmark=coco."
        )
    probe = load_probe(storage.as_path(workdir) / "probe")
    if not probe.info or probe.info.training.get("features") != features_digest(features):
        raise RoleBreakError(
            f"The probe in {workdir} was not trained on the features there, so it may have seen "
            "the test images. Run `rolebreak train` again."
        )
    return features, probe


def _thresholds(
    features: Features, probe: Probe, seed: int, rates: Sequence[float]
) -> dict[str, dict[float, float]]:
    """By signal and rate, from the faithful mentions of the calibration images."""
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
