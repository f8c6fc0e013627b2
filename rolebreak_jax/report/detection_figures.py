"""The reliability plot of `train`, and the trade-off curve of `guide`."""

import textwrap
from typing import Any

import numpy as np
from etils import epath
from matplotlib.figure import Figure

from rolebreak_jax import storage
from rolebreak_jax.detector import Probe
from rolebreak_jax.report import plots

_MAIN: dict[str, Any] = {"color": plots.BLUE, "marker": "o"}
_OTHER: dict[str, Any] = {"color": plots.ORANGE, "marker": "s", "linestyle": "--"}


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
            [part[key] for part in figures[f"{prefix}bins"]]
            for key in ("predicted", "observed", "rows")
        )
        label = f"{name}: error {figures[f'{prefix}error']:.3f}"
        curve.plot(predicted, observed, label=label, **style)
        counts.semilogy(predicted, rows, **style)
    curve.set(ylabel="Share that is hallucinated")
    curve.legend(loc="upper left")
    counts.set(xlabel="Probability given", ylabel="Outputs", ylim=(0.5, 2 * figures["rows"]))
    title = (
        f"{info.model['name']} on {info.training['benchmark']}: {figures['rows']:,} outputs on "
        f"{info.training['held_out_images']:,} held-out images"
    )
    _save(figure, title, path)


@plots.styled()
def write_trade_off(results: dict[str, Any], workdir: storage.PathLike) -> None:
    """Writes guided.png. Bars are 95% intervals of the paired change from greedy decoding."""
    figure = Figure((6, 4.4))
    axes, greedy = figure.subplots(), results["greedy"]
    origin = 100 * np.array([greedy["recall"], greedy["chair_i"]], float)
    for signal, name, style in (("probe", "probe", _MAIN), ("logprob", "log-probability", _OTHER)):
        points = results["rollback"][signal]
        places = 100 * np.array([[p["recall"], p["chair_i"]] for p in points], float)
        axes.plot(*np.vstack([origin, places]).T, label=f"Rollback by {name}", **style)
        bars: dict[str, Any] = {"color": style["color"], "alpha": 0.3}
        for point, (x, y) in zip(points, places, strict=True):
            across, up = (point["change_intervals"][key] for key in ("recall", "chair_i"))
            if across and up:
                axes.hlines(y, *(origin[0] + 100 * np.array(across)), **bars)
                axes.vlines(x, *(origin[1] + 100 * np.array(up)), **bars)
            label, offset = f"{100 * point['false_alarm_rate']:g}%", (4, 4)
            axes.annotate(
                label, (x, y), offset, textcoords="offset points", size=8, color=style["color"]
            )
    axes.plot(*origin, "k*", markersize=13, label="Greedy")
    axes.set(xlabel="Object recall (%)", ylabel="CHAIRi (%)")
    axes.legend(title="Labels are false-alarm rates")
    title = f"{results['model']['name']}: captions of {results['images']:,} held-out images"
    _save(figure, title, storage.as_path(workdir) / "guided.png")
