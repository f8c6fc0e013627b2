"""What the paper's tables read from: each workdir's numbers, under the keys that lead to them."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rolebreak_jax.experiments.compare import DETECTOR, Comparison, Run
from rolebreak_jax.experiments.published import (
    ALL_MODELS,
    PAPER_BENCHMARKS,
    PAPER_MODELS,
    paper_model,
)

Keys = tuple[str, ...]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Source:
    """The numbers of one model on one benchmark."""

    model: str
    benchmark: str
    numbers: dict[Keys, float]  # Such as ("methods", "role_break", "auroc"): 0.97.
    paper_model: str  # Its column in published.csv, or "" if the paper has no such model.
    workdir: str = ""
    repeat: bool = False  # An earlier source has the same model and benchmark.


def main_runs(comparison: Comparison) -> list[Source]:
    """Every run, except samples of 500 captions that have a larger run beside them."""
    return [_source(run, run.benchmark) for run in comparison.runs if not run.findings_only]


def findings_runs(comparison: Comparison) -> list[Source]:
    """Every run. One on 500 captions is named coco500: the paper's findings are for that size."""
    return [_source(run, "coco500" if run.is_sample else run.benchmark) for run in comparison.runs]


def first_runs(comparison: Comparison) -> list[Source]:
    """Each model's first run, for figures that do not depend on the benchmark."""
    first: dict[str, Source] = {}
    for source in main_runs(comparison):
        first.setdefault(source.model, source)
    return list(first.values())


def significance_tests(comparison: Comparison) -> list[Source]:
    """The tests over all runs, as one source. The paper's stand beside them for its whole grid."""
    tests = {test.method: dataclasses.asdict(test) for test in comparison.significance}
    cells = sorted((s.paper_model, s.benchmark) for s in main_runs(comparison) if not s.repeat)
    whole = cells == sorted((m, b) for m in PAPER_MODELS.values() for b in PAPER_BENCHMARKS)
    numbers, column = dict(_numbers({"significance": tests})), ALL_MODELS if whole else ""
    return [Source(model="all", benchmark="all", numbers=numbers, paper_model=column)]


def _source(run: Run, benchmark: str) -> Source:
    numbers = dict(_numbers(run.results | {"analyses": run.analyses}))
    return Source(
        model=run.label,
        benchmark=benchmark,
        numbers=numbers | dict(_derived(run, numbers)),
        paper_model=paper_model(run.results["model"]),
        workdir=run.workdir,
        repeat=run.repeat,
    )


def _numbers(tree: Mapping[str, Any], above: Keys = ()) -> Iterator[tuple[Keys, float]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _numbers(value, (*above, key))
        elif isinstance(value, int | float):
            yield (*above, key), value


def _derived(run: Run, numbers: Mapping[Keys, float]) -> Iterator[tuple[Keys, float]]:
    """The few figures that the paper prints and our files only imply."""
    for keys, value in numbers.items():
        match keys:
            case ("flipping", "before" | "after" as stage, metric):
                seeds = [v for k, v in numbers.items() if k[1:2] + k[3:] == ("per_seed", *keys[1:])]
                if len(seeds) > 1:
                    yield ("flipping", stage, f"{metric}_std"), float(np.std(seeds, ddof=1))
            case ("analyses", "amplitude", "spaces", _, "after", statistic):
                if (before := numbers.get((*keys[:4], "before", statistic))) is not None:
                    yield (*keys[:4], "change", statistic), value - before
            # A benchmark without subsets is its own one subset.
            case ("methods", name, figure) if name == DETECTOR:
                if not run.results["methods"][name].get("per_subset"):
                    yield ("methods", name, "per_subset", "all", figure), value
