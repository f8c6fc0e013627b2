"""Short reports for the terminal. Users' text is never read as markup or as escape codes."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.text import Text

from rolebreak_jax.detection.notes import (
    flagging_rule,
    remarks,
    repair_heading,
    repair_warnings,
    warnings,
)
from rolebreak_jax.method.record import read_record

if TYPE_CHECKING:
    from rolebreak_jax.detection.results import Detection, ScoredSpan
    from rolebreak_jax.interop.verify import Verdict
    from rolebreak_jax.method import Probe

_MOST_LISTED = 20
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(*parts: str | tuple[str, str], end: str = "\n") -> None:
    """Prints its parts on one line. A part is a text, or a pair of a text and a Rich style."""
    pairs = (part if isinstance(part, tuple) else (part, "") for part in parts)
    text = Text.assemble(*((_CONTROL.sub("\ufffd", words), style) for words, style in pairs))
    Console(highlight=False, soft_wrap=True).print(text, end=end)


def show_counts(counts: dict[str, Any]) -> None:
    """Prints what `rolebreak check` found in a benchmark's files."""

    def line(name: str, part: dict[str, Any]) -> None:
        labels = [key for key in ("yes", "no", "hallucinated", "faithful") if key in part]
        detail = f" ({', '.join(f'{part[key]:,} {key}' for key in labels)})" if labels else ""
        say(f"{name}: {part['rows']:,} rows on {part['images']:,} images{detail}")

    line(counts["benchmark"], counts)
    for name, part in (counts["subsets"] | counts["kinds"]).items():
        line(f"  {name}", part)
    if "present" in counts:
        present, unsure = (counts[key] / counts["rows"] for key in ("present", "unsure"))
        say(
            f"For an average image, mentions of {present:.1f} objects will be faithful, and of "
            f"{unsure:.1f} unlabelled. Those of the lexicon's other objects will be hallucinated."
        )
    for reason, count in counts["left_out"].items():
        say(f"Left out: {count:,} {reason}")
    checked = counts["evidence_checked"]
    say("Every image can be read." if checked else "Give --images to check the images too.")


def show_probe(probe: "Probe", path: str) -> None:
    """Prints how a newly trained probe did on its held-out images."""
    assert probe.info is not None
    training, metrics = probe.info.training, probe.info.metrics
    say(
        f"The probe, fitted to {training['rows']:,} rows of {training['images']:,} images, "
        f"is in {path}."
    )
    is_tuned = "tuning" in training
    if probe.plus or is_tuned:
        say(f"It is {training['method']}, and cross-validation chose C = {training['C']:g}.")
    if probe.calibration:
        basis = (
            "out-of-fold scores" if is_tuned else f"{training['calibration_images']:,} more images"
        )
        say(
            f"Set on {basis} for {100 * training['false_alarm_rate']:g}% false alarms, it flags "
            f"above {probe.threshold:.3g}."
        )
    say("Out of fold:" if is_tuned else f"On {training['held_out_images']:,} held-out images:")
    if metrics["auroc"] is not None:
        say(f"  AUROC {metrics['auroc']:.3f}, AUPRC {metrics['auprc']:.3f}")
    if metrics.get("own_answers_auroc") is not None:
        say(f"  AUROC {metrics['own_answers_auroc']:.3f} on the answers that the model would give")
    for kind in metrics.get("kinds", ()):
        name = f"{kind['benchmark']} {kind['kind']}".strip()
        say(f"  AUROC {kind['auroc']:.3f} on {kind['rows']:,} rows of {name}")
    if "calibration" in metrics:
        _show_calibration(metrics["calibration"])
    if (share := metrics.get("unfamiliar_rate")) is not None:
        say(f"  Marks {share:.1%} of all rows as unfamiliar")
    for note in training["notes"]:
        say(("Note: ", "bold"), note)


def show_moved_probe(probe: "Probe", path: str) -> None:
    """Prints what `rolebreak adapt` did."""
    assert probe.info is not None
    move = read_record(probe.info).adaptations[-1]
    say(f"The probe for {probe.info.model['name']} is in {path}: {move.describe()}.")
    if move.false_alarm_rate:
        say(f"Its heads' roles agree with the earlier ones by {move.role_agreement:.3f}.")
        say(
            f"Set on {move.rows:,} words for {100 * move.false_alarm_rate:g}% false alarms, it "
            f"flags above {probe.threshold:.3g}."
        )
    say("Its accuracy here has not been measured, and `detect` will not call it calibrated.")
    for note in probe.info.training["notes"]:
        say(("Note: ", "bold"), note)


def _show_calibration(figures: dict[str, Any]) -> None:
    faithful, wrong = figures["faithful"], figures["rows"] - figures["faithful"]
    rates = {"false_alarm": (faithful, "faithful"), "detection": (wrong, "hallucinated")}
    # The rows that set the threshold and the scale cannot test them.
    is_test = figures["error_interval"] is not None
    if not is_test:
        del rates["false_alarm"]
    for name, (count, kind) in rates.items():
        bounds = figures.get(f"{name}_confidence")  # The oldest probes have none.
        interval = " (95% confidence: {:.1%} to {:.1%})".format(*bounds) if bounds else ""
        if count:
            say(f"  Flags {figures[f'{name}_rate']:.1%} of {count:,} {kind} outputs{interval}")
    if not is_test:
        return
    if faithful:
        low, high = figures["false_alarm_interval"]
        say(f"  A sound threshold gives {low:.1%} to {high:.1%} false alarms here by chance")
    low, high = figures["error_interval"]
    say(
        f"  Calibration error {figures['error']:.3f} (chance range {low:.3f} to {high:.3f}); "
        f"raw {figures['raw_error']:.3f}"
    )


def show_span(text: str, span: "ScoredSpan", shown: int) -> int:
    """Prints a response from character `shown` to the span's end, and returns that end."""
    marked = (f"[[{span.text}]]", "bold white on red") if span.flagged else (span.text, "underline")
    say(text[shown : span.start], marked, end="")
    return span.end


def show_detection(detection: "Detection", shown: int = 0) -> None:
    """Prints the response with its flagged spans in double brackets, then every probability.

    The first `shown` characters have been printed already, while the model was writing. A repaired
    response comes after the one that it replaces.
    """
    if before := detection.before:
        show_detection(before)
        say("\n", (repair_heading(detection), "bold"))
        if detection.text != before.text and detection.text.strip():
            say(detection.text)
        for line in repair_warnings(detection):
            say((line, "bold yellow"))
        return
    for span in detection.spans:
        if span.start >= shown:
            shown = show_span(detection.text, span, shown)
    say(detection.text[shown:], "\n")
    is_long = len(detection.spans) > _MOST_LISTED
    listed = [s for s in detection.spans if not is_long or (s.flagged and not s.repeated)]
    _show_probabilities(listed)
    if is_long:
        rest = len(detection.spans) - len(listed)
        say(
            (
                f"The other {rest:,} are unflagged or repeats. --json and --html have them all.",
                "dim",
            )
        )
    say(flagging_rule(detection))
    for line in warnings(detection):
        say((line, "bold yellow"))
    for line in remarks(detection):
        say((line, "dim"))


def _show_probabilities(spans: Iterable["ScoredSpan"]) -> None:
    for span in spans:
        verdict = ("flagged", "bold red") if span.flagged else " " * len("flagged")
        doubt = ("  (unfamiliar)" if span.unfamiliar else "", "yellow")
        say(f"  {span.probability:5.1%}".rjust(8), "  ", verdict, f"  {span.text}", doubt)


def show_verdict(verdict: "Verdict") -> None:
    """Prints how closely `rolebreak verify` found the model to agree with transformers."""
    allocation_limit, logprob_limit = verdict.limits
    say(f"Response ({verdict.tokens} tokens): {verdict.text}")
    say(f"Token ids: {verdict.token_difference or 'the same as those that transformers builds'}")
    say(f"Largest allocation error: {verdict.allocation_error:.1e} (limit {allocation_limit:g})")
    say(f"Largest log-probability error: {verdict.logprob_error:.1e} (limit {logprob_limit:g})")
    if verdict.same_greedy_tokens is not None:
        say(f"Same greedy tokens: {verdict.same_greedy_tokens} of {verdict.tokens}")
    say(("Agrees" if verdict.passed else "DOES NOT AGREE", "bold"), " with transformers.")
