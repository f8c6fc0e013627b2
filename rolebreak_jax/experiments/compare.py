"""Several workdirs' results side by side, and whether the detector's lead is significant."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.results import read_results

DETECTOR = "role_break"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    workdir: str
    label: str  # The model's name, made unique among the runs of its benchmark.
    results: dict[str, Any]
    repeat: bool  # An earlier run has the same model and benchmark.

    @property
    def benchmark(self) -> str:
        return self.results["benchmark"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Significance:
    """The detector against one method, paired by model, benchmark and seed."""

    method: str
    pairs: int
    wins: int
    mean_gain: float  # In AUROC, 0 to 1.
    p_value: float  # One-sided Wilcoxon signed-rank test that the detector is better.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Comparison:
    runs: list[Run]
    significance: list[Significance]
    notes: list[str]


def compare(workdirs: Sequence[storage.PathLike]) -> Comparison:
    """Reads each workdir's results.json. Every workdir keeps a column of its own."""
    if not workdirs:
        raise RoleBreakError("Name at least one workdir to compare.")
    paths: dict[str, str] = {}
    for path in (os.fspath(workdir) for workdir in workdirs):
        real = (
            path.rstrip("/") if storage.is_remote(path) else os.path.realpath(storage.as_path(path))
        )
        paths.setdefault(real, path)
    runs = _label({path: read_results(path) for path in paths.values()})
    others = dict.fromkeys(n for run in runs for n in run.results["methods"] if n != DETECTOR)
    tests = [_test(name, [run for run in runs if not run.repeat]) for name in others]
    return Comparison(
        runs=runs,
        significance=[test for test in tests if test],
        notes=[note for run in runs for note in _notes(run, runs[0])],
    )


def _label(results: dict[str, dict[str, Any]]) -> list[Run]:
    models = {
        path: (str(found["model"].get("family")), str(found["model"].get("fingerprint")))
        for path, found in results.items()
    }
    names: dict[tuple[str, str], str] = {}
    for path, model in models.items():
        names.setdefault(model, str(results[path]["model"].get("name")))
    cells = {path: (models[path], found["benchmark"]) for path, found in results.items()}
    runs = []
    for path, model in models.items():
        label, twins = names[model], [other for other in cells if cells[other] == cells[path]]
        if len(twins) > 1:
            label += f" ({path})"
        elif list(names.values()).count(label) > 1:
            label += f" (model {list(names).index(model) + 1}: {model[1][:8]})"
        runs.append(Run(workdir=path, label=label, results=results[path], repeat=path != twins[0]))
    return runs


def _test(method: str, runs: Sequence[Run]) -> Significance | None:
    gains = [
        ours["auroc"] - methods[method]["per_seed"][seed]["auroc"]
        for methods in (run.results["methods"] for run in runs)
        if DETECTOR in methods and method in methods
        for seed, ours in methods[DETECTOR]["per_seed"].items()
        if seed in methods[method]["per_seed"]
    ]
    if not gains:
        return None
    return Significance(
        method=method,
        pairs=len(gains),
        wins=sum(gain > 0 for gain in gains),
        mean_gain=float(np.mean(gains)),
        p_value=float(stats.wilcoxon(gains, alternative="greater").pvalue) if any(gains) else 1.0,
    )


def _notes(run: Run, first: Run) -> list[str]:
    notes, results = [], run.results
    if run.repeat:
        notes.append("repeats a model and benchmark, so the Wilcoxon test leaves it out")
    if results["data"].get("partial"):
        notes.append("was evaluated on an unfinished extraction")
    if results["unfinished"]:
        notes.append(f"did not finish {', '.join(results['unfinished'])}")
    if loose := [name for name, m in results["methods"].items() if not m.get("converged", True)]:
        notes.append(f"did not converge for {', '.join(loose)}")
    for key, value in results["settings"].items():
        if value != (other := first.results["settings"].get(key)):
            notes.append(f"has {key} {value}, and {first.workdir} has {other}")
    return [f"{run.workdir} {note}." for note in notes]
