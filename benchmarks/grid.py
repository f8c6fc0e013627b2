"""Runs the whole grid on small random checkpoints, runs it again, and compiles its LaTeX.

    python -m benchmarks.grid --folder=/tmp/grid

This checks that every model, benchmark and table work together. The figures mean nothing. It needs
the `test` extra, which writes the checkpoints, and pdflatex.
"""

import csv
import os
import resource
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from benchmarks.common import report
from rolebreak_jax.configs import paper
from rolebreak_jax.report.paper_tables import TABLES
from tests.launch.small_grid import write_small_grid

_FOLDER = flags.DEFINE_string("folder", None, "For the checkpoints, data and runs.", required=True)
_IMAGES = flags.DEFINE_integer("images", 20, "How many images each benchmark has.")
_THOROUGH = flags.DEFINE_list(
    "thorough", "llava_7b_amber", "The pairs that get every method and analysis, not just a few."
)


def _cpu_seconds(command: Sequence[str], log: Path) -> float:
    # Programs this small spend their time being compiled.
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "True"}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with log.open("w") as output:
        done = subprocess.run(command, stdout=output, cwd=log.parent, env=environment, check=False)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed. Its output is in {log}.")
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main(_: Sequence[str]) -> None:
    folder = Path(_FOLDER.value).resolve()
    runs, tables = folder / "runs", folder / "runs" / "tables"
    config = write_small_grid(folder, paper.MODELS, _IMAGES.value, _THOROUGH.value)
    command = [sys.executable, "-m", "rolebreak_jax.launch.grid", "--num_processes=1"]
    command += [f"--config={config}", f"--workdir={runs}"]
    for attempt in ("first", "again"):
        seconds = _cpu_seconds(command, folder / f"{attempt}.log")
        report(run=attempt, pairs=len(paper.grid()), cpu_seconds=seconds)

    for table in TABLES:
        rows = list(csv.DictReader((tables / f"{table.name}.csv").read_text().splitlines()))
        pairs = {(row["model"], row["benchmark"]) for row in rows}
        report(table=table.name, figures=len(rows), pairs=len(pairs))
        if not rows:
            sys.exit(f"The table {table.name} is empty.")
    latex = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "document.tex"]
    _cpu_seconds(latex, tables / "pdflatex.txt")
    overfull = (tables / "pdflatex.txt").read_text(errors="replace").count("Overfull")
    report(pdf=str(tables / "document.pdf"), overfull_boxes=overfull)


if __name__ == "__main__":
    app.run(main)
