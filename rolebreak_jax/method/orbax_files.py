"""Orbax checkpoints of small NumPy trees in a local folder, by one process alone."""

import json
import os
import pathlib
import subprocess
import sys
from typing import Any

import jax
import numpy as np

_Parts = dict[str, dict[str, np.ndarray]]


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # Slow to import, and the pure functions do without it.

    # By default Orbax waits for every host of the job.
    process = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=process, active_processes={process})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def write(folder: pathlib.Path, parts: _Parts) -> None:
    """Saves float32 arrays under an absolute path that does not exist yet."""
    if jax.process_index() == 0:
        with _checkpointer() as checkpointer:
            checkpointer.save(folder, parts)
        return
    # On any other host Orbax skips NumPy arrays without a word. A fresh process is its own host 0.
    subprocess.run(
        [sys.executable, "-P", __file__, folder],
        input=json.dumps(parts, default=np.ndarray.tolist).encode(),
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        check=True,
    )


def read(folder: pathlib.Path) -> _Parts:
    with _checkpointer() as checkpointer:
        return checkpointer.restore(folder)


if __name__ == "__main__":
    tree = json.load(sys.stdin)
    arrays = {k: {n: np.array(v, np.float32) for n, v in part.items()} for k, part in tree.items()}
    write(pathlib.Path(sys.argv[1]), arrays)
