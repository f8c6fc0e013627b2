"""Chooses among the probes that come with a model, for a user who has named none."""

import functools
import shlex
from pathlib import Path

from rolebreak_jax import shipped
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import Probe, load_probe
from rolebreak_jax.models.model import Model
from rolebreak_jax.text.prompts import is_yes_no_question
from rolebreak_jax.units import ANSWER, MENTION, WORD, unit_named


def default_probe(model: Model, prompt: str, unit: str | None = None) -> Probe:
    """The model's probe for this unit.

    Without a unit, a yes/no question gets the probe for answers. Any other prompt gets that for
    words or, if the model has none, that for mentions.
    """
    usual = [ANSWER] if is_yes_no_question(prompt) else [WORD, MENTION]
    name = shipped.name_of(model.identity["fingerprint"])
    for task in (each.shipped_probe for each in ([unit_named(unit)] if unit else usual)):
        own, ours = model.family.folder / task, shipped.folder_of(f"{name}/{task}")
        if own.is_dir() or (name and ours.is_dir()):
            return _load_once(own if own.is_dir() else ours)
    if unit == WORD.name:
        raise RoleBreakError(
            f"No probe for words comes with {model.name}. Train one on --benchmark=unlabelled, "
            "which needs only photographs, and name it with --probe."
        )
    raise no_probe_error(model.name)


def for_default_probes(model: Model) -> Model:
    """The model with the options of its shipped probes, except where the user has set others."""
    name = shipped.name_of(model.identity["fingerprint"])
    return model.preferring(shipped.ALIASES[name].options) if name else model


def no_probe_error(model_name: str) -> RoleBreakError:
    flag = f"--model={shlex.quote(model_name)}"
    return RoleBreakError(
        f"No probe comes with {model_name}, so detection needs --probe. Name one with --probe, or "
        "`probe=` in Python. To make runs/mine/probe from a folder of photographs, run `rolebreak "
        f"extract {flag} --benchmark=unlabelled --images=photos --workdir=runs/mine`, and "
        "then `rolebreak train --tune --workdir=runs/mine`. `rolebreak adapt` moves a probe "
        "to a fine-tune of its model. These models come with probes: "
        f"{', '.join(shipped.models_with_probes())}."
    )


@functools.cache
def _load_once(folder: Path) -> Probe:
    return load_probe(folder)
