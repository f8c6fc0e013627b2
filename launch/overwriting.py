"""Keeps a command's outputs off its inputs.

Files under a workdir are checked as `storage.writing` writes them. The files that flags name are
checked here too, before any work is done.
"""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from absl import flags

from rolebreak_jax import storage
from rolebreak_jax.data.formats.images import has_image_suffix
from rolebreak_jax.errors import RoleBreakError

_OUTPUTS = ("output", "html")
# Any other setting that names a file counts as an input, so that a new one cannot be forgotten.
_NOT_INPUTS = (*_OUTPUTS, "workdir")
_DATASET_FILES = ("*.parquet", "*.arrow", "metadata.*", "state.json", "dataset_*.json")


def protect(settings: Mapping[str, Any]) -> None:
    """Notes the files that these settings name, and refuses an output flag that names one too."""
    for name, value in settings.items():
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, str) and name not in _NOT_INPUTS and _may_be_a_path(item):
                storage.INPUTS[item] = f"--{name}"
    for name in _OUTPUTS:
        if name in flags.FLAGS and (output := flags.FLAGS[name].value):
            storage.check_not_an_input(output)
            _check_not_inside_an_input(name, Path(os.path.realpath(storage.as_path(output))))
    _check_standard_output()


def _may_be_a_path(text: str) -> bool:
    is_address = storage.is_remote(text) and " " not in text
    return is_address or os.path.exists(os.path.expanduser(text))


def _check_not_inside_an_input(flag: str, output: Path) -> None:
    """Rows may name images anywhere, and a model's, probe's or dataset's folder is read whole."""
    if not output.is_file():
        return
    if has_image_suffix(output.name):
        raise RoleBreakError(f"--{flag} would overwrite the image {output}. Choose another name.")
    for name, source in storage.INPUTS.items():
        if source in ("--model", "--base_model", "--probe"):
            is_read = output.suffix not in (".jsonl", ".html")
        else:
            is_read = any(output.match(pattern) for pattern in _DATASET_FILES)
        folder = Path(os.path.realpath(os.path.expanduser(name)))
        # The hub's cache holds a checkpoint as a folder of links.
        if is_read and folder.is_dir() and (folder in output.parents or _links(folder, output)):
            raise RoleBreakError(
                f"--{flag} would overwrite {output}, which is part of the input {source}={name}. "
                "Choose another name."
            )


def _links(folder: Path, file: Path) -> bool:
    return any(entry.is_file() and entry.samefile(file) for entry in folder.iterdir())


def _check_standard_output() -> None:
    """With `>> input.jsonl`, a command would read its own lines without end."""
    try:
        printed_to = os.fstat(sys.stdout.fileno())
    except (OSError, ValueError):
        return
    for name, flag in storage.INPUTS.items():
        path = os.path.expanduser(name)
        if os.path.isfile(path) and os.path.samestat(os.stat(path), printed_to):
            raise RoleBreakError(f"The output is redirected to the input {flag}={name}.")
