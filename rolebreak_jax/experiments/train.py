"""The probe that a workdir publishes, for `detect`."""

import collections
import contextlib
import dataclasses
from typing import Any

import numpy as np

from rolebreak_jax import __version__, storage
from rolebreak_jax.data.benchmarks.chair import Lexicon
from rolebreak_jax.data.benchmarks.example import model_labelled_note
from rolebreak_jax.detection.rewording import habitual_styles
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.answers import own_answers
from rolebreak_jax.experiments.digest import features_digest
from rolebreak_jax.experiments.method import Dataset, without_output
from rolebreak_jax.experiments.metrics import ranking_metrics
from rolebreak_jax.experiments.plus import choose_c, plus_inputs, token_statistics
from rolebreak_jax.experiments.reliability import Sample, calibrate, measure
from rolebreak_jax.experiments.splits import SEEDS, check_seeds, hold_out
from rolebreak_jax.extraction.features import Features, Labels, load_features
from rolebreak_jax.extraction.rows import Rows
from rolebreak_jax.method import Probe, ProbeInfo, fit_probe, load_probe, save_probe
from rolebreak_jax.method.calibration import check_rate
from rolebreak_jax.method.checks import check_both_classes, check_settings
from rolebreak_jax.method.familiarity import UNFAMILIAR_RATE, fit_familiar, is_unfamiliar
from rolebreak_jax.method.probe import logits
from rolebreak_jax.method.role import EPS, ilr, role_break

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


@dataclasses.dataclass(frozen=True, eq=False)
class Parts:
    """Masks [N] of the rows that fit, calibrate and test a probe. They share no image."""

    fit: np.ndarray
    calibration: np.ndarray
    test: np.ndarray


def divide(rows: Rows, seed: int) -> Parts:
    """The test images are `evaluate`'s. None calibrate if the fit cannot spare them."""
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
    false_alarm_rate: float = FALSE_ALARM_RATE,
    allow_partial: bool = False,
    labels: Labels = None,
) -> Probe:
    """Fits one probe across subsets, calibrates it, measures it, and saves it in `probe/`.

    A probe already there, from the same features, settings and release, is returned as it is.
    A `plus` probe chooses its own C.
    """
    check_settings(eps, C)
    check_seeds([seed])
    check_rate(false_alarm_rate)
    features = load_features(workdir, allow_partial=allow_partial, labels=labels)
    manifest, path = features.manifest, storage.as_path(workdir) / "probe"
    if plus and not manifest.has_logprobs:
        raise RoleBreakError(f"--plus reads the model's output. {without_output(manifest)}")
    training: dict[str, Any] = {
        "version": __version__,
        "features": features_digest(features),
        "method": "role_break_plus" if plus else "role_break",
        "seed": int(seed),
        "false_alarm_rate": float(false_alarm_rate),
        "unfamiliar_rate": UNFAMILIAR_RATE,
    } | ({} if plus else {"C": float(C)})
    with contextlib.suppress(RoleBreakError):
        earlier = load_probe(path)
        if (
            earlier.info
            and earlier.eps == eps
            and training.items() <= earlier.info.training.items()
        ):
            return earlier

    parts, statistics = divide(features, seed), token_statistics(features)
    try:
        for inputs in (features.allocations, statistics) if plus else (features.allocations,):
            data = Dataset(inputs, features.labels, features.image_ids, features.ids)
            data.read(np.arange(len(features)))
    except RoleBreakError as error:
        raise RoleBreakError(f"Cannot train a probe on {workdir}: {error}") from error
    fit, fit_labels = parts.fit, features.labels[parts.fit]
    if plus:
        data = dataclasses.replace(data, inputs=plus_inputs(features))
        C = choose_c(data, np.flatnonzero(fit), seed, eps)
    probe = fit_probe(
        features.allocations[fit],
        fit_labels,
        statistics=statistics[fit] if plus else None,
        eps=eps,
        C=C,
    )
    probe, metrics, notes = _calibrated(probe, features, parts, false_alarm_rate)
    probe, metrics["unfamiliar_rate"] = _with_familiar(probe, features, parts)
    if not probe.familiar:
        notes.append(
            f"With under {_FEWEST_ROWS} rows or {_FEWEST_IMAGES} images to calibrate on, the probe "
            "cannot tell when an input is unfamiliar."
        )
    notes += filter(None, [model_labelled_note(manifest.settings)])

    responses = [response.text for response in features.responses.values()]
    training["habitual_styles"] = habitual_styles(responses, Lexicon(manifest.synonyms))
    training |= {"benchmark": manifest.benchmark, "extraction": manifest.settings, "C": float(C)}
    for prefix, rows in (("", fit), ("calibration_", parts.calibration), ("held_out_", parts.test)):
        training[f"{prefix}rows"] = int(rows.sum())
        training[f"{prefix}images"] = len(np.unique(features.image_ids[rows]))
    info = ProbeInfo(
        model=manifest.model,
        prompt=manifest.prompt,
        unit=manifest.unit,
        scored_token=manifest.settings["scored_token"],
        eps=probe.eps,
        synonyms=manifest.synonyms,
        training=training | {"notes": notes},
        metrics=metrics,
    )
    probe = dataclasses.replace(probe, info=info)
    save_probe(path, probe)
    return probe


def scored_rows(probe: Probe, rows: Rows) -> Sample:
    scores = np.asarray(logits(probe, rows.allocations, token_statistics(rows)), float)
    return Sample(scores, rows.labels, rows.image_ids)


def _with_familiar(probe: Probe, rows: Rows, parts: Parts) -> tuple[Probe, float | None]:
    """The probe with where its training rows lay, and the share of test rows far from them."""
    images = np.unique(rows.image_ids[parts.calibration])
    if parts.calibration.sum() < _FEWEST_ROWS or len(images) < _FEWEST_IMAGES:
        return probe, None
    residuals = np.asarray(role_break(ilr(rows.allocations, probe.eps), probe.role))
    familiar = fit_familiar(residuals[parts.fit], residuals[parts.calibration])
    share = float(np.mean(np.asarray(is_unfamiliar(familiar, residuals[parts.test]))))
    return dataclasses.replace(probe, familiar=familiar), share


def _calibrated(
    probe: Probe, features: Features, parts: Parts, rate: float
) -> tuple[Probe, dict[str, Any], list[str]]:
    """The probe with its calibration, its figures on the test images, and notes for the user."""
    unit, scored = features.manifest.unit, scored_rows(probe, features)
    if unit == "answer" and not features.manifest.has_logprobs:
        note = "The probe is not calibrated, because the model's own answers are not known."
        ranking = ranking_metrics(features.labels[parts.test], scored.logits[parts.test])
        return probe, ranking, [f"{note} {without_output(features.manifest)}"]
    # Forced pairs are half wrong by construction. A user meets only the model's own answer.
    own = own_answers(features) if unit == "answer" else np.ones(len(features), bool)
    known, new, test = scored[parts.calibration & own], scored[parts.test & own], scored[parts.test]
    calibration, notes = calibrate(known, rate)
    metrics: dict[str, Any] = {**ranking_metrics(test.labels, test.logits)}
    if unit == "answer":
        metrics["own_answers_auroc"] = ranking_metrics(new.labels, new.logits)["auroc"]
    if calibration and len(new.labels):
        metrics["calibration"] = measure(calibration, known, new, rate)
    if metrics["auroc"] is None:
        notes.append("The held-out images hold only one class, so there is no AUROC.")
    if calibration and unit == "span":
        notes.append(
            "The calibration is for the benchmark's given responses. The model's own may be wrong "
            "more or less often."
        )
    return dataclasses.replace(probe, calibration=calibration), metrics, notes
