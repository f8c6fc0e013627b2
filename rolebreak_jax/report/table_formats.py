"""Writes tables for the terminal, or as Markdown, LaTeX or CSV. Cells are always plain text."""

import csv
import dataclasses
import io
import re
from collections.abc import Iterable, Sequence

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

LATEX_WIDTH = 104  # About how many characters of a small table fit across `latex_document`'s page.
# Longer headings and labels fold onto more lines. Figures always stay whole.
_HEADING_WIDTH, _LABEL_WIDTH = 14, 28

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# An underscore inside a word is plain text in Markdown.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~#$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # After `\\`, these are its options.
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
    }
)


@dataclasses.dataclass(frozen=True)
class Table:
    """A grid of text. Each row starts with its labels, and its figures follow."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1  # How many columns come before the figures.

    @property
    def width(self) -> int:
        """The characters that a line takes, once long headings and labels are folded."""
        total = 0
        for index, name in enumerate(self.header):
            cells = max(len(row[index]) for row in self.rows)
            cells = min(cells, _LABEL_WIDTH) if index < self.labels else cells
            total += max(cells, min(len(name), _HEADING_WIDTH)) + 2
        return total - 2

    def beside(self, other: "Table") -> "Table":
        """This table with the other's columns added on its right."""
        rows = [[*left, *right] for left, right in zip(self.rows, other.rows, strict=True)]
        return dataclasses.replace(self, header=[*self.header, *other.header], rows=rows)

    def without_empty_columns(self) -> "Table":
        kept = [i for i in range(len(self.header)) if any(row[i] for row in self.rows)]
        rows = [[row[i] for i in kept] for row in self.rows]
        return dataclasses.replace(self, header=[self.header[i] for i in kept], rows=rows)


def number(value: float | None, style: str, std: float | None = None) -> str:
    """A figure in a format such as ".3f". A style such as ".1%" gives no percent sign."""
    if value is None:
        return "n/a"
    figures = [value] if std is None else [value, std]
    return " ± ".join(format(figure, style).rstrip("%") for figure in figures)


def interval(bounds: Sequence[float] | None, style: str, between: str = " to ") -> str:
    return between.join(number(bound, style) for bound in bounds or ())


def _one_line(text: str) -> str:
    return _CONTROL.sub(" ", text)


def show(parts: Iterable[Table | str]) -> None:
    """Prints tables, and notes between them."""
    console = Console(highlight=False)
    for part in parts:
        if isinstance(part, str):
            console.print(Text(_one_line(part)))
            continue
        grid = rich.table.Table(
            box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
        )
        for index, name in enumerate(part.header):
            figures = max(len(row[index]) for row in part.rows) if index >= part.labels else 0
            grid.add_column(
                Text(_one_line(name)),
                justify="right" if figures else "left",
                overflow="fold",
                min_width=figures or None,
                max_width=max(figures, _HEADING_WIDTH) if figures else _LABEL_WIDTH,
                no_wrap=False,
            )
        for row in part.rows:
            grid.add_row(*(Text(_one_line(cell)) for cell in row))
        console.print()
        console.print(Text(_one_line(part.title), "bold"))
        console.print(grid, crop=False)  # A narrow terminal must not lose the last columns.


def _markdown_text(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", _one_line(text))


def to_markdown(parts: Iterable[Table | str]) -> str:
    blocks = []
    for part in parts:
        if isinstance(part, str):
            blocks.append(f"Note: {_markdown_text(part)}")
            continue
        rule = ["---" if i < part.labels else "---:" for i in range(len(part.header))]
        lines = [map(_markdown_text, row) for row in (part.header, rule, *part.rows)]
        grid = "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
        blocks += [f"## {_markdown_text(part.title)}", grid]
    return "\n\n".join(blocks) + "\n"


def _latex_text(text: str) -> str:
    # TeX would join two hyphens into a dash, and break a flag or a model's name.
    return re.sub("-(?=-)", "-{}", _one_line(text).translate(_LATEX))


def _latex_row(cells: Sequence[str], width: int, alignments: str) -> str:
    """A row in which the cells longer than `width` are folded, at a space, - or / if possible."""
    texts = []
    for cell, alignment in zip(cells, alignments, strict=True):
        lines = re.findall(rf"(?s).{{1,{width}}}(?:\Z|(?<=[-/ ]))|.{{1,{width}}}", cell)
        stack = r"\\".join(_latex_text(line.strip()) for line in lines)
        folded = rf"\shortstack[{alignment}]{{{stack}}}"
        texts.append(folded if len(cell) > width else _latex_text(cell))
    return " & ".join(texts) + r" \\"


def latex_document(name: str) -> str:
    """A whole document for pdflatex, which shows the file that `to_latex` gave this name."""
    return (
        "\\documentclass{article}\n\\usepackage[margin=15mm]{geometry}\n\\usepackage{booktabs}\n"
        f"\\begin{{document}}\n\\input{{{name}}}\n\\end{{document}}\n"
    )


def to_latex(parts: Iterable[Table | str]) -> str:
    """Tables and notes, to `\\input` in a document that loads booktabs."""
    blocks = []
    for part in parts:
        if isinstance(part, str):
            blocks.append(_latex_text(part))
            continue
        columns = "l" * part.labels + "r" * (len(part.header) - part.labels)
        header = _latex_row(part.header, _HEADING_WIDTH, columns)
        rows = [_latex_row(row, _LABEL_WIDTH, columns) for row in part.rows]
        lines = [
            r"\begin{table*}[htp]\centering\small",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}",
            rf"\caption{{{_latex_text(part.title)}}}",
            r"\end{table*}",
        ]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks) + "\n"


def _csv_cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    # A spreadsheet would run such text as a formula.
    text = _one_line(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def to_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_csv_cell(value) for value in row] for row in (header, *rows))
    return output.getvalue()
