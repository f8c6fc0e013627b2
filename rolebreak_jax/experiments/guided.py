"""What guided decoding does to the captions of images that the probe never saw."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rolebreak_jax import __version__, progress, storage
from rolebreak_jax.data.evidence import Images, Passages
from rolebreak_jax.data.requests import Request
from rolebreak_jax.detection.batch import detect_all
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.detector import Probe, load_probe
from rolebreak_jax.detector.calibration import check_rate, false_alarm_cut
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.caption_scores import caption_scores, paired_change, tally
from rolebreak_jax.experiments.digest import features_digest
from rolebreak_jax.experiments.splits import held_out_images
from rolebreak_jax.experiments.train import divide, scored_rows
from rolebreak_jax.extraction.features import Features, load_features
from rolebreak_jax.extraction.rows import Response
from rolebreak_jax.extraction.turns import Trace
from rolebreak_jax.models.loading import Model

FORMAT_VERSION = 1


class LogprobScorer(Scorer):
    """The baseline: one minus the model's own probability of the whole mention."""

    def _probabilities(self, trace: Trace, tokens: range) -> tuple[float, float]:
        doubt = -float(np.expm1(trace.logprobs[tokens].sum(dtype=float)))
        return doubt, doubt


_SCORERS = {"probe": Scorer, "logprob": LogprobScorer}


@dataclasses.dataclass(frozen=True, eq=False)
class _Caption:
    """What is kept of a detection, whose trace is large."""

    text: str
    tally: np.ndarray
    faithful: np.ndarray  # [mentions]
    scores: dict[str, np.ndarray]  # [mentions], by signal.


def guide(
    open_model: Callable[[Probe], Model],
    workdir: storage.PathLike,
    evidence: Images | Passages,
    *,
    false_alarm_rates: Sequence[float],
    retries: int,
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
    thresholds, held = (
        _thresholds(features, probe, seed, rates),
        set(held_out_images(features, seed)),
    )
    # An image whose caption named no object has no rows, and is on neither side of the split.
    silent = {r.image_id for r in features.responses.values()} - set(features.image_ids.tolist())
    held |= set(np.random.default_rng(seed).permutation(sorted(silent))[: round(len(silent) / 5)])
    originals = [r for r in features.responses.values() if r.image_id in held]
    for original in originals:
        evidence(original.image_id)

    model = open_model(probe)
    write = functools.partial(_write, model, probe, evidence, limit=limit, batch_size=batch_size)
    greedy = write("Greedy", originals, Scorer(model, probe), 0)
    reference, faithful = _tallies(greedy), np.concatenate([c.faithful for c in greedy])
    points: dict[str, list[dict[str, Any]]] = {signal: [] for signal in _SCORERS}
    for rate in rates:
        tallies = {}
        for signal, kind in _SCORERS.items():
            threshold, captions = thresholds[signal][rate], list(greedy)
            flags = [caption.scores[signal] > threshold for caption in greedy]
            # Until its first flag, a guided caption is the greedy one.
            redone = [index for index, flagged in enumerate(flags) if flagged.any()]
            scorer, title = kind(model, probe, threshold=threshold), f"{signal} at {100 * rate:g}%"
            fresh = write(f"Rollback by {title}", [originals[i] for i in redone], scorer, retries)
            for index, caption in zip(redone, fresh, strict=True):
                captions[index] = caption
            tallies[signal], alarms = _tallies(captions), np.concatenate(flags)[faithful]
            points[signal].append(
                {
                    "false_alarm_rate": rate,
                    "threshold": threshold,
                    "measured_false_alarm_rate": float(alarms.mean()) if len(alarms) else None,
                }
                | caption_scores(tallies[signal])
                | paired_change(tallies[signal], reference)
                | {"captions": {originals[i].image_id: captions[i].text for i in redone}}
            )
        points["probe"][-1]["against_logprob"] = paired_change(tallies["probe"], tallies["logprob"])

    texts = {r.image_id: caption.text for r, caption in zip(originals, greedy, strict=True)}
    results = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "model": model.identity,
        "method": probe.info.training["method"],
        "settings": {
            "seed": seed,
            "retries": retries,
            "max_new_tokens": limit,
            "dtype": model.dtype,
        },
        "images": len(originals),
        "greedy": caption_scores(reference) | {"captions": texts},
        "rollback": points,
    }
    storage.write_json(storage.as_path(workdir) / "guided.json", results)
    return results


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


def _write(
    model: Model,
    probe: Probe,
    evidence: Images | Passages,
    title: str,
    originals: Sequence[Response],
    scorer: Scorer,
    retries: int,
    *,
    limit: int,
    batch_size: int | None,
) -> list[_Caption]:
    requests = [
        Request(
            id=original.example_id,
            image_id=original.image_id,
            prompt=original.prompt,
            response=None,
            origin=original.image_id,
            evidence=functools.partial(evidence, original.image_id),
        )
        for original in originals
    ]
    results = detect_all(
        model, scorer, requests, max_new_tokens=limit, retries=retries, batch_size=batch_size
    )
    judges, captions = {name: kind(model, probe) for name, kind in _SCORERS.items()}, []
    with progress.bar(title, len(requests), "captions") as advance:
        for original, (request, found) in zip(originals, results, strict=True):
            if isinstance(found, RoleBreakError):
                raise RoleBreakError(f"{request.origin}: {found}") from found
            mentioned, present = [span.category for span in found.spans], original.objects or []
            scores = {
                name: np.array([s.probability for s in judge.detection("", found.trace).spans])
                for name, judge in judges.items()
            }
            faithful = np.array([category in present for category in mentioned], bool)
            captions.append(
                _Caption(found.text, tally(found.text, mentioned, present), faithful, scores)
            )
            advance(1)
    return captions


def _tallies(captions: Sequence[_Caption]) -> np.ndarray:
    return np.stack([caption.tally for caption in captions])
