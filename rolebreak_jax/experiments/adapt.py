"""Moves a probe to a related model or setting, without people's labels. Its ranking is kept."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.method import Dataset
from rolebreak_jax.experiments.splits import SEEDS, hold_out
from rolebreak_jax.experiments.train import Parts, scored_rows, with_familiar
from rolebreak_jax.experiments.tuning import plus_inputs, token_statistics
from rolebreak_jax.method import Probe, ProbeInfo, load_probe
from rolebreak_jax.method.artifact import INDEX
from rolebreak_jax.method.calibration import Calibration, false_alarm_cut
from rolebreak_jax.method.probe import Plus
from rolebreak_jax.method.record import Adaptation, read_record
from rolebreak_jax.method.role import Role, fit_role, ilr
from rolebreak_jax.store.features import Features
from rolebreak_jax.store.shards import Store
from rolebreak_jax.units import MENTION, WORD, stored_unit

# Of `role_agreement`. The roles of heads that are not the same ones agree by about 0.
LEAST_AGREEMENT = 0.5
# A model that denies fewer of its own claims than this says Yes to almost anything.
_FEWEST_DENIALS = 0.02
_FEWEST_IMAGES = 100
_HOW_IT_WROTE = ("caption_prompt", "max_new_tokens", "sampling", "dtype")


def check_movable(source: Probe, model: Mapping[str, Any], *, unchanged: bool) -> None:
    """Refuses a probe that cannot be moved to the model with this description."""
    if source.info is None:
        raise RoleBreakError(
            "This probe does not record its model, so any model of its size accepts it as it is."
        )
    sizes = [
        f"{each['family']} with {each.get('all_layers', each['layers'])} layers of "
        f"{each['heads']} heads"
        for each in (source.info.model, model)
    ]
    if sizes[0] != sizes[1]:
        raise RoleBreakError(
            f"A probe moves only between models with the same heads, but it is for {sizes[0]}, and "
            f"{model['name']} is {sizes[1]}. Train a probe on --benchmark=unlabelled instead."
        )
    if not unchanged and (unit := stored_unit(source.info.unit)) not in (WORD, MENTION):
        raise RoleBreakError(
            f"Captions can adapt only a probe for words or mentions, and this one is for "
            f"{unit.plural}. --unchanged moves it as it is."
        )


def check_workdir(workdir: storage.PathLike, source: Probe, *, unchanged: bool) -> None:
    """Refuses a workdir whose probe would be lost, or whose features would not be the probe's."""
    if storage.exists((folder := storage.as_path(workdir) / "probe") / INDEX):
        moves = read_record(load_probe(folder).info).adaptations
        if not moves or moves[-1].weights != weights_digest(source):
            raise RoleBreakError(
                f"The new probe would replace another one in {folder}. Choose another --workdir."
            )
    if unchanged and Store.exists(workdir):
        raise RoleBreakError(f"{workdir} holds features. Give --unchanged a --workdir of its own.")


def move_unchanged(
    source: Probe, name: str, model: dict[str, Any], prompt: dict[str, Any]
) -> Probe:
    """The same probe, but accepted by this model and prompt format. `name` is the source's."""
    check_movable(source, model, unchanged=True)
    info = _moved_info(source, name, model, prompt, [], {})
    return dataclasses.replace(_without_scale(source), info=info)


def adapt(source: Probe, name: str, features: Features, false_alarm_rate: float) -> Probe:
    """The probe with its role, threshold and familiar inputs set again on the new captions.

    Only the role's means move. New deviations would change each head's weight, and that ranked the
    model's mistakes worse.

    Args:
      source: The probe to move.
      name: What the record calls it.
      features: The words of `--benchmark=unlabelled`, from the new model or setting.
      false_alarm_rate: The share of the words that are labelled faithful to flag.
    """
    manifest = features.manifest
    check_movable(source, manifest.model, unchanged=False)
    assert source.info is not None
    names_objects = stored_unit(source.info.unit).names_objects
    used = features.categories != "" if names_objects else np.ones(len(features), bool)
    faithful = used & (features.labels == 0)
    if faithful.sum() < (needed := math.ceil(1 / false_alarm_rate)):
        raise RoleBreakError(
            f"A false-alarm rate of {false_alarm_rate:g} takes {needed} faithful words to set, but "
            f"the captions have {faithful.sum()} that this probe scores. Give more photographs."
        )
    rows = Dataset(plus_inputs(features), features.labels, features.image_ids, features.ids)
    rows.read(np.arange(len(features)))  # It refuses NaN, and names the rows.

    probe = _centred(_without_scale(source), features, faithful)
    if (agreement := role_agreement(source.role, probe.role)) < LEAST_AGREEMENT:
        raise RoleBreakError(
            f"The heads of {manifest.model['name']} do not play the roles that this probe knows: "
            f"they agree by {agreement:.2f}, and {LEAST_AGREEMENT} is needed. The features are "
            "kept, so `rolebreak train --tune` on this workdir makes a probe of its own."
        )
    cut = false_alarm_cut(scored_rows(probe, features).logits[faithful], false_alarm_rate)
    # Second answers can be too often wrong to calibrate the probabilities too.
    probe = dataclasses.replace(probe, calibration=_threshold_alone(cut))

    images = len(np.unique(features.image_ids[used]))
    notes = _doubts(features.labels[used], images)
    held = hold_out(features.image_ids, SEEDS[0])
    probe, _ = with_familiar(probe, features, Parts(used & ~held, used & held, used & held), notes)
    info = _moved_info(
        source,
        name,
        manifest.model,
        manifest.prompt,
        notes,
        manifest.settings,
        images=images,
        rows=int(faithful.sum()),
        judge=manifest.settings.get(MODEL_LABELLED),
        false_alarm_rate=float(false_alarm_rate),
        role_agreement=round(agreement, 4),
    )
    return dataclasses.replace(probe, info=info)


def role_agreement(first: Role, second: Role) -> float:
    """The correlation of two roles' means [L, H, 3], averaged over the three balances.

    Each layer's average is taken out first, because unrelated models agree in that too.
    """
    a, b = (np.asarray(r.mean - r.mean.mean(1, keepdims=True), float) for r in (first, second))
    lengths = np.sqrt((a**2).sum((0, 1)) * (b**2).sum((0, 1)))
    return float(np.mean((a * b).sum((0, 1)) / np.maximum(lengths, np.finfo(float).tiny)))


def weights_digest(probe: Probe) -> str:
    return hashlib.sha256(np.asarray(probe.weights).tobytes()).hexdigest()[:16]


def _threshold_alone(cut: ArrayLike) -> Calibration:
    return Calibration(slope=jnp.ones(()), intercept=jnp.zeros(()), cut=jnp.float32(cut))


def _without_scale(probe: Probe) -> Probe:
    """A probe whose raw probabilities are this one's calibrated ones, with the same flags.

    The scale is still the best guess. But it has not been checked on the new model, and every
    release reads a slope of 1 and an intercept of 0 as not calibrated.
    """
    if not (scale := probe.calibration):
        return probe
    return dataclasses.replace(
        probe,
        weights=scale.slope * probe.weights,
        bias=scale.slope * probe.bias + scale.intercept,
        plus=probe.plus and Plus(probe.plus.role, scale.slope * probe.plus.weights),
        calibration=_threshold_alone(scale.slope * scale.cut + scale.intercept),
    )


def _centred(source: Probe, features: Features, faithful: np.ndarray) -> Probe:
    """The probe with the means of the rows in the mask `faithful` [N] as its role's."""

    def moved(role: Role, values: ArrayLike) -> Role:
        return Role(fit_role(values, faithful).mean, role.std)

    plus = source.plus and Plus(
        moved(source.plus.role, token_statistics(features)), source.plus.weights
    )
    role = moved(source.role, ilr(features.allocations, source.eps))
    return dataclasses.replace(source, role=role, plus=plus, familiar=None)


def _doubts(labels: np.ndarray, images: int) -> list[str]:
    notes = []
    if images < _FEWEST_IMAGES:
        notes.append(f"With only {images} photographs, the threshold is rough. Give about 200.")
    if labels.mean() < _FEWEST_DENIALS:
        notes.append(
            f"The second answers deny only {labels.mean():.1%} of the claims. So wrong words "
            "helped to set the threshold, and it flags fewer words than it should. --judge names "
            "a model that answers better."
        )
    return notes


def _moved_info(
    source: Probe,
    name: str,
    model: dict[str, Any],
    prompt: dict[str, Any],
    notes: list[str],
    settings: Mapping[str, Any],
    **basis: Any,
) -> ProbeInfo:
    """The source's record of how its weights were trained, with the new model and this move."""
    info = source.info
    assert info is not None
    move = Adaptation(
        probe=name,
        weights=weights_digest(source),
        model=info.model,
        prompt=info.prompt,
        **basis,
    )
    earlier = info.training.get("adaptations", [])
    training = info.training | {"adaptations": [*earlier, dataclasses.asdict(move)], "notes": notes}
    if settings:
        kept = {
            k: v for k, v in info.training.get("extraction", {}).items() if k not in _HOW_IT_WROTE
        }
        training["extraction"] = kept | {k: settings[k] for k in _HOW_IT_WROTE if k in settings}
    # The source's figures were measured on another model, and none has been on this one.
    metrics: dict[str, Any] = {"auroc": None, "auprc": None}
    metrics |= {} if read_record(info).kinds is None else {"kinds": []}
    return dataclasses.replace(info, model=model, prompt=prompt, training=training, metrics=metrics)
