"""Keeps compiled programs between commands. No fault of that folder may end a run."""

import contextlib
import glob
import os
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax

_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^'/]+)'")


def use() -> None:
    # XLA's GPU autotuner would write there too, and it aborts the process if it cannot.
    if "JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES" not in os.environ:
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := writable_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
        _replace_damaged_entries(folder)


def writable_folder() -> Path | None:
    """The cache's folder, or None if the home is missing or read-only."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rolebreak-jax"
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return folder
    except (OSError, RuntimeError):
        return None


def _replace_damaged_entries(folder: Path) -> None:
    """JAX only warns of an entry that it cannot read, at every run, and never writes over it."""
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *where: Any, **more: Any) -> None:
        if not (fault := _FAULT.match(str(message))):
            show(message, *where, **more)
        elif fault[1] == "reading":
            # The warning names the program but not its entry. The others are soon compiled again.
            for entry in folder.glob(f"{glob.escape(fault[2])}-*"):
                with contextlib.suppress(OSError):
                    entry.unlink()

    warnings.filterwarnings("always", _FAULT.pattern)
    warnings.showwarning = mend_or_show
