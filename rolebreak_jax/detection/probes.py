"""Chooses among the probes that come with a model, for a user who has named none."""

import functools
import shlex
from pathlib import Path

from rolebreak_jax import shipped
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import Probe, load_probe
from rolebreak_jax.models.model import Model
from rolebreak_jax.text.prompts import is_yes_no_question
from rolebreak_jax.units import ANSWER, MENTION, unit_named


def default_probe(model: Model, prompt: str, unit: str | None = None) -> Probe:
    """The model's probe for this unit. Without a unit, a yes/no question gets that for answers."""
    usual = ANSWER if is_yes_no_question(prompt) else MENTION
    task = (unit_named(unit) if unit else usual).shipped_probe
    folder = model.family.folder / task
    if not folder.is_dir() and (name := shipped.name_of(model.identity["fingerprint"])):
        folder = shipped.folder_of(f"{name}/{task}")
    if not folder.is_dir() and task == shipped.WORDS:
        raise RoleBreakError(
            f"No probe for words comes with {model.name}. Train one on --benchmark=vqa or "
            "--benchmark=pairs, and name it with --probe."
        )
    if not folder.is_dir():
        raise no_probe_error(model.name)
    return _load_once(folder)


def for_default_probes(model: Model) -> Model:
    """The model with the options of its shipped probes, except where the user has set others."""
    name = shipped.name_of(model.identity["fingerprint"])
    return model.preferring(shipped.ALIASES[name].options) if name else model


def no_probe_error(model_name: str) -> RoleBreakError:
    flag = f"--model={shlex.quote(model_name)}"
    return RoleBreakError(
        f"No probe comes with {model_name}, so detection needs --probe. Name one with --probe, or "
        "`probe=` in Python. To make runs/mine/probe from a folder of photographs, run `rolebreak "
        f"label --images=photos --output=instances.json`, then `rolebreak extract {flag} "
        "--benchmark=coco --annotations=instances.json --images=photos --workdir=runs/mine`, and "
        "then `rolebreak train --tune --workdir=runs/mine`. These models come with probes: "
        f"{', '.join(shipped.models_with_probes())}."
    )


@functools.cache
def _load_once(folder: Path) -> Probe:
    return load_probe(folder)
