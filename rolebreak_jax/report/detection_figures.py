"""The reliability plot of `train`, and the trade-off curve of `guide`."""

import textwrap
from typing import Any

import numpy as np
from etils import epath
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED
from rolebreak_jax.method import Probe
from rolebreak_jax.report import plots

_MAIN: dict[str, Any] = {"color": plots.BLUE, "marker": "o"}
_OTHER: dict[str, Any] = {"color": plots.ORANGE, "marker": "s", "linestyle": "--"}
_PLAIN: dict[str, Any] = {"color": plots.GREY, "marker": "^", "linestyle": ":"}
_FEW_ROWS = 10


def _save(figure: Figure, title: str, path: epath.Path) -> None:
    figure.suptitle(textwrap.fill(title, 60), fontsize=10)
    with storage.writing(path) as file:
        figure.savefig(file, format="png", dpi=120)


@plots.styled()
def write_reliability(probe: Probe, workdir: storage.PathLike) -> None:
    """Writes reliability.png or, for a probe without calibration, removes an earlier one."""
    assert probe.info is not None
    path, info = storage.as_path(workdir) / "reliability.png", probe.info
    if not (figures := info.metrics.get("calibration")):
        path.unlink(missing_ok=True)
        return
    figure = Figure((5, 5.6))
    curve, counts = figure.subplots(2, sharex=True, height_ratios=[4, 1])
    curve.plot([0, 1], [0, 1], color="0.7", linewidth=1)
    for prefix, name, style in (("raw_", "Raw", _OTHER), ("", "Calibrated", _MAIN)):
        predicted, observed, rows = (
            np.array([part[key] for part in figures[f"{prefix}bins"]])
            for key in ("predicted", "observed", "rows")
        )
        label = f"{name}: error {figures[f'{prefix}error']:.3f}"
        solid, hollow = rows >= _FEW_ROWS, {"linestyle": "", "markerfacecolor": "none"}
        curve.plot(predicted[solid], observed[solid], label=label, **style)
        curve.plot(predicted[~solid], observed[~solid], alpha=0.5, **style | hollow)
        counts.semilogy(predicted, rows, **style)
    curve.set(ylabel=f"Share hallucinated (hollow: under {_FEW_ROWS} outputs)")
    plots.legend_below(curve)
    counts.yaxis.set_major_formatter("{x:g}")
    counts.minorticks_off()
    counts.set(xlabel="Probability given", ylabel="Outputs", ylim=(0.5, 2 * figures["rows"]))
    images = "images, out of fold" if "tuning" in info.training else "held-out images"
    title = (
        f"{info.model['name']} on {info.training['benchmark']}: {figures['rows']:,} outputs on "
        f"{info.training['held_out_images']:,} {images}"
    )
    if MODEL_LABELLED in info.training.get("extraction", {}):
        title += ", model-labelled"
    _save(figure, title, path)


def _curve(
    axes: Axes, origin: np.ndarray, points: list[dict[str, Any]], name: str, style: dict[str, Any]
) -> None:
    places = 100 * np.array([[point["recall"], point["chair_i"]] for point in points], float)
    axes.plot(*np.vstack([origin, *places]).T, label=name, **style)
    labels: dict[tuple[float, float], list[str]] = {}
    for point, (x, y) in zip(points, places, strict=True):
        if "false_alarm_rate" in point:
            labels.setdefault((x, y), []).append(f"{100 * point['false_alarm_rate']:g}%")
        across, up = (point["change_intervals"][key] for key in ("recall", "chair_i"))
        if across and up:
            axes.hlines(y, *(origin[0] + 100 * np.array(across)), color=style["color"], alpha=0.25)
            axes.vlines(x, *(origin[1] + 100 * np.array(up)), color=style["color"], alpha=0.25)
    for place, rates in labels.items():
        text, colour = ", ".join(rates), style["color"]
        axes.annotate(text, place, (4, 4), textcoords="offset points", size=8, color=colour)


@plots.styled()
def write_trade_off(results: dict[str, Any], workdir: storage.PathLike) -> None:
    """Writes guided.png. Bars are 95% intervals of the paired change from the first captions."""
    figure, greedy, remedies = Figure((12, 4.6)), results["greedy"], results["own_threshold"]
    origin = 100 * np.array([greedy["recall"], greedy["chair_i"]], float)
    panels = figure.subplots(1, len(remedies), sharex=True, sharey=True)
    for axes, remedy in zip(panels, remedies, strict=True):
        _curve(axes, origin, results[remedy]["probe"], "Probe", _MAIN)
        _curve(axes, origin, results[remedy]["logprob"], "Log-probability", _OTHER)
        axes.plot(*origin, "k*", markersize=13, label="No remedy")
        axes.set(title=remedy.capitalize(), xlabel="Object recall (%)")
    # Ending early goes on to far lower recall than the remedies, which should fill the panels.
    limits = panels[0].get_xlim()
    for axes in panels:
        _curve(axes, origin, results["early_ending"], "Ended early", _PLAIN)
    panels[0].set(xlim=limits, ylabel="CHAIRi (%); labels are false-alarm rates")
    panels[0].set_ylim(bottom=max(panels[0].get_ylim()[0], 0))
    plots.legend_below(panels[0], 4)
    title = f"{results['model']['name']}: captions of {results['images']:,} held-out images"
    _save(figure, title, storage.as_path(workdir) / "guided.png")
