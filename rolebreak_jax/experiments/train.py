"""Fits, calibrates and saves the probe of a workdir, which `detect` then uses."""

import collections
import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from rolebreak_jax import __version__, storage
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED, model_labelled_note
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import tuning
from rolebreak_jax.experiments.kinds import measure_kinds
from rolebreak_jax.experiments.method import Dataset, without_output
from rolebreak_jax.experiments.metrics import ranking_metrics
from rolebreak_jax.experiments.reliability import Sample, calibrate, measure
from rolebreak_jax.experiments.splits import SEEDS, check_seeds, hold_out
from rolebreak_jax.experiments.tuning import choose_c, plus_inputs, token_statistics
from rolebreak_jax.method import Probe, ProbeInfo, fit_probe, load_probe, save_probe
from rolebreak_jax.method.artifact import remove_unused_checkpoints
from rolebreak_jax.method.calibration import check_rate
from rolebreak_jax.method.checks import check_both_classes, check_settings
from rolebreak_jax.method.out_of_distribution import (
    UNFAMILIAR_RATE,
    fit_distribution,
    is_unfamiliar,
)
from rolebreak_jax.method.probe import logits
from rolebreak_jax.method.record import read_record, text_rules_of
from rolebreak_jax.method.role import EPS, ilr, role_break
from rolebreak_jax.store.doubts import doubts_about
from rolebreak_jax.store.features import Features, Labels, features_digest, load_features
from rolebreak_jax.store.format import Rows
from rolebreak_jax.store.mixing import MixedFeatures, mixed_with
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.responses import habitual_styles
from rolebreak_jax.units import WORD

FALSE_ALARM_RATE = 0.05
# Of the training images. That makes as many as there are test images.
_CALIBRATION_FRACTION = 0.25
# Two passes over the same tokens agree in every share to within this.
_SAME_SHARES = 1e-4
# A limit that is set on fewer than these would mark too many ordinary spans as unfamiliar.
_FEWEST_ROWS, _FEWEST_IMAGES = 100, 20


def distinct_rows(rows: Rows) -> np.ndarray:
    """A mask [N] that leaves out the rows which an earlier subset has already asked.

    Rows do not keep their prompts, so a repeat is known by its image, answer and allocations.
    """
    keep = np.ones(len(rows), bool)
    seen: dict[tuple[object, ...], list[int]] = collections.defaultdict(list)
    columns = rows.image_ids, rows.categories, rows.texts, rows.labels, *rows.source_counts.T
    for row, key in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        keep[row] = not any(
            rows.subsets[other] != rows.subsets[row]
            and np.abs(rows.allocations[other] - rows.allocations[row]).max() <= _SAME_SHARES
            for other in seen[key]
        )
        if keep[row]:
            seen[key].append(row)
    return keep


def tuning_rows(features: Features) -> np.ndarray:
    """A mask [N] of the rows that a tuned probe learns from: the distinct ones, without loops."""
    return distinct_rows(features) & ~features.manifest.scored_unit.looping_rows(features)


@dataclasses.dataclass(frozen=True, eq=False)
class Parts:
    """Masks [N] of the rows that fit, calibrate and test a probe."""

    fit: np.ndarray
    calibration: np.ndarray
    test: np.ndarray


def divide(rows: Rows, seed: int) -> Parts:
    """Three parts that share no image.

    The test images are `evaluate`'s. None calibrate if the fit cannot spare them.
    """
    held, distinct = hold_out(rows.image_ids, seed), distinct_rows(rows)
    training = distinct & ~held
    check_both_classes(rows.labels[training], f"With seed {seed}, the training images")
    images = np.random.default_rng(seed).permutation(np.unique(rows.image_ids[~held]))
    spared = np.isin(rows.image_ids, images[: int(_CALIBRATION_FRACTION * len(images))])
    if len(np.unique(rows.labels[training & ~spared])) < 2:
        spared[:] = False
    return Parts(training & ~spared, training & spared, distinct & held)


def train(
    workdir: storage.PathLike,
    *,
    seed: int = SEEDS[0],
    eps: float = EPS,
    C: float = 1.0,
    plus: bool = False,
    tune: bool = False,
    false_alarm_rate: float = FALSE_ALARM_RATE,
    allow_partial: bool = False,
    labels: Labels = None,
    mix: Sequence[storage.PathLike] = (),
) -> Probe:
    """Fits one probe across subsets, calibrates it, measures it, and saves it in `probe/`.

    A probe already there, from the same features, settings and release, is returned as it is.
    A `plus` probe chooses its own C. With `tune`, cross-validation chooses C and, unless `plus` is
    set, whether to add those terms. That probe is fitted on every image, and is calibrated and
    measured on out-of-fold scores. A word probe also learns from the workdirs in `mix`.
    """
    check_settings(eps, C)
    check_seeds([seed])
    check_rate(false_alarm_rate)
    features = load_features(workdir, allow_partial=allow_partial, labels=labels)
    doubts = doubts_about(features.manifest, features.responses.values(), features.labels)
    if mix or features.manifest.scored_unit is WORD:
        features = mixed_with(features, mix, allow_partial)
    manifest, path = features.manifest, storage.as_path(workdir) / "probe"
    if plus and not manifest.has_logprobs:
        raise RoleBreakError(f"--plus reads the model's output. {without_output(manifest)}")
    training: dict[str, Any] = {
        "version": __version__,
        "features": features_digest(features),
        "seed": int(seed),
        "false_alarm_rate": float(false_alarm_rate),
        "unfamiliar_rate": UNFAMILIAR_RATE,
    }
    if tune:
        training["tune"] = "C" if plus else "C and plus"
    else:
        training |= {"method": _method_name(plus)} | ({} if plus else {"C": float(C)})
    with contextlib.suppress(RoleBreakError):
        earlier = load_probe(path)
        if (
            earlier.info
            and earlier.eps == eps
            and training.items() <= earlier.info.training.items()
            and tune == read_record(earlier.info).is_tuned
            and not read_record(earlier.info).adaptations
        ):
            remove_unused_checkpoints(path)
            return earlier

    statistics = token_statistics(features)
    reads_output = plus or (tune and manifest.has_logprobs)
    try:
        for inputs in (features.allocations, statistics)[: 1 + reads_output]:
            data = Dataset(inputs, features.labels, features.image_ids, features.ids)
            data.read(np.arange(len(features)))
    except RoleBreakError as error:
        raise RoleBreakError(f"Cannot train a probe on {workdir}: {error}") from error
    if tune:
        tried = tuning.candidates(sorted({plus, reads_output}))
        fitted = _tuned(features, tuning_rows(features), tried, seed, eps, false_alarm_rate)
    else:
        fitted = _held_out(features, plus, None if plus else C, seed, eps, false_alarm_rate)

    responses = [response.text for response in features.responses.values()]
    labeller = manifest.settings.get(MODEL_LABELLED)
    training |= fitted.training | {
        "text_rules": text_rules_of(manifest.benchmark, manifest.settings),
        "method": _method_name(fitted.probe.plus is not None),
        "habitual_styles": habitual_styles(responses, Lexicon(manifest.synonyms)),
        "benchmark": manifest.benchmark,
        "extraction": manifest.settings,
        "notes": [*fitted.notes, *doubts, *filter(None, [model_labelled_note(labeller)])],
    }
    info = ProbeInfo(
        model=manifest.model,
        prompt=manifest.prompt,
        unit=manifest.unit,
        scored_token=manifest.settings["scored_token"],
        eps=fitted.probe.eps,
        synonyms=manifest.synonyms,
        training=training,
        metrics=fitted.metrics,
    )
    probe = dataclasses.replace(fitted.probe, info=info)
    save_probe(path, probe)
    return probe


def without_test_images(probe: Probe, features: Features) -> Probe:
    """A probe of these features that has not seen the images of `held_out_images`.

    A tuned probe has seen every image, so it is fitted again without those, with the same penalty
    and terms. Any other probe is returned as it is.
    """
    assert probe.info is not None
    if not read_record(probe.info).is_tuned:
        return probe
    training = probe.info.training
    seed, rate = training["seed"], training["false_alarm_rate"]
    fitted = _held_out(features, bool(probe.plus), training["C"], seed, probe.eps, rate)
    return dataclasses.replace(fitted.probe, info=probe.info)


@dataclasses.dataclass(frozen=True, eq=False)
class _Fitted:
    """A calibrated probe, with what its `ProbeInfo` will say of the fit."""

    probe: Probe
    training: dict[str, Any]
    metrics: dict[str, Any]
    notes: list[str]


def _method_name(plus: bool) -> str:
    return "role_break_plus" if plus else "role_break"


def _fit(features: Features, rows: np.ndarray, plus: bool, C: float, eps: float) -> Probe:
    statistics = token_statistics(features)[rows] if plus else None
    shares, labels = features.allocations[rows], features.labels[rows]
    weights = None if (every := features.row_weights()) is None else every[rows]
    return fit_probe(shares, labels, statistics=statistics, eps=eps, C=C, row_weights=weights)


def _held_out(
    features: Features, plus: bool, C: float | None, seed: int, eps: float, rate: float
) -> _Fitted:
    """Fits on 60% of the images, calibrates on 20% and measures on the rest. None chooses C."""
    parts = divide(features, seed)
    if C is None:
        data = Dataset(plus_inputs(features), features.labels, features.image_ids, features.ids)
        C = choose_c(data, np.flatnonzero(parts.fit), seed, eps)
    probe = _fit(features, parts.fit, plus, C, eps)
    probe, metrics, notes = _calibrated(probe, features, scored_rows(probe, features), parts, rate)
    probe, metrics["unfamiliar_rate"] = with_familiar(probe, features, parts, notes)
    return _Fitted(probe, {"C": float(C)} | _sizes(features, parts), metrics, notes)


def _tuned(
    features: Features,
    used: np.ndarray,
    tried: list[tuning.Candidate],
    seed: int,
    eps: float,
    rate: float,
) -> _Fitted:
    """Fits the best candidate on every image, and calibrates it on its out-of-fold scores."""
    folds, judged = tuning.folds_by_image(features, used, seed), used & met_by_users(features)
    # A model that is always right, or always wrong, leaves only the forced answers to judge by.
    judged = judged if np.ptp(features.labels[judged]) else used
    weights = features.row_weights()
    trials = tuning.cross_validate(
        features, folds, judged if weights is None else used, tried, eps, weights
    )
    best = max(trials, key=lambda trial: trial.auroc)
    probe = _fit(features, used, best.candidate.plus, best.candidate.C, eps)
    parts = Parts(used, used, used)
    scored = Sample(best.logits, features.labels, features.image_ids)
    probe, metrics, notes = _calibrated(probe, features, scored, parts, rate)
    first = np.isin(np.arange(len(features)), folds[0].test)
    probe, _ = with_familiar(probe, features, Parts(used & ~first, first, first), notes)
    record = [dataclasses.asdict(trial.candidate) | {"auroc": trial.auroc} for trial in trials]
    training = {"C": best.candidate.C, "tuning": {"folds": len(folds), "candidates": record}}
    return _Fitted(probe, training | _sizes(features, parts), metrics, notes)


def _sizes(rows: Rows, parts: Parts) -> dict[str, int]:
    sizes = {}
    masks = {"": parts.fit, "calibration_": parts.calibration, "held_out_": parts.test}
    for prefix, mask in masks.items():
        sizes[f"{prefix}rows"] = int(mask.sum())
        sizes[f"{prefix}images"] = len(np.unique(rows.image_ids[mask]))
    return sizes


def met_by_users(features: Features) -> np.ndarray:
    """A mask [N] of the rows that are like those a user meets, or all if that is not known."""
    rows = features.manifest.scored_unit.calibration_rows(features)
    return np.ones(len(features), bool) if rows is None else rows


def scored_rows(probe: Probe, rows: Rows) -> Sample:
    scores = np.asarray(logits(probe, rows.allocations, token_statistics(rows)), float)
    return Sample(scores, rows.labels, rows.image_ids)


def with_familiar(
    probe: Probe, rows: Rows, parts: Parts, notes: list[str]
) -> tuple[Probe, float | None]:
    """The probe with where its training rows lay, and the share of test rows far from them.

    If there are too few rows for that, it adds a note.
    """
    images = np.unique(rows.image_ids[parts.calibration])
    if parts.calibration.sum() < _FEWEST_ROWS or len(images) < _FEWEST_IMAGES:
        notes.append(
            f"With under {_FEWEST_ROWS} rows or {_FEWEST_IMAGES} images to calibrate on, the probe "
            "cannot tell when an input is unfamiliar."
        )
        return probe, None
    residuals = np.asarray(role_break(ilr(rows.allocations, probe.eps), probe.role))
    familiar = fit_distribution(residuals[parts.fit], residuals[parts.calibration])
    share = float(np.mean(np.asarray(is_unfamiliar(familiar, residuals[parts.test]))))
    return dataclasses.replace(probe, familiar=familiar), share


def _calibrated(
    probe: Probe, features: Features, scored: Sample, parts: Parts, rate: float
) -> tuple[Probe, dict[str, Any], list[str]]:
    """The probe with its calibration, its figures on the test images, and notes for the user."""
    unit = features.manifest.scored_unit
    if (own := unit.calibration_rows(features)) is None:
        note = "The probe is not calibrated, because the model's own answers are not known."
        ranking = ranking_metrics(features.labels[parts.test], scored.logits[parts.test])
        return probe, ranking, [f"{note} {without_output(features.manifest)}"]
    known, new, test = scored[parts.calibration & own], scored[parts.test & own], scored[parts.test]
    calibration, notes = calibrate(known, rate)
    metrics: dict[str, Any] = {**ranking_metrics(test.labels, test.logits)}
    if unit.is_short_answer:
        metrics["own_answers_auroc"] = ranking_metrics(new.labels, new.logits)["auroc"]
    if isinstance(features, MixedFeatures):
        kinds = measure_kinds(features, scored.logits, parts.test)
        metrics["kinds"] = list(map(dataclasses.asdict, kinds))
    if calibration and len(new.labels):
        is_test = not (parts.calibration & parts.test).any()
        metrics["calibration"] = measure(calibration, known if is_test else None, new, rate)
    if metrics["auroc"] is None:
        notes.append("The held-out images hold only one class, so there is no AUROC.")
    if calibration and unit.calibration_caveat:
        notes.append(unit.calibration_caveat)
    return dataclasses.replace(probe, calibration=calibration), metrics, notes
