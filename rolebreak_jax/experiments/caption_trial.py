"""What `guide` and `intervene` share: a caption probe's test images, and their captions' figures.

The figures are CHAIR, object recall and length, with intervals that resample the images.
"""

import dataclasses
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from rolebreak_jax import storage
from rolebreak_jax.data.formats.evidence import Images, Passages
from rolebreak_jax.engine.tracing import make_conversation
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.metrics import image_draws, percentile_interval
from rolebreak_jax.experiments.splits import TEST_FRACTION, held_out_images
from rolebreak_jax.experiments.train import without_test_images
from rolebreak_jax.method import Probe, load_probe
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.models.model import Model
from rolebreak_jax.store.features import Features, features_digest, load_features
from rolebreak_jax.store.format import Response
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.units import MENTION


def features_and_probe(
    workdir: storage.PathLike, allow_partial: bool, probe: Probe | None = None
) -> tuple[Features, Probe]:
    """A workdir's captions with the probe that was trained on them, unless another is given.

    A probe that was tuned on all of them comes back refitted, so that it has not seen the test's.
    """
    features = load_features(workdir, allow_partial=allow_partial)
    if features.manifest.scored_unit is not MENTION:
        raise RoleBreakError(
            f"This command writes captions, but {workdir} holds {features.manifest.benchmark}. "
            "Use a workdir of --benchmark=coco."
        )
    if probe is None:
        probe = load_probe(storage.as_path(workdir) / "probe")
        if not was_trained_on(probe, features):
            raise RoleBreakError(
                f"The probe in {workdir} was not trained on the features there, so it may have "
                "seen the test images. Run `rolebreak train` again."
            )
    is_own = was_trained_on(probe, features)
    return features, without_test_images(probe, features) if is_own else probe


def was_trained_on(probe: Probe, features: Features) -> bool:
    return bool(probe.info and probe.info.training.get("features") == features_digest(features))


def held_out_captions(features: Features, seed: int) -> list[Response]:
    """The test images' captions, plus a fifth of those that name no object and so have no split."""
    responses = features.responses.values()
    unsplit = sorted({r.image_id for r in responses} - set(features.image_ids.tolist()))
    sample = np.random.default_rng(seed).permutation(unsplit)[: round(TEST_FRACTION * len(unsplit))]
    images = {*held_out_images(features, seed), *sample}
    return [response for response in responses if response.image_id in images]


# Repeating a true object lowers CHAIRi and mends nothing, so `chair_once` counts each object once.
METRICS = ("chair_s", "chair_i", "chair_once", "recall", "words")


def tally(text: str, mentioned: Sequence[str], present: Collection[str]) -> np.ndarray:
    """One caption's numerator and denominator for each metric, [5, 2]."""
    wrong = sum(category not in present for category in mentioned)
    named, found = len(set(mentioned)), len(set(mentioned) & set(present))
    chair = [wrong > 0, 1], [wrong, len(mentioned)], [named - found, named]
    return np.array([*chair, [found, len(present)], [len(text.split()), 1]])


@dataclasses.dataclass(frozen=True)
class CaptionTrial:
    """Some images with their true objects, for comparing different captions of them."""

    records: Sequence[Response]  # Each image's stored caption, with its prompt and objects.
    evidence: Images | Passages
    lexicon: Lexicon

    def check_images(self) -> None:
        """Reports a missing image now, before the slow loading of the model."""
        for record in self.records:
            self.evidence(record.image_id)

    def conversations(self, model: Model) -> Iterator[Conversation]:
        for record in self.records:
            yield make_conversation(model, self.evidence(record.image_id), record.prompt)

    def early_endings(self, texts: Sequence[str]) -> dict[int, list[str]]:
        """The captions cut after so many mentions, from the most to one.

        As a control, that did better than a limit on words.
        """
        ends = [[mention.end for mention in self.lexicon.find(text)] for text in texts]
        return {
            count: [
                t[: e[count - 1]] if len(e) > count else t for t, e in zip(texts, ends, strict=True)
            ]
            for count in range(max(map(len, ends)) - 1, 0, -1)
        }

    def tallies(
        self, texts: Sequence[str], counted: Sequence[Sequence[str]] | None = None
    ) -> np.ndarray:
        """Each caption's tally, [images, 5, 2]. `counted` replaces the categories that it names."""
        counted = counted or [[m.category for m in self.lexicon.find(text)] for text in texts]
        return np.stack(
            [
                tally(text, [name for name in names if name not in r.unsure], r.objects or [])
                for r, text, names in zip(self.records, texts, counted, strict=True)
            ]
        )


def _resampled(tallies: np.ndarray) -> np.ndarray:
    """Tallies [images, 5, 2] -> metrics [1 + draws, 5]: as measured, then with images resampled.

    The draws are the same at every call, so that two sets of captions can be compared in pairs.
    """
    weights = np.vstack([np.ones(len(tallies)), image_draws(len(tallies))])
    totals = np.tensordot(weights, tallies, 1)
    return totals[..., 0] / np.where(totals[..., 1] > 0, totals[..., 1], np.nan)


def _figures(values: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each metric's value and its interval. They are None where a denominator is zero."""
    points, intervals = {}, {}
    for name, column in zip(METRICS, values.T, strict=True):
        points[name] = float(column[0]) if np.isfinite(column[0]) else None
        bounds = percentile_interval(column[1:])
        intervals[name] = None if bounds is None else bounds.tolist()
    return points, intervals


def caption_scores(tallies: np.ndarray) -> dict[str, Any]:
    """Each metric and its 95% interval, from the captions' tallies [images, 5, 2]."""
    points, intervals = _figures(_resampled(tallies))
    return points | {"intervals": intervals}


def paired_change(tallies: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    """How each metric differs from `reference`, which tallies the same images in the same order."""
    points, intervals = _figures(_resampled(tallies) - _resampled(reference))
    return {"change": points, "change_intervals": intervals}


def compared(tallies: np.ndarray, reference: np.ndarray) -> dict[str, Any]:
    return caption_scores(tallies) | paired_change(tallies, reference)


def gap_at_equal_recall(
    tallies: np.ndarray, curve: Sequence[np.ndarray], metric: str = "chair_i"
) -> dict[str, Any]:
    """How CHAIRi differs from a control's at the same recall, with the 95% interval.

    Args:
      tallies: The captions to judge, [images, 5, 2].
      curve: The control's captions of the same images, at each of its settings. Its CHAIRi is
        interpolated between them, afresh in each resampling of the images.
      metric: "chair_i", or "chair_once" to count each object once.

    Returns:
      The gap and its `interval`. They are None where the control never loses so much recall.
    """
    columns = [METRICS.index("recall"), METRICS.index(metric)]
    ours = _resampled(tallies)[:, columns]  # [1 + draws, 2]
    theirs = np.stack([_resampled(point)[:, columns] for point in curve], 1)
    gaps = np.empty(len(ours))
    for draw, ((recall, chair), points) in enumerate(zip(ours, theirs, strict=True)):
        recalls, chairs = points[np.lexsort(points.T[::-1])].T
        gaps[draw] = chair - np.interp(recall, recalls, chairs, left=np.nan)
    bounds = percentile_interval(gaps[1:])
    return {
        metric: float(gaps[0]) if np.isfinite(gaps[0]) else None,
        "interval": None if bounds is None else bounds.tolist(),
    }
