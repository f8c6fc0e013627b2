"""Lays out the paper's tables for `compare` and `grid`, and writes them to files."""

import collections
import dataclasses
import math
import shutil
from collections.abc import Iterator, Sequence

from rolebreak_jax import storage
from rolebreak_jax.experiments.compare import Comparison
from rolebreak_jax.report import table_formats as formats
from rolebreak_jax.report.paper_tables import TABLES, Figure, PaperTable, figures_of
from rolebreak_jax.report.result_tables import CONTROL_NOTE, PAPER_NOTE
from rolebreak_jax.report.table_formats import Table

_METRIC_NAMES = {
    "auroc": "AUROC",
    "auprc": "AUPRC",
    "features": "Features",
    "parameters": "Parameters",
    "macro_f1": "macro-F1",
    "split_half": "Split-half r",
    "snr": "SNR",
    "ks": "KS",
    "ks_change": "KS change",
    "smd": "SMD",
    "smd_change": "SMD change",
    "amplitude_auroc": "Amplitude AUROC",
    "pattern_auroc": "Pattern AUROC",
    "mean_gain": "AUROC gain",
    "p_value": "p",
}
_CSV_HEADER = ("model", "benchmark", "row", "metric", "value", "std", "paper", "paper_std")
_SEEDS_NOTE = "Figures with ± are means and standard deviations over seeds, on held-out images."
_EMPTY = "{}: no workdir has its figures. They come from rolebreak evaluate and analyze."

_Parts = list[Table | str]


def _labels(figure: Figure, fields: Sequence[str]) -> tuple[str, ...]:
    labels = {
        "model": figure.source.model,
        "benchmark": figure.source.benchmark,
        "row": figure.row + "*" * figure.control,
        "metric": _METRIC_NAMES.get(figure.read.metric, figure.read.metric),
    }
    return tuple(labels[field] for field in fields)


def _grouped(figures: Sequence[Figure], by: Sequence[str]) -> dict[tuple[str, ...], list[Figure]]:
    groups = collections.defaultdict(list)
    for figure in figures:
        groups[_labels(figure, by)].append(figure)
    return groups


def _text(figure: Figure) -> str:
    return formats.number(figure.value, figure.read.style, figure.std)


def _grids(table: PaperTable, title: str, figures: list[Figure], width: float) -> Iterator[Table]:
    """One grid of figures, in as many pieces as it takes to stay within `width` characters."""
    columns = _grouped(figures, table.across)
    # The fullest column has the lines in their proper order.
    ordered = [f for column in sorted(columns.values(), key=len, reverse=True) for f in column]
    sections = _grouped(ordered, table.down[:1]).values()
    lines = [line for section in sections for line in _grouped(section, table.down)]
    header = [table.row_name if field == "row" else field.capitalize() for field in table.down]
    piece = blank = Table(title, header, lines, len(header))
    for name, column in columns.items():
        cells = {_labels(figure, table.down): figure for figure in column}
        rows = [[_text(cells[k]), cells[k].paper] if k in cells else ["-", ""] for k in lines]
        pair = Table("", [", ".join(name), "Paper"], rows, 0).without_empty_columns()
        if piece is not blank and piece.beside(pair).width > width:
            yield piece
            piece = dataclasses.replace(blank, title=f"{title}, continued")
        piece = piece.beside(pair)
    yield piece


def _parts(table: PaperTable, figures: Sequence[Figure], width: float) -> _Parts:
    """A table's grids and its legend, or nothing if it has no figures."""
    parts: _Parts = []
    for labels, group in _grouped(figures, table.apart).items():
        title = table.title.format(**dict(zip(table.apart, labels, strict=True)))
        parts += _grids(table, title, group, width)
    return [*parts, table.legend] if parts and table.legend else parts


def _notes(comparison: Comparison, figures: Sequence[Figure]) -> _Parts:
    notes = {
        _SEEDS_NOTE: any(figure.std is not None for figure in figures),
        PAPER_NOTE: any(figure.paper for figure in figures),
        CONTROL_NOTE: any(figure.control for figure in figures),
    }
    return [*(note for note, applies in notes.items() if applies), *comparison.notes]


def show_comparison(comparison: Comparison) -> None:
    """Prints every table that has figures."""
    everything = []
    for table in TABLES:
        everything += (figures := figures_of(table, comparison))
        formats.show(_parts(table, figures, shutil.get_terminal_size().columns))
    formats.show(["", *_notes(comparison, everything)])


def _csv_row(figure: Figure) -> list[object]:
    names = figure.source.model, figure.source.benchmark, figure.row, figure.read.metric
    return [*names, figure.value, figure.std, *figure.paper_numbers(), figure.source.workdir]


def write_comparison(comparison: Comparison, folder: storage.PathLike) -> None:
    """Writes each table as Markdown, LaTeX and CSV, and files that gather them all.

    A table without figures gets its files too, so that none is left over from other workdirs.
    """
    found = {table.name: figures_of(table, comparison) for table in TABLES}
    files = {"document.tex": formats.latex_document("comparison")}
    for suffix, render, width, separator in (
        ("md", formats.to_markdown, math.inf, "\n"),
        # LaTeX can hold back only so many floating tables, and a new page places them all.
        ("tex", formats.to_latex, formats.LATEX_WIDTH, "\\clearpage\n"),
    ):
        sections = []
        for table in TABLES:
            if parts := _parts(table, found[table.name], width):
                sections.append(render(parts))
            notes = _notes(comparison, found[table.name])
            files[f"{table.name}.{suffix}"] = render((parts or [_EMPTY.format(table.name)]) + notes)
        notes = _notes(comparison, [figure for figures in found.values() for figure in figures])
        files[f"comparison.{suffix}"] = separator.join([*sections, render(notes)])
    for name, figures in found.items():
        files[f"{name}.csv"] = formats.to_csv((*_CSV_HEADER, "workdir"), map(_csv_row, figures))

    # These two files have columns of their own, which programs already read.
    rows = [
        [model, benchmark, f"{row}{suffix}", metric, value, std, paper, workdir]
        for name, suffix in (("detection", ""), ("flipping", "_flipping"))
        for model, benchmark, row, metric, value, std, paper, _, workdir in map(
            _csv_row, found[name]
        )
    ]
    header = ["model", "benchmark", "method", "metric", "value", "std", "paper", "workdir"]
    files["comparison.csv"] = formats.to_csv(header, rows)
    files["significance.csv"] = formats.to_csv(
        ["method", "pairs", "wins", "mean_gain", "p_value"],
        map(dataclasses.astuple, comparison.significance),
    )
    for name, text in files.items():
        storage.write_text(storage.as_path(folder) / name, text)
