"""What a word probe records of its accuracy on each kind of claim, and what a reader is told."""

import dataclasses
from collections.abc import Sequence

CLAIM_KINDS = ("objects", "colours", "counts", "attributes", "relations", "actions", "quoted text")
NEAR_CHANCE = 0.65  # An AUROC under this.
_MEASURED_ON = {
    "own": "Measured on the model's own errors",
    "answers": "Measured only in its short answers",
    "given": "Measured on given responses",
    "planted": "Measured only on planted errors, which are easier",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class KindFigures:
    """A probe's accuracy on one kind of row, from images that the scoring fit had not seen."""

    benchmark: str
    kind: str  # As the benchmark calls it. It may be empty.
    claims: str  # One of `CLAIM_KINDS`, or empty if the rows hold several.
    errors: str  # "own" if the model made them, "planted" in true captions, or else "given".
    model_labelled: bool
    rows: int
    auroc: float
    logprob_auroc: float | None  # Of the word's log-probability alone, if that was measured.


def _setting(figures: KindFigures) -> str:
    return "answers" if figures.benchmark == "vqa" else figures.errors


def coverage_note(figures: Sequence[KindFigures]) -> str:
    """Says on what each kind of claim was measured, and which are near chance or unmeasured."""
    near_chance, unmeasured = "Near chance", "Not measured"
    groups: dict[str, list[str]] = {
        h: [] for h in (*_MEASURED_ON.values(), near_chance, unmeasured)
    }
    for claims in CLAIM_KINDS:
        heading = unmeasured
        for errors, measured in reversed(
            _MEASURED_ON.items()
        ):  # The most telling has the last say.
            if aurocs := [f.auroc for f in figures if (f.claims, _setting(f)) == (claims, errors)]:
                heading = near_chance if min(aurocs) < NEAR_CHANCE else measured
        groups[heading].append(claims)
    return " ".join(f"{heading}: {', '.join(kinds)}." for heading, kinds in groups.items() if kinds)
