"""The tables that `evaluate` prints for one workdir."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rolebreak_jax.report.published import paper_model, published
from rolebreak_jax.report.table_formats import Table, interval, number, show

_DETECTION = {"auroc": "AUROC", "auprc": "AUPRC"}
_FLIPPING = {"accuracy": "accuracy", "macro_f1": "macro-F1"}
# The same fits, measured on some of the test rows: each one's column and what it holds.
_PARTS = {
    "own_answers": ("Own", "the answers the model would give"),
    "first_mentions": ("First", "each object's first mention in a caption"),
    "within_position": ("Position", "pairs of rows at similar positions in their responses"),
    "within_category": ("Category", "pairs of rows about the same object"),
}
_STAGES = ("before", "after")
PAPER_NOTE = (
    "Paper: what Wang et al. (arXiv 2607.29412) report for a model of the same family and size, "
    "on the real benchmark. Those figures were not measured here."
)
CONTROL_NOTE = "* A control: it reads nothing from the model."

_Results = dict[str, Any]


def _percent(value: float | None, std: float | None = None) -> str:
    return number(value, ".2%", std)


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
            name + "*" * method["control"],
            _percent(method["auroc"], method["auroc_std"]),
            interval(method["auroc_interval"], ".1%", "-"),
            *(_percent(method[part]["auroc"]) if part in method else "" for part in _PARTS),
            published(paper_model(results["model"]), results["benchmark"], f"methods/{name}/auroc"),
            _percent(method["auprc"]),
        ]
        for name, method in methods.items()
    ]
    # The oldest files have no title.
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
        yield PAPER_NOTE
    if any(method["control"] for method in methods.values()):
        yield CONTROL_NOTE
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
    """The figures by subset and by kind, for the first method, which is normally the detector."""
    for name, method in list(methods.items())[:1]:
        for by in ("subset", "kind"):
            rows = [
                [label, *(_percent(part[key], part[f"{key}_std"]) for key in _DETECTION)]
                for label, part in method[f"per_{by}"].items()
            ]
            if len(rows) > 1:
                yield Table(f"{name} by {by}", [by.capitalize(), *_DETECTION.values()], rows)
