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
        _number(point["recall"]),
        _range(changes["recall"]) if changes else "",
        _number(point["words"], 1),
    ]


def show_guided(results: dict[str, Any]) -> None:
    points = {
        f"{signal} {100 * point['false_alarm_rate']:g}%": point
        for signal, curve in results["rollback"].items()
        for point in curve
    }
    title = f"{results['model']['name']}: captions of {results['images']:,} held-out images"
    header = ["CHAIRs", "CHAIRi", "Change", "Recall", "Change"]
    rolled = [_row(*pair) for pair in ({"greedy": results["greedy"]} | points).items()]
    struck = [_row(name, point["struck_out"])[:-1] for name, point in points.items()]
    show(
        [
            Table(title, ["Rollback", *header, "Words"], rolled),
            Table(
                "For reference: flagged mentions struck out, not rewritten",
                ["Flags", *header],
                struck,
            ),
            "Percent, but for words. A row is named by its signal and false-alarm rate.",
            "Change: the 95% interval of the difference from greedy decoding, in points.",
        ]
    )
