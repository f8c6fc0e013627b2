"""The one mechanism behind the paper's tables: from a table's declaration to its figures."""

import collections
import dataclasses
import decimal
import statistics
from collections.abc import Callable, Iterator, Sequence

from rolebreak_jax.experiments.compare import Comparison
from rolebreak_jax.experiments.published import ALL_MODELS, PAPER_MODELS, published
from rolebreak_jax.experiments.table_sources import Keys, Source, main_runs


@dataclasses.dataclass(frozen=True)
class Read:
    """One kind of figure in a table."""

    metric: str
    # The keys that lead to it in results.json or, from "analyses", in analysis.json. The one `*`
    # stands for any key, and that key names the figure's row.
    path: str
    style: str = ".2%"  # A format specification that gives the paper's units.


@dataclasses.dataclass(frozen=True, kw_only=True)
class PaperTable:
    """A table of the paper. Its layout uses a figure's `model`, `benchmark`, `row` and `metric`."""

    name: str  # Of its files.
    title: str  # It may hold the fields of `apart`, in braces.
    reads: Sequence[Read]
    sources: Callable[[Comparison], list[Source]] = main_runs
    mean_over_models: bool = False
    apart: Sequence[str] = ("benchmark",)  # Figures that differ in these go in separate grids.
    down: Sequence[str] = ("row",)  # These label a grid's lines,
    across: Sequence[str] = ("model",)  # and these its columns.
    row_name: str = "Probe"
    legend: str = ""


@dataclasses.dataclass(frozen=True)
class Figure:
    """One number of a table: what `read` finds in `source`, with `row` in place of its `*`."""

    source: Source
    read: Read
    row: str

    @property
    def keys(self) -> Keys:
        return tuple(self.row if key == "*" else key for key in self.read.path.split("/"))

    @property
    def value(self) -> float:
        return self.source.numbers[self.keys]

    @property
    def std(self) -> float | None:
        """The standard deviation over seeds, if there is one."""
        *above, last = self.keys
        return self.source.numbers.get((*above, f"{last}_std"))

    @property
    def control(self) -> bool:
        return bool(self.source.numbers.get((*self.keys[:-1], "control")))

    @property
    def paper(self) -> str:
        """The published figure as the paper prints it, or "" if there is none."""
        return published(self.source.paper_model, self.source.benchmark, "/".join(self.keys))

    def paper_numbers(self) -> tuple[float | None, float | None]:
        """The published figure and its deviation, in the units of `value`."""

        def number(text: str) -> float | None:
            text = text.replace(",", "").replace("K", "e3").replace("M", "e6")
            scale = 100 if self.read.style.endswith("%") else 1
            return float(decimal.Decimal(text) / scale) if text else None

        value, _, std = self.paper.partition(" ± ")
        return number(value), number(std)


def figures_of(table: PaperTable, comparison: Comparison) -> list[Figure]:
    """Every figure of the table that the compared workdirs hold."""
    figures = [
        Figure(source, read, row)
        for source in table.sources(comparison)
        for read in table.reads
        for row in _rows(source, read)
    ]
    return list(_means_over_models(figures)) if table.mean_over_models else figures


def _rows(source: Source, read: Read) -> list[str]:
    pattern = tuple(read.path.split("/"))
    star = pattern.index("*")
    return [
        keys[star]
        for keys in source.numbers
        if len(keys) == len(pattern) and (*keys[:star], "*", *keys[star + 1 :]) == pattern
    ]


def _means_over_models(figures: Sequence[Figure]) -> Iterator[Figure]:
    """Each model counts once, however many runs or rows it has."""
    groups = collections.defaultdict(list)
    for figure in figures:
        if not figure.source.repeat:
            groups[figure.source.benchmark, figure.read, figure.row].append(figure)
    for (benchmark, read, row), group in groups.items():
        models = sorted(figure.source.paper_model for figure in group)
        mean = Source(
            model=f"mean of {len(group)}",
            benchmark=benchmark,
            numbers={group[0].keys: statistics.fmean(figure.value for figure in group)},
            paper_model=ALL_MODELS if models == sorted(PAPER_MODELS.values()) else "",
        )
        yield Figure(mean, read, row)
