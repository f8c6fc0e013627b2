"""Reads several workdirs for the paper's tables, and tests the detector's lead across them."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.experiments.results import read_analysis, read_results

DETECTOR = "role_break"
_SAMPLE_SIZE = 500  # How many captions the paper's findings use (Section 3.1).


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run:
    """One workdir: a model on a benchmark."""

    workdir: str
    label: str  # The model's name, made unique among the runs of its benchmark.
    results: dict[str, Any]  # The content of results.json.
    analyses: dict[str, Any]  # That section of analysis.json, or nothing.
    repeat: bool  # An earlier run has the same model and benchmark.
    is_sample: bool  # It has as many captions as the paper's findings.
    findings_only: bool  # It is such a sample, and the same model has another run on captions.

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
    """Reads each workdir's results.json and, if it has one, its analysis.json.

    Args:
      workdirs: Evaluated workdirs. One that is named twice counts once.

    Returns:
      The runs in the order given, the significance tests, and notes on what makes runs unlike.
    """
    if not workdirs:
        raise RoleBreakError("Name at least one workdir to compare.")
    paths: dict[str, str] = {}
    for path in (os.fspath(workdir) for workdir in workdirs):
        real = (
            path.rstrip("/") if storage.is_remote(path) else os.path.realpath(storage.as_path(path))
        )
        paths.setdefault(real, path)
    results = {path: read_results(path) for path in paths.values()}
    analyses = {path: read_analysis(path) for path in results}
    obstacles = {path: _obstacle(analyses[path], results[path]) for path in results}
    runs = _runs(results, {p: {} if obstacles[p] else analyses[p]["analyses"] for p in results})
    others = dict.fromkeys(n for run in runs for n in run.results["methods"] if n != DETECTOR)
    counted = [run for run in runs if not (run.repeat or run.findings_only)]
    tests = [_test(name, counted) for name in others]

    notes = [note for run in runs for note in _notes(run, runs[0], analyses[run.workdir])]
    for name in others:
        if (
            len(
                {
                    run.results["methods"][name].get("code")
                    for run in runs
                    if name in run.results["methods"]
                }
            )
            > 1
        ):
            notes.append(
                f"The file that defines {name} was not the same for all of these workdirs."
            )
    for obstacle in filter(None, dict.fromkeys(obstacles.values())):
        names = some_of(path for path in results if obstacles[path] == obstacle)
        notes.append(f"The tables of analyses leave out {names}: {obstacle}. Run analyze there.")
    return Comparison(runs=runs, significance=[test for test in tests if test], notes=notes)


def _obstacle(analysis: dict[str, Any], results: dict[str, Any]) -> str | None:
    """Why a workdir's analysis cannot stand beside its results, or None if it can."""
    if not analysis:
        return "there is no analysis.json"
    counts = ("rows", "images", "hallucinated")
    same = all(analysis["data"].get(key) == results["data"].get(key) for key in counts)
    # Forced answers are half wrong under any labels, so the counts alone cannot tell.
    same &= analysis["data"].get("features") in (None, results["data"].get("digest"))
    if not same or analysis["model"].get("fingerprint") != results["model"].get("fingerprint"):
        return "analysis.json and results.json are for different features or labels"
    return None


def _is_sample(results: dict[str, Any]) -> bool:
    extraction = results.get("extraction") if results["benchmark"] == "coco" else None
    return isinstance(extraction, dict) and extraction.get("num_images") == _SAMPLE_SIZE


def _runs(results: dict[str, dict[str, Any]], analyses: dict[str, dict[str, Any]]) -> list[Run]:
    """Tells models apart by their weights, and gives each one a single label in all tables."""
    models = {
        path: tuple(str(found["model"].get(k)) for k in ("family", "fingerprint", "first_layers"))
        for path, found in results.items()
    }
    names: dict[tuple[str, ...], str] = {}
    for path, model in models.items():
        described = results[path]["model"]
        cut = f", first {described['first_layers']} layers" if "first_layers" in described else ""
        names.setdefault(model, f"{described.get('name')}{cut}")
    pairs = {path: (models[path], found["benchmark"]) for path, found in results.items()}
    samples = {path for path, found in results.items() if _is_sample(found)}
    whole = {pair for path, pair in pairs.items() if path not in samples}
    cells = {path: (pair, path in samples) for path, pair in pairs.items()}
    runs = []
    for path, model in models.items():
        label, twins = names[model], [other for other in cells if cells[other] == cells[path]]
        if len(twins) > 1:
            label += f" ({path})"
        elif list(names.values()).count(label) > 1:
            label += f" (model {list(names).index(model) + 1}: {model[1][:8]})"
        run = Run(
            workdir=path,
            label=label,
            results=results[path],
            analyses=analyses[path],
            repeat=path != twins[0],
            is_sample=path in samples,
            findings_only=path in samples and pairs[path] in whole,
        )
        runs.append(run)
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


def _notes(run: Run, first: Run, analysis: dict[str, Any]) -> list[str]:
    notes, results = [], run.results
    if run.repeat:
        notes.append("repeats a model and benchmark, so means and the Wilcoxon test leave it out")
    if results["data"].get("partial"):
        notes.append("was evaluated on an unfinished extraction")
    if labels := (results.get("extraction") or {}).get("labels"):
        notes.append(f"was evaluated with the labels of {some_of(labels['files'])}")
    if labeller := (results.get("extraction") or {}).get(MODEL_LABELLED):
        notes.append(f"is model-labelled, by {labeller}")
    if results["unfinished"]:
        notes.append(f"did not finish {', '.join(results['unfinished'])}")
    if loose := [name for name, m in results["methods"].items() if not m.get("converged", True)]:
        notes.append(f"did not converge for {', '.join(loose)}")
    for key, value in results["settings"].items():
        if value != (other := first.results["settings"].get(key)):
            notes.append(f"has {key} {value}, and {first.workdir} has {other}")
        if run.analyses and value != (analysed := analysis["settings"].get(key, value)):
            notes.append(f"was evaluated with {key} {value}, but analysed with {analysed}")
    return [f"{run.workdir} {note}." for note in notes]
