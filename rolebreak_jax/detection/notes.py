"""What the terminal and the page say under a detection, so that it is not misread."""

from typing import TYPE_CHECKING

from rolebreak_jax.units import unit_named

if TYPE_CHECKING:
    from rolebreak_jax.detection.results import Detection

_UNSCORED = {
    "empty": "the response is empty",
    "only_reasoning": "the response is all reasoning, with no reply after it",
}
_MOST_NAMED = 8


def flagging_rule(detection: "Detection") -> str:
    """What the probabilities are and when they are flagged, or why there are none."""
    if not detection.spans:
        reason = _UNSCORED.get(detection.unscored or "", unit_named(detection.unit).nothing_found)
        if detection.denied:
            reason = "the response names objects only to deny them"
        return f"Nothing was scored: {reason}."
    kind = "Calibrated probabilities" if detection.calibrated else "Raw probabilities"
    is_rescaled = any(span.probability != span.raw_probability for span in detection.spans)
    if (detection.calibrated or is_rescaled) and not any(
        span.calibrated for span in detection.spans
    ):
        kind = "Probabilities"
    return f"{kind} of hallucination, flagged above {100 * detection.threshold:.3g}%."


def warnings(detection: "Detection") -> list[str]:
    """The reasons not to take this verdict at face value."""
    lines = []
    if detection.truncated:
        lines.append(
            "The token limit cut this response short. Raise --max_new_tokens to get the rest."
        )
    if count := sum(bool(span.unfamiliar) for span in detection.spans):
        lines.append(
            f"Unfamiliar, and so not calibrated: {count} of {len(detection.spans)} scores. The "
            "model's attention there is unlike anything that the probe was trained on."
        )
    return lines


def repair_heading(repaired: "Detection") -> str:
    """What comes before a repaired response, or in its place if there is none to show."""
    if repaired.text == repaired.original:
        return "Nothing was flagged, so the repair changed nothing."
    return "After repair:" if repaired.text.strip() else "The repair left nothing of the response."


def repair_warnings(repaired: "Detection") -> list[str]:
    """The warnings about a repaired response that were not given for its original."""
    given = warnings(repaired.before) if repaired.before else []
    return [line for line in warnings(repaired) if line not in given]


def remarks(detection: "Detection") -> list[str]:
    """What else a reader should know: what was passed over, and the probe's and model's limits."""
    lines = []
    if words := [detection.text[word.start : word.end] for word in detection.unchecked]:
        count = f"{len(words):,} words" if len(words) > 1 else "1 word"
        lines.append(f"This probe does not check {count}: {_first_of(words)}")
    if denied := [denial.text for denial in detection.denied]:
        lines.append(f"Denied, and so not scored: {_first_of(denied)}")
    if any(span.unfamiliar is None for span in detection.spans):
        lines.append(
            "This probe cannot tell when an input is unfamiliar: it holds no record of where its "
            "training rows lay."
        )
    return [*lines, detection.notice] if detection.notice else lines


def _first_of(words: list[str]) -> str:
    names = list(dict.fromkeys(" ".join(word.split()) for word in words))
    return ", ".join(names[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else ".")
