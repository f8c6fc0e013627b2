"""Finds the method or the measurement that a flag names as `FILE.py:NAME`."""

import runpy
import sys
from pathlib import Path
from typing import TypeVar

from rolebreak_jax.errors import RoleBreakError, quoted, some_of

KindT = TypeVar("KindT")


def own_object(reference: str | KindT, kind: type[KindT]) -> str | KindT:
    """Runs the file and returns its object. Anything that names no file is returned as it is."""
    if not isinstance(reference, str | kind):
        raise RoleBreakError(f"{quoted(reference)} is neither a name nor an rb.{kind.__name__}.")
    if not isinstance(reference, str) or not (reference.endswith(".py") or ".py:" in reference):
        return reference
    stem, _, name = reference.rpartition(".py")
    if not (path := Path(f"{stem}.py").expanduser()).is_file():
        raise RoleBreakError(f"The file {path} does not exist.")
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # It may import the files beside it, as a script can.
    defined = {k: v for k, v in runpy.run_path(str(path)).items() if isinstance(v, kind)}
    if name[1:] not in defined:
        choices = some_of(f"{path}:{each}" for each in defined)
        advice = f"Give one of {choices}." if defined else "The file defines none."
        raise RoleBreakError(f"{reference} does not name an rb.{kind.__name__}. {advice}")
    return defined[name[1:]]
