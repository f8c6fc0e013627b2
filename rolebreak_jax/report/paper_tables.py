"""Every table of the paper, each declared by the figures that it reads and by its layout.

`figures_of` finds a table's figures in the compared workdirs, and `TABLES` lists the tables.
"""

import collections
import dataclasses
import decimal
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rolebreak_jax.experiments.compare import DETECTOR, Comparison, Run
from rolebreak_jax.report.published import (
    ALL_MODELS,
    PAPER_BENCHMARKS,
    PAPER_MODELS,
    paper_model,
    published,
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


_RANKING = ("auroc", "auprc")
_OWN_DEVIATION = "Our deviations are over seeds. The paper's also span POPE's three subsets."
_FINDINGS = (
    "The paper measures captions on a sample of 500, so its figures stand beside coco500 and not "
    "beside coco."
)


def _probes(section: str, style: str) -> tuple[Read, ...]:
    """The AUROC of each probe in a section of analysis.json."""
    return (Read("auroc", f"analyses/{section}/probes/*/auroc", style),)


def _anatomy(space: str, number: int, coordinates: str) -> PaperTable:
    return PaperTable(
        name=f"anatomy_{space}",
        title=f"Anatomy, {coordinates} space: AUROC on {{benchmark}} (cf. paper's Table {number})",
        sources=findings_runs,
        reads=_probes(f"anatomy/spaces/{space}", ".3f"),
        legend="F0 signed pattern, F1 unsigned, F2 random sign, F3 heads shuffled, F4 channels "
        f"shuffled, F5 values sorted, F6 channel summaries, F7 amplitude only. {_FINDINGS}",
    )


_MATCHING = "analyses/amplitude/spaces/*"

TABLES = (
    PaperTable(
        name="detection",
        title="{metric} (%) on {benchmark} (cf. paper's Table 1)",
        reads=tuple(Read(metric, f"methods/*/{metric}") for metric in _RANKING),
        row_name="Method",
        apart=("benchmark", "metric"),
    ),
    PaperTable(
        name="detectors",
        title="{metric} of each detector (cf. paper's Table 2)",
        sources=first_runs,
        reads=tuple(Read(size, f"methods/*/{size}", ",.0f") for size in ("features", "parameters")),
        row_name="Method",
        apart=("metric",),
        legend="A model's sizes are those of its first workdir.",
    ),
    PaperTable(
        name="ablations",
        title="Ablations: AUROC (%), averaged over models (cf. paper's Table 3)",
        reads=_probes("components", ".1%"),
        mean_over_models=True,
        apart=(),
        across=("benchmark", "model"),
        legend="sys, img, txt, slf: that source's share alone. shallow, deep: a quarter of the "
        "layers. front, middle: half of them. mlp_1, mlp_2: that many hidden layers. The paper's "
        "mean is shown only beside a mean over the same six models.",
    ),
    PaperTable(
        name="flipping",
        title="Answer flipping: {metric} (%) on {benchmark} (cf. paper's Tables 4 and 11)",
        reads=tuple(Read(metric, f"flipping/*/{metric}") for metric in ("accuracy", "macro_f1")),
        apart=("benchmark", "metric"),
        down=("model",),
        across=("row",),
    ),
    PaperTable(
        name="role_validity",
        title="Role validity on {benchmark} (cf. paper's Table 5)",
        sources=findings_runs,
        reads=(
            Read("split_half", "analyses/roles/split_half/*", ".4f"),
            Read("snr", "analyses/roles/snr/*", ".0f"),
        ),
        row_name="Of",
        down=("metric", "row"),
        legend="Split-half r correlates the roles found in two halves of the images. SNR is the "
        f"spread across heads over the estimation noise. {_FINDINGS}",
    ),
    _anatomy("source", 6, "source"),
    PaperTable(
        name="amplitude_matching",
        title="Amplitude matching on {benchmark} (cf. paper's Table 7)",
        sources=findings_runs,
        reads=(
            Read("ks", f"{_MATCHING}/after/ks", ".2f"),
            Read("ks_change", f"{_MATCHING}/change/ks", "+.2f"),
            Read("smd", f"{_MATCHING}/after/smd", "+.2f"),
            Read("smd_change", f"{_MATCHING}/change/smd", "+.2f"),
            Read("amplitude_auroc", f"{_MATCHING}/probes/amplitude/auroc", ".3f"),
            Read("pattern_auroc", f"{_MATCHING}/probes/pattern/auroc", ".3f"),
        ),
        row_name="Space",
        down=("row", "metric"),
        legend="KS and SMD compare the classes' amplitudes after matching. A change is from the "
        f"value before matching. {_FINDINGS}",
    ),
    _anatomy("ilr", 8, "ILR"),
    PaperTable(
        name="per_subset",
        title="role_break (%) on each subset of {benchmark} (cf. paper's Tables 9 and 10)",
        reads=tuple(Read(key, f"methods/role_break/per_subset/*/{key}") for key in _RANKING),
        row_name="Subset",
        down=("row", "metric"),
    ),
    PaperTable(
        name="ladder",
        title="Ingredient ladder: AUROC (%) on {benchmark} (cf. paper's Table 12)",
        reads=_probes("ladder", ".2%"),
        legend="S0 shares pooled by layer, S1 each head's shares, S2 less the role's mean, S3 over "
        "the role's deviation, S4 in ILR (the detector), S5 pooled by layer again. S1, S2 and S3 "
        "agree by construction, because the probe standardises its inputs.",
    ),
    PaperTable(
        name="channel_choice",
        title="Channel choice: AUROC (%) on {benchmark} (cf. paper's Table 13)",
        reads=_probes("channel_choice", ".2%"),
        legend="V0 the four sources (the detector), V1 img share, V2 value norm, V3 image "
        "peakiness, V4 KL from uniform, V5 head outputs.",
    ),
    PaperTable(
        name="polarity",
        title="Polarity controls: AUROC on {benchmark} (cf. paper's Table 14)",
        reads=_probes("polarity", ".3f"),
        legend="yes, no: the detector, fitted and tested on that forced answer alone. "
        f"answer_identity: a probe that reads only the answer. {_OWN_DEVIATION}",
    ),
    PaperTable(
        name="sample_efficiency",
        title="Sample efficiency: AUROC on {benchmark} (cf. paper's Table 15)",
        reads=_probes("sample_efficiency", ".4f"),
        row_name="Rows a class",
        legend=_OWN_DEVIATION,
    ),
    PaperTable(
        name="wilcoxon",
        title="role_break against each method: one-sided Wilcoxon signed-rank test",
        sources=significance_tests,
        reads=(
            Read("wins", "significance/*/wins", ".0f"),
            Read("pairs", "significance/*/pairs", ".0f"),
            Read("mean_gain", "significance/*/mean_gain", "+.2%"),
            Read("p_value", "significance/*/p_value", ".2g"),
        ),
        row_name="Method",
        apart=(),
        across=("metric",),
        legend="The test pairs runs by model, benchmark and seed. Seeds share images, so the pairs "
        "are not independent and p is optimistic.",
    ),
)
