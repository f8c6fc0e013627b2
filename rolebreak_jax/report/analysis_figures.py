"""One figure for each analysis, drawn from its section of analysis.json alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rolebreak_jax.method.sources import SOURCES
from rolebreak_jax.report.analysis_tables import CONTROLLED, SPACES, STATISTICS, TRENDS, band_name
from rolebreak_jax.report.plots import (
    BLUE,
    GREY,
    NARROW,
    PALE,
    SERIES,
    WIDE,
    auroc_dots,
    head_grids,
    interval_reach,
    legend_below,
)

_Section = dict[str, Any]
_WITH_INTERVAL = "AUROC and its 95% interval"


def _swarm(axes: Axes, place: float, effects: Any, width: float, series: int, label: str) -> None:
    """One dot for each head, and a bar at their median."""
    values, (colour, marker) = np.ravel(effects), SERIES[series]
    places = place + np.random.default_rng(0).uniform(-width, width, len(values))
    size, alpha = (5, 0.4) if len(values) > 200 else (12, 0.65)
    axes.scatter(places, values, size, colour, marker=marker, alpha=alpha, lw=0, label=label)
    axes.hlines(np.median(values), place - 1.2 * width, place + 1.2 * width, "black")


def _directions(section: _Section) -> Figure:
    figure = Figure(figsize=(WIDE, 3.9))
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(2.1, 1))
    margin, indicators = section["chance_margin"], section["indicators"]
    for axes in (left, right):
        axes.axhspan(
            -margin, margin, color=PALE, lw=0, zorder=0, label="Within chance, for a typical head"
        )
        axes.axhline(0, color=GREY, lw=0.6, zorder=0.5)
    for place, entry in enumerate(indicators.values()):
        hidden = "_" * place  # A legend leaves out labels that begin with an underscore.
        if held := entry.get("within_position"):
            _swarm(left, place - 0.19, entry["effects"], 0.13, 0, f"{hidden}A head")
            _swarm(left, place + 0.19, held["effects"], 0.13, 1, f"{hidden}{CONTROLLED}")
        else:
            _swarm(left, place, entry["effects"], 0.26, 0, f"{hidden}A head")
    left.set_xticks(range(len(indicators)), [entry["label"] for entry in indicators.values()])
    left.set(title="Every head", xlabel="Indicator", ylabel="AUROC minus 0.5")
    bands = section["layer_bands"]
    for place, (first, last) in enumerate(bands):
        _swarm(right, place, indicators["img"]["effects"][first : last + 1], 0.26, 0, "")
    right.set_xticks(range(len(bands)), [band_name(band) for band in bands])
    right.set(title="The img share, by depth", xlabel="Layers")
    legend_below(left)
    return figure


def _maps(rows: dict[str, Any], unit: str, signed: bool = True) -> Figure:
    figure = Figure(figsize=(WIDE, 0.9 + 1.8 * len(rows)))
    head_grids(figure, {name: np.array(maps) for name, maps in rows.items()}, SOURCES, unit, signed)
    return figure


def _deviations(section: _Section) -> Figure:
    figure, tests = Figure(figsize=(WIDE, 4.9)), section["tests"]
    grid = figure.add_gridspec(2, height_ratios=(1, 1.3))
    top, bottom = (figure.add_subfigure(grid[row]) for row in range(2))
    rows = np.arange(len(tests))
    for axes, (name, label) in zip(
        top.subplots(1, 2, sharey=True), STATISTICS.items(), strict=True
    ):
        found = [both[name] for both in tests.values()]
        bands = (
            ([test["null_band"] for test in found], -0.13, PALE, "95% of the paper's sign flips"),
            (
                [test["shuffled"]["null_band"] for test in found],
                0.13,
                GREY,
                "95% of label shuffles",
            ),
        )
        for band, offset, colour, legend in bands:
            low, high = np.transpose(band)
            axes.barh(rows + offset, high - low, 0.26, low, color=colour, label=legend)
        axes.plot([test["value"] for test in found], rows, "o", color=BLUE, label="Observed")
        axes.set_yticks(rows, [TRENDS[key] for key in tests])
        axes.use_sticky_edges = False
        axes.set(xlabel=label, ylim=(len(rows) - 0.3, -0.7), xlim=(-1.05, 1.05))
        if name == "c_10":
            axes.set_xlim(0, 1.15 * max(axes.dataLim.x1, 0.1))
        axes.grid(axis="x")
    top.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    head_grids(bottom, {"": np.array(section["effects"])}, SOURCES, "Studentised effect")
    return figure


def _head_maps(section: _Section) -> Figure:
    rows = {name.capitalize(): token["residuals"] for name, token in section["tokens"].items()}
    return _maps(rows, "Standard deviations from the role")


def _case_study(section: _Section) -> Figure:
    clusters = enumerate(section["clusters"], 1)
    rows = {f"Cluster {n}": cluster["representative"]["deviations"] for n, cluster in clusters}
    return _maps(rows, "Share, less the faithful baseline")


def _both_spaces(section: _Section) -> Figure:
    return auroc_dots({SPACES[name]: space["probes"] for name, space in section["spaces"].items()})


def _against(reference: str) -> Callable[[_Section], Figure]:
    return lambda section: auroc_dots({_WITH_INTERVAL: section["probes"]}, reference)


def _sample_efficiency(section: _Section) -> Figure:
    figure, probes = Figure(figsize=(NARROW, 3.3)), dict(section["probes"])
    axes, full = figure.subplots(), probes.pop("full")
    sizes = [int(name) for name in probes]
    means, reach = [probe["auroc"] for probe in probes.values()], interval_reach(probes.values())
    axes.axhline(full["auroc"], color=GREY, linestyle="--", label=full["label"])
    axes.errorbar(sizes, means, reach, fmt="o-", color=BLUE, label=_WITH_INTERVAL)
    axes.set(xscale="log", xlabel="Training tokens of each class", ylabel="AUROC")
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    axes.grid()
    legend_below(axes)
    return figure


FIGURES: dict[str, Callable[[_Section], Figure]] = {
    "directions": _directions,
    "sufficiency": _against("full"),
    "roles": lambda section: _maps({"": section["mean"]}, "Mean share", signed=False),
    "deviations": _deviations,
    "head_maps": _head_maps,
    "anatomy": _both_spaces,
    "amplitude": _both_spaces,
    "components": _against("full"),
    "case_study": _case_study,
    "ladder": _against("S4"),
    "channel_choice": _against("V0"),
    "polarity": _against("all"),
    "sample_efficiency": _sample_efficiency,
}
