"""Tests whether a broken role causes hallucination, by pushing heads back to their role.

The probe's role describes the position that holds an object's word, but by then the word has been
chosen. The push therefore aims at the role of the position before it, which predicts the word.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from rolebreak_jax import __version__, progress, storage
from rolebreak_jax.data.formats.evidence import Images, Passages
from rolebreak_jax.engine import variants
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.turns import Turn, ask
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.caption_trial import (
    CaptionTrial,
    caption_scores,
    compared,
    features_and_probe,
    held_out_captions,
    paired_change,
)
from rolebreak_jax.experiments.results import resume
from rolebreak_jax.experiments.train import divide
from rolebreak_jax.method import Probe, check_compatible
from rolebreak_jax.method.role import ilr
from rolebreak_jax.models.model import Model
from rolebreak_jax.store.features import Features
from rolebreak_jax.store.format import Response
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.traces import Trace, token_range

FORMAT_VERSION = 1
# Naming fewer objects is an easy way to name fewer wrong ones, so a setting may lose only this.
RECALL_LOSS = 0.03

Section = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a trial. docs/intervention.md describes each as a flag."""

    head_fractions: Sequence[float]
    strengths: Sequence[float]
    draws: int
    tuning_images: int
    test_images: int

    def __post_init__(self) -> None:
        # The random heads are drawn from the others, of which there must be as many.
        for name, most in (("head_fractions", 0.5), ("strengths", 1)):
            if not (values := getattr(self, name)) or not all(0 < v <= most for v in values):
                raise RoleBreakError(f"{name} must be above 0 and at most {most}, not {values}.")
        for name in ("draws", "tuning_images", "test_images"):
            if getattr(self, name) < 1:
                raise RoleBreakError(f"{name} must be at least 1, not {getattr(self, name)}.")


def shares_of(balances: np.ndarray) -> np.ndarray:
    """Inverts `ilr`: [..., 3] -> [..., 4]. The rows of its basis are the balances of unit logs."""
    return softmax(balances @ np.asarray(ilr(np.exp(np.eye(4)), 0)).T, axis=-1)


def ranked_heads(probe: Probe) -> np.ndarray:
    """The heads' indices among all L * H, from the largest norm of the probe's weights down."""
    return np.argsort(-np.linalg.norm(probe.weights, axis=-1), axis=None, kind="stable")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class _Captioner:
    """Captions one set of images under one push after another."""

    model: Model
    trial: CaptionTrial
    options: dict[str, Any]  # For `decode`.
    captions: dict[str, list[str]]  # By the push's name. `save` is called whenever one is added.
    save: Callable[[], object]

    @functools.cached_property
    def _turns(self) -> list[Turn]:
        asked = [ask(self.model.family, each) for each in self.trial.conversations(self.model)]
        return variants.encode_once(self.model, asked)

    def run(self, name: str, shares: np.ndarray, strengths: np.ndarray) -> list[Trace]:
        model, traces = variants.without_encoder(variants.pushed(self.model, shares, strengths)), {}
        with progress.bar(name, len(self.trial.records), "captions") as advance:
            for turn, trace in decode(model, self._turns, **self.options):
                traces[turn] = trace
                advance(1)
        ordered = [traces[turn] for turn in self._turns]
        self.captions[name] = [trace.text for trace in ordered]
        self.save()
        return ordered

    def tallies(
        self, name: str, role: np.ndarray, heads: np.ndarray, strength: float
    ) -> np.ndarray:
        """Each caption's tally [images, 5, 2], with `heads` pushed to the balances [L, H, 3]."""
        if name not in self.captions:
            strengths = np.zeros(role.shape[:2])
            strengths.flat[heads] = strength
            self.run(name, shares_of(role), strengths)
        return self.trial.tallies(self.captions[name])

    def predicting_role(self, probe: Probe) -> np.ndarray:
        """The mean balances [L, H, 3] at the tokens just before faithful mentions."""
        layers, heads, _ = probe.weights.shape
        traces = self.run("greedy", np.ones((layers, heads, 4)), np.zeros((layers, heads)))
        rows = []
        for record, trace in zip(self.trial.records, traces, strict=True):
            for mention in self.trial.lexicon.find(trace.text):
                first = token_range(trace.offsets, mention.start, mention.end)[0]
                if first and mention.category in (record.objects or []):
                    rows.append(trace.allocations[first - 1, :layers])
        if not rows:
            raise RoleBreakError("No tuning image has a faithful mention. Raise --tuning_images.")
        return np.asarray(ilr(np.stack(rows), probe.eps)).mean(0)


def intervene(
    open_model: Callable[[Probe], Model],
    workdir: storage.PathLike,
    evidence: Images | Passages,
    settings: Settings,
    *,
    batch_size: int | None = None,
    allow_partial: bool = False,
) -> Section:
    """Runs the trial on a workdir of captions. Its intervention.json is saved after each push.

    Args:
      open_model: Opens the model for the workdir's probe.
      workdir: Holds the features of a caption benchmark, and the probe trained on them.
      evidence: The benchmark's images or passages.
      settings: The pushes to try, and the numbers of images.
      batch_size: The captions for each group of devices. None chooses it from the memory.
      allow_partial: Whether to accept a store whose extraction is not finished.

    Returns:
      What intervention.json then holds. docs/reference/outputs.md lists its keys.
    """
    features, probe = features_and_probe(workdir, allow_partial)
    assert probe.info is not None
    seed, manifest = probe.info.training["seed"], features.manifest
    images = _choose_images(features, seed, settings)
    lexicon = Lexicon(manifest.synonyms)
    trials = {part: CaptionTrial(records, evidence, lexicon) for part, records in images.items()}
    for trial in trials.values():
        trial.check_images()
    model = open_model(probe)
    check_compatible(probe, model.record, model.prompt_identity)

    path = storage.as_path(workdir) / "intervention.json"
    header = {"format_version": FORMAT_VERSION, "version": __version__, "model": manifest.model}
    header |= {"dtype": model.dtype, "probe": probe.info.training, "eps": probe.eps}
    header["images"] = {part: [r.image_id for r in records] for part, records in images.items()}
    earlier = resume(path, lambda found: found | header == found) or {}
    results: Section = header | {"captions": {part: {} for part in images}}
    results |= {key: earlier[key] for key in ("role", "captions") if key in earlier}
    tuning, test = (
        _Captioner(
            model=model,
            trial=trial,
            options={
                "max_new_tokens": manifest.settings["max_new_tokens"],
                "batch_size": batch_size,
            },
            captions=results["captions"][part],
            save=lambda: storage.write_json(path, results),
        )
        for part, trial in trials.items()
    )
    if "role" not in results:
        results["role"] = tuning.predicting_role(probe).tolist()
    role, ranked = np.array(results["role"]), ranked_heads(probe)
    results["tuning"] = _tune(tuning, role, ranked, settings)
    results["chosen"] = choose(results["tuning"])
    results["test"] = _test(test, role, probe, results["chosen"], settings.draws)
    storage.write_json(path, results)
    return results


def _choose_images(features: Features, seed: int, settings: Settings) -> dict[str, list[Response]]:
    """Tuning images from the probe's calibration images, and test images from its held-out ones."""
    calibrating = set(features.image_ids[divide(features, seed).calibration].tolist())
    tuning = [r for r in features.responses.values() if r.image_id in calibrating]
    if not tuning:
        raise RoleBreakError("The probe has no calibration images to tune on. Extract more images.")
    test = held_out_captions(features, seed)
    return {"tuning": tuning[: settings.tuning_images], "test": test[: settings.test_images]}


def _tune(
    captioner: _Captioner, role: np.ndarray, ranked: np.ndarray, settings: Settings
) -> list[Section]:
    greedy, points = captioner.tallies("greedy", role, ranked, 0), []
    counts = sorted({max(int(fraction * len(ranked)), 1) for fraction in settings.head_fractions})
    for count, strength in itertools.product(counts, sorted(set(settings.strengths))):
        found = captioner.tallies(f"top, {count} at {strength}", role, ranked[:count], strength)
        points.append({"heads": count, "strength": strength} | compared(found, greedy))
    return points


def choose(points: Sequence[Section]) -> Section:
    """The setting of the lowest `chair_once` among those that keep recall, else the best recall."""
    keeping = [
        p for p in points if p["chair_once"] is not None and p["change"]["recall"] >= -RECALL_LOSS
    ]
    fallback = max(points, key=lambda point: point["recall"])
    best = min(keeping, key=lambda point: point["chair_once"], default=fallback)
    return {"heads": best["heads"], "strength": best["strength"]}


def _test(
    captioner: _Captioner, role: np.ndarray, probe: Probe, chosen: Section, draws: int
) -> Section:
    count, strength = chosen["heads"], chosen["strength"]
    top, others = np.split(ranked_heads(probe), [count])
    pushes = {
        "top": (role, top, strength),
        "opposite": (role, top, -strength),
        "holding role": (np.asarray(probe.role.mean), top, strength),
    }
    drawn = [f"random {number}" for number in range(1, draws + 1)]
    for seed, name in enumerate(drawn):
        pushes[name] = role, np.random.default_rng(seed).permutation(others)[:count], strength
    greedy = captioner.tallies("greedy", role, top, 0)
    found = {n: captioner.tallies(f"{n}, {count} at {strength}", *p) for n, p in pushes.items()}
    found["random"] = np.mean([found[name] for name in drawn], axis=0)
    return {
        "heads": np.column_stack(np.unravel_index(top, role.shape[:2])).tolist(),
        "greedy": caption_scores(greedy),
        "pushes": {name: compared(tallies, greedy) for name, tallies in found.items()},
        "top_against": {n: paired_change(found["top"], found[n]) for n in ("random", "opposite")},
    }
