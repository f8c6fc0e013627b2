"""The tables of `intervene`."""

from typing import Any

from rolebreak_jax.report.table_formats import Table, show

# Each metric's title, and the factor by which it is shown.
_COLUMNS = {
    "chair_i": ("CHAIRi", 100),
    "chair_once": ("Once", 100),
    "recall": ("Recall", 100),
    "words": ("Words", 1),
}
_WITH_CHANGE = ("chair_once", "recall")  # These decide whether a push helps.


def _row(name: str, point: dict[str, Any]) -> list[str]:
    """A push's figures with the intervals of their changes, or else the changes themselves."""
    cells = [name]
    for metric, (_, scale) in _COLUMNS.items():
        value = (point if metric in point else point["change"])[metric]
        bounds = point.get("change_intervals", {}).get(metric) or ()
        sign = "" if metric in point else "+z"
        cells.append("n/a" if value is None else f"{scale * value:{sign}.1f}")
        if metric in _WITH_CHANGE:
            cells.append(" to ".join(f"{scale * bound:+z.1f}" for bound in bounds))
    return cells


def show_intervention(results: dict[str, Any]) -> None:
    header = []
    for metric, (title, _) in _COLUMNS.items():
        header += [title, "Change"] if metric in _WITH_CHANGE else [title]
    counts, test = {part: len(names) for part, names in results["images"].items()}, results["test"]
    setting = "{heads} at {strength:g}"
    tried = [_row(setting.format(**point), point) for point in results["tuning"]]
    rows = [_row(*pair) for pair in ({"greedy": test["greedy"]} | test["pushes"]).items()]
    rows += [_row(f"top - {name}", point) for name, point in test["top_against"].items()]
    chosen = "{heads} heads at strength {strength:g}".format(**results["chosen"])
    name = results["model"]["name"]
    show(
        [
            Table(f"{name}: tuning on {counts['tuning']:,} images", ["Top heads", *header], tried),
            Table(f"{chosen}, on {counts['test']:,} held-out images", ["Push", *header], rows),
            "Percent, but for words. Change: the 95% interval of the difference from greedy "
            "decoding or, in the last two rows, between two pushes.",
            "Once: CHAIRi with each object counted once in a caption. If only CHAIRi falls, the "
            "captions have begun to repeat themselves.",
        ]
    )
