"""The kinds of chart that the report uses, in colours that colour-blind readers can tell apart."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

# From Okabe and Ito's palette. Series differ in their markers too.
BLUE, ORANGE, GREY, PALE = "#0072B2", "#D55E00", "#5f6670", "#dfe3e8"
SERIES = ((BLUE, "o"), (ORANGE, "s"))
WIDE, NARROW = 11.0, 6.2  # Inches. The page shows 100 pixels to the inch.

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": "black",
    "ytick.labelcolor": "black",
    "grid.color": "#eceef1",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # A model's name may hold dollar signs.
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Applies the report's style in place of the user's own. Draw and export figures inside it."""
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # It lists every glyph of a PDF.
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def export(figure: Figure, source: str) -> dict[str, bytes]:
    """The figure as "png" and "pdf", with the name of the model and data above it."""
    figure.suptitle(source, x=0.995, ha="right", fontsize=7.5, color=GREY)
    files = {}
    for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        figure.savefig(buffer := io.BytesIO(), format=kind, metadata=metadata)
        figure.set_layout_engine("none")  # Laying out is the slow part, and once is enough.
        files[kind] = buffer.getvalue()
    return files


def legend_below(axes: Axes, columns: int = 3) -> None:
    figure: Any = axes.figure
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)


def interval_reach(probes: Iterable[Mapping[str, Any]]) -> np.ndarray:
    """How far each probe's interval reaches below and above its AUROC, [2, probes]."""
    return np.abs([np.subtract(probe["auroc_interval"], probe["auroc"]) for probe in probes]).T


def auroc_dots(
    series: Mapping[str, Mapping[str, Any]], reference: str | None = None, margin: float = 0.01
) -> Figure:
    """One row for each probe, and one marker for each series, with its 95% interval."""
    first = next(iter(series.values()))
    figure = Figure(figsize=(NARROW, 1.25 + len(first) * (0.2 + 0.1 * len(series))))
    axes, rows = figure.subplots(), np.arange(len(first))
    if reference:
        centre = first[reference]["auroc"]
        label = f"Within {margin:g} of the reference"
        axes.axvspan(centre - margin, centre + margin, color=PALE, linewidth=0, label=label)
    for index, (name, probes) in enumerate(series.items()):
        colour, marker = SERIES[index]
        axes.errorbar(
            [probe["auroc"] for probe in probes.values()],
            rows + 0.3 * (index - (len(series) - 1) / 2),
            xerr=interval_reach(probes.values()),
            fmt=marker,
            color=colour,
            markersize=5.5,
            label=name,
        )
    low, high = axes.get_xlim()
    if low < 0.52:
        axes.axvline(0.5, color=GREY, linestyle=":", label="Chance")
    axes.set_yticks(rows, [probe["label"] for probe in first.values()])
    axes.set(xlabel="AUROC", ylim=(len(rows) - 0.4, -0.6), xlim=(None, min(high, 1.005)))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.tick_params(axis="y", length=0)
    axes.grid()
    legend_below(axes)
    return figure


def head_grids(
    figure: FigureBase,
    rows: Mapping[str, np.ndarray],
    sources: Sequence[str],
    unit: str,
    signed: bool = True,
) -> None:
    """A row of layer-by-head maps for each array [L, H, sources], all on one colour scale."""
    grid = figure.subplots(len(rows), len(sources), sharex=True, sharey=True, squeeze=False)
    # A few extreme heads would otherwise leave every other one white.
    limit = float(np.quantile(np.abs(list(rows.values())), 0.995)) or 1.0
    scale = ("RdBu_r", -limit, limit) if signed else ("Blues", 0, 1)
    colours = dict(zip(("cmap", "vmin", "vmax"), scale, strict=True))
    for panels, (name, values) in zip(grid, rows.items(), strict=True):
        for axes, layers in zip(panels, np.moveaxis(values, -1, 0), strict=True):
            image = axes.imshow(
                layers, origin="lower", aspect="auto", interpolation="none", **colours
            )
            axes.spines[:].set(visible=True, color=PALE)
        panels[0].set_ylabel(f"{name}\nLayer".strip())
    for top, bottom, source in zip(grid[0], grid[-1], sources, strict=True):
        top.set_title(source)
        bottom.set_xlabel("Head")
    for axis in (grid[0, 0].xaxis, grid[0, 0].yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    figure.colorbar(
        image,
        ax=grid,
        label=unit,
        extend="both" if signed else "neither",
        aspect=14 * len(rows),
        pad=0.015,
    )
