"""The tables of `guide` and `intervene`."""

from collections.abc import Sequence
from typing import Any

from rolebreak_jax.report.table_formats import Table, interval, number, show

_TITLES = {
    "chair_s": "CHAIRs",
    "chair_i": "CHAIRi",
    "chair_once": "Once",
    "recall": "Recall",
    "words": "Words",
}


def _table(
    title: str, label: str, points: dict[str, Any], metrics: Sequence[str], judged: Sequence[str]
) -> Table:
    """A row of figures for each point. A `judged` metric also gets the interval of its change.

    A point that is itself a difference has only changes, and shows those.
    """
    header, rows = [label], [[name] for name in points]
    for metric in metrics:
        header += [_TITLES[metric], "Change"] if metric in judged else [_TITLES[metric]]
        style = ".1f" if metric == "words" else ".1%"
        for row, point in zip(rows, points.values(), strict=True):
            values, sign = (point, "") if metric in point else (point["change"], "+z")
            row.append(number(values[metric], sign + style))
            if metric in judged:
                row.append(interval(point.get("change_intervals", {}).get(metric), f"+z{style}"))
    return Table(title, header, rows)


def _gap(gap: dict[str, Any]) -> str:
    bounds = interval(gap["interval"], "+.1%")
    return number(gap["chair_i"], "+.1%") + (f" ({bounds})" if bounds else "")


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
    gaps = [
        [name, *map(_gap, point["at_equal_recall"].values())]
        for name, point in points.items()
        if "at_equal_recall" in point
    ]
    show(
        [
            _table(title, "Remedy", first | points, list(_TITLES), ("chair_i", "recall")),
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


def show_intervention(results: dict[str, Any]) -> None:
    counts, test = {part: len(names) for part, names in results["images"].items()}, results["test"]
    setting = "{heads} at {strength:g}"
    tried = {setting.format(**point): point for point in results["tuning"]}
    pushes = {"greedy": test["greedy"]} | test["pushes"]
    pushes |= {f"top - {name}": point for name, point in test["top_against"].items()}
    columns = list(_TITLES)[1:], ("chair_once", "recall")
    chosen = "{heads} heads at strength {strength:g}".format(**results["chosen"])
    name = results["model"]["name"]
    show(
        [
            _table(f"{name}: tuning on {counts['tuning']:,} images", "Top heads", tried, *columns),
            _table(f"{chosen}, on {counts['test']:,} held-out images", "Push", pushes, *columns),
            "Percent, but for words. Change: the 95% interval of the difference from greedy "
            "decoding or, in the last two rows, between two pushes.",
            "Once: CHAIRi with each object counted once in a caption. If only CHAIRi falls, the "
            "captions have begun to repeat themselves.",
        ]
    )
