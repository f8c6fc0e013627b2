"""The table of `guide`."""

from typing import Any

from rolebreak_jax.report.table_formats import Table, show


def _number(value: float | None, scale: int = 100) -> str:
    return "n/a" if value is None else f"{scale * value:.1f}"


def _range(bounds: list[float] | None) -> str:
    return " to ".join(f"{100 * bound:+.1f}" for bound in bounds) if bounds else "n/a"


def _row(name: str, point: dict[str, Any]) -> list[str]:
    changes = point.get("change_intervals")
    return [
        name,
        _number(point["chair_s"]),
        _number(point["chair_i"]),
        _range(changes["chair_i"]) if changes else "",
        _number(point["chair_once"]),
        _number(point["recall"]),
        _range(changes["recall"]) if changes else "",
        _number(point["words"], 1),
    ]


def _gap(gap: dict[str, Any]) -> str:
    value = gap["chair_i"]
    return "n/a" if value is None else f"{100 * value:+.1f} ({_range(gap['interval'])})"


def show_guided(results: dict[str, Any]) -> None:
    settings, points = results["settings"], {}
    for remedy, own in results["own_threshold"].items():
        points[f"{remedy}, probe's own"] = own
        for signal, curve in results[remedy].items():
            points |= {f"{remedy}, {signal} {100 * p['false_alarm_rate']:g}%": p for p in curve}
    points |= {f"end at {point['mentions']}": point for point in results["early_ending"]}
    first = {"sampled" if "sampling" in settings else "greedy": results["greedy"]}
    title = f"{results['model']['name']}: captions of {results['images']:,} held-out images"
    if detector := settings.get("model_labelled"):
        title += f", model-labelled by {detector}"
    header = ["Remedy", "CHAIRs", "CHAIRi", "Change", "Once", "Recall", "Change", "Words"]
    gaps = [
        [name, *map(_gap, point["at_equal_recall"].values())]
        for name, point in points.items()
        if "at_equal_recall" in point
    ]
    show(
        [
            Table(title, header, [_row(*pair) for pair in (first | points).items()]),
            "Percent, but for words. A row names its signal and false-alarm rate, or the number of "
            "mentions after which a caption is ended.",
            "Change: the 95% interval of the difference from the first row, in points. Once: "
            "CHAIRi with each object counted once in a caption.",
            Table(
                "CHAIRi minus each control's, at equal recall",
                ["Remedy", "Led by log-probability", "Ended early"],
                gaps,
            ),
            "Below 0, the probe wins. n/a: at none of its settings does the control lose so much "
            "recall.",
        ]
    )
