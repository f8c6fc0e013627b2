"""The tables of `evaluate` and `compare`."""

import dataclasses
import shutil
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rolebreak_jax import storage
from rolebreak_jax.experiments.published import published
from rolebreak_jax.report.table_formats import Table, show, to_csv, to_latex, to_markdown

if TYPE_CHECKING:
    from rolebreak_jax.experiments.compare import Comparison, Run

_DETECTION = {"auroc": "AUROC", "auprc": "AUPRC"}
_FLIPPING = {"accuracy": "accuracy", "macro_f1": "macro-F1"}
# The same fits, measured on some of the test rows: each one's column and what it holds.
_PARTS = {
    "own_answers": ("Own", "the answers the model would give"),
    "first_mentions": ("First", "each object's first mention in a caption"),
}
_STAGES = ("before", "after")
_PAPER_NOTE = (
    "Paper: what Wang et al. (arXiv 2607.29412) report for a model of the same family and size, "
    "on the whole benchmark. Those figures were not measured here."
)
_CONTROL_NOTE = "* A control: it reads nothing from the model."

_Results = dict[str, Any]


def _percent(value: float | None, std: float | None = None) -> str:
    if value is None:
        return "n/a"
    return f"{100 * value:.2f}" + ("" if std is None else f" ± {100 * std:.2f}")


def _name(name: str, method: _Results) -> str:
    return name + "*" * method["control"]


def _paper(results: _Results, method: str, metric: str) -> str:
    return published(results["model"], results["benchmark"], method, metric) or ""


def _flipping(results: _Results, stage: str, metric: str) -> tuple[float, float | None]:
    """The mean, and its standard deviation over seeds."""
    flipping = results["flipping"]
    seeds = [seed[stage][metric] for seed in flipping["per_seed"].values()]
    return flipping[stage][metric], float(np.std(seeds, ddof=1)) if len(seeds) > 1 else None


def show_results(results: _Results) -> None:
    """Prints what `evaluate` returned."""
    show(_result_parts(results))


def _result_parts(results: _Results) -> Iterator[Table | str]:
    data, methods = results["data"], results["methods"]
    rows = [
        [
            _name(name, method),
            _percent(method["auroc"], method["auroc_std"]),
            "-".join(f"{100 * bound:.1f}" for bound in method["auroc_interval"] or ()),
            *(_percent(method[part]["auroc"]) if part in method else "" for part in _PARTS),
            _paper(results, name, "auroc"),
            _percent(method["auprc"]),
        ]
        for name, method in methods.items()
    ]
    # Files of the first release have no title.
    title = results.get("title") or f"{results['model']['name']} on {results['benchmark']}"
    title += f": {data['rows']:,} rows, {data['hallucinated'] / data['rows']:.1%} hallucinated"
    columns = dict(_PARTS.values())
    header = ["Method", "AUROC", "95% CI", *columns, "Paper", "AUPRC"]
    table = Table(title, header, rows).without_empty_columns()
    yield table
    seeds = ", ".join(map(str, results["settings"]["seeds"]))
    yield f"Percent, on held-out images; mean ± standard deviation over seeds {seeds}."
    for column, meaning in columns.items():
        if column in table.header:
            yield f"{column}: AUROC on {meaning}; n/a if a split has one class."
    if "Paper" in table.header:
        yield _PAPER_NOTE
    if any(method["control"] for method in methods.values()):
        yield _CONTROL_NOTE
    yield from _breakdown(methods)
    if "flipping" in results:
        rows = [
            [label, *(_percent(*_flipping(results, stage, metric)) for stage in _STAGES)]
            for metric, label in _FLIPPING.items()
        ]
        yield Table("Flipping the answers that role_break flags", ["", "Before", "After"], rows)
    yield ""
    if chair := results.get("chair"):
        yield (
            f"CHAIRs {chair['chair_s']:.1%} of {chair['captions']:,} captions, "
            f"CHAIRi {chair['chair_i']:.1%} of {chair['mentions']:,} mentions."
        )
    if data["partial"]:
        yield "The extraction is unfinished, so these figures cover part of the benchmark."
    yield from (f"{name} did not converge." for name, m in methods.items() if not m["converged"])
    for name, reason in (results["skipped"] | results["unfinished"]).items():
        yield f"No {name}. {reason}"


def _breakdown(methods: _Results) -> Iterator[Table]:
    """The first method, which is the detector if it was evaluated."""
    for name, method in list(methods.items())[:1]:
        for by in ("subset", "kind"):
            rows = [
                [label, *(_percent(part[key], part[f"{key}_std"]) for key in _DETECTION)]
                for label, part in method[f"per_{by}"].items()
            ]
            if len(rows) > 1:
                yield Table(f"{name} by {by}", [by.capitalize(), *_DETECTION.values()], rows)


def _detection_table(runs: Sequence["Run"], metric: str) -> Table:
    methods = {name: m for run in runs for name, m in run.results["methods"].items()}
    rows = [[_name(name, method)] for name, method in methods.items()]
    for name, row in zip(methods, rows, strict=True):
        for run in runs:
            found = run.results["methods"].get(name)
            row.append(_percent(found[metric], found[f"{metric}_std"]) if found else "-")
            row.append(_paper(run.results, name, metric))
    header = ["Method", *(name for run in runs for name in (run.label, "Paper"))]
    title = f"{_DETECTION[metric]} (%) on {runs[0].benchmark}"
    return Table(title, header, rows).without_empty_columns()


def _flipping_table(runs: Sequence["Run"], metric: str) -> Table:
    rows = [[run.label] for run in runs]
    for run, row in zip(runs, rows, strict=True):
        for stage in _STAGES:
            row.append(_percent(*_flipping(run.results, stage, metric)))
            row.append(_paper(run.results, f"{stage}_flipping", metric))
    title = f"Answer flipping: {_FLIPPING[metric]} (%) on {runs[0].benchmark}"
    header = ["Model", "Before", "Paper", "After", "Paper"]
    return Table(title, header, rows).without_empty_columns()


def _comparison_parts(comparison: "Comparison", models_across: int) -> list[Table | str]:
    benchmarks: dict[str, list[Run]] = {}
    for run in comparison.runs:
        benchmarks.setdefault(run.benchmark, []).append(run)
    tables = [
        _detection_table(runs[start : start + models_across], metric)
        for runs in benchmarks.values()
        for metric in _DETECTION
        for start in range(0, len(runs), models_across)
    ]
    for runs in benchmarks.values():
        if flipped := [run for run in runs if "flipping" in run.results]:
            tables += [_flipping_table(flipped, metric) for metric in _FLIPPING]
    notes = ["Figures are means ± standard deviations over seeds, on held-out images."]
    if any("Paper" in table.header for table in tables):
        notes.append(_PAPER_NOTE)
    if any(m["control"] for run in comparison.runs for m in run.results["methods"].values()):
        notes.append(_CONTROL_NOTE)
    if rows := [
        [s.method, f"{s.wins} of {s.pairs}", f"{100 * s.mean_gain:+.2f}", f"{s.p_value:.2g}"]
        for s in comparison.significance
    ]:
        title = "role_break against each method: one-sided Wilcoxon signed-rank test"
        tables.append(Table(title, ["Method", "Wins", "AUROC gain", "p"], rows))
        notes.append(
            "The test pairs runs by model, benchmark and seed. Seeds share images, so the pairs "
            "are not independent and p is optimistic."
        )
    return [*tables, *notes, *comparison.notes]


def show_comparison(comparison: "Comparison") -> None:
    # The methods' names take 20 columns, and each model up to 23.
    show(_comparison_parts(comparison, max((shutil.get_terminal_size().columns - 20) // 23, 1)))


def _figures(run: "Run") -> Iterator[tuple[str, str, float, float | None]]:
    for name, method in run.results["methods"].items():
        yield from ((name, key, method[key], method[f"{key}_std"]) for key in _DETECTION)
    for stage in _STAGES if "flipping" in run.results else ():
        for key in _FLIPPING:
            yield f"{stage}_flipping", key, *_flipping(run.results, stage, key)


def write_comparison(comparison: "Comparison", folder: storage.PathLike) -> None:
    """Writes comparison.md, comparison.tex, comparison.csv and significance.csv."""
    figures = []
    for run in comparison.runs:
        for method, metric, value, std in _figures(run):
            paper = _paper(run.results, method, metric)
            fraction = round(float(paper) / 100, 4) if paper else None
            figures.append(
                [run.label, run.benchmark, method, metric, value, std, fraction, run.workdir]
            )
    files = {
        "comparison.md": to_markdown(_comparison_parts(comparison, 6)),
        "comparison.tex": to_latex(_comparison_parts(comparison, 3)),
        "comparison.csv": to_csv(
            ["model", "benchmark", "method", "metric", "value", "std", "paper", "workdir"], figures
        ),
        "significance.csv": to_csv(
            ["method", "pairs", "wins", "mean_gain", "p_value"],
            map(dataclasses.astuple, comparison.significance),
        ),
    }
    for name, text in files.items():
        storage.write_text(storage.as_path(folder) / name, text)
