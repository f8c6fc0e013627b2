"""Chooses between the two probes that come with the photograph model."""

import functools
from pathlib import Path

from rolebreak_jax.data.prompts import is_yes_no_question
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import Probe, load_probe
from rolebreak_jax.models.model import Model

# The probes' folders, inside the model's own.
ANSWERS, CAPTIONS = "answers", "captions"


def default_probe(model: Model, prompt: str) -> Probe:
    """The model's probe for answers if the prompt is a yes/no question, or else for captions."""
    folder = model.family.folder / (ANSWERS if is_yes_no_question(prompt) else CAPTIONS)
    if not folder.is_dir():
        raise RoleBreakError(
            f"No probe comes with {model.name}. Name one with --probe, or `probe=` in Python; "
            "`rolebreak run` trains it."
        )
    return _load_once(folder)


@functools.cache
def _load_once(folder: Path) -> Probe:
    return load_probe(folder)
