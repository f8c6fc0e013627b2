"""What detection gives back."""

import dataclasses
import functools

import numpy as np

from rolebreak_jax.detection.notebook import as_html
from rolebreak_jax.text.edited_text import EditedText
from rolebreak_jax.text.mentions import built_in_lexicon
from rolebreak_jax.text.responses import without_echo, without_reasoning
from rolebreak_jax.text.words import Claim, find_claims
from rolebreak_jax.traces import Trace


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScoredSpan:
    """Characters `start:end` of a response, and the probability that they are hallucinated.

    Attributes:
      start: The first character's offset in the response as it was given or written.
      end: The offset after the last character.
      text: Those characters.
      probability: On the probe's calibrated scale, if the detection is `calibrated`.
      raw_probability: The paper's probability, as `predict` gives it.
      flagged: Whether `probability` exceeds the detection's threshold.
      category: For an object mention, the object's category.
      calibrated: Whether `probability` can be read as a frequency. It cannot if it is raw, or if
        the span is unfamiliar.
      unfamiliar: Whether it is out of distribution: the model's attention here was far from
        anything that the probe was trained on. None if the probe cannot tell.
      repeated: Whether it repeats an earlier claim of the response, and so has that one's
        `probability` and flag. A model attends to its own earlier words when it repeats them, so
        a repeat's own score says little of the image.
    """

    start: int
    end: int
    text: str
    probability: float
    raw_probability: float
    flagged: bool
    category: str = ""
    calibrated: bool = False
    unfamiliar: bool | None = None
    repeated: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Denial:
    """Characters `start:end` of a response name an object only to say that it is absent."""

    start: int
    end: int
    text: str
    category: str


@dataclasses.dataclass(frozen=True, kw_only=True)
class Detection:
    """A response with a verdict on each of its units.

    Attributes:
      prompt: The prompt as the model saw it.
      text: The response, exactly as it was given or written, unless it has been repaired.
      unit: What was scored: "answer", "mention", "word" or "sentence".
      threshold: The probability above which a span is flagged.
      calibrated: Whether probabilities are on the probe's calibrated scale, and not raw.
      spans: The scored units, in order.
      trace: The tokens that the model read for the scores, with their offsets in `text`. A token
        that a repair dropped has the offsets (-1, -1).
      generated: Whether the model wrote the response in this run.
      truncated: Whether the token limit, and not the model, ended the response.
      unscored: Why there is no span: "empty", "only_reasoning", or "no_" and the unit's name. It is
        None if there is a span.
      denied: The mentions that are not scored because they deny their object.
      unchecked: The words that may claim something, but lie in no span and are not denied. Nothing
        is known of whether they are true.
      notice: Notes for the reader, on the model and on the probe's labels. Usually empty.
      before: If a repair was asked for, the verdict on the response before it. Otherwise None.
    """

    prompt: str
    text: str
    unit: str
    threshold: float
    calibrated: bool
    spans: list[ScoredSpan]
    trace: Trace = dataclasses.field(repr=False, compare=False)
    generated: bool = False
    truncated: bool = False
    unscored: str | None = None
    denied: list[Denial] = dataclasses.field(default_factory=list)
    notice: str = dataclasses.field(default="", repr=False)
    before: "Detection | None" = dataclasses.field(default=None, repr=False)

    @property
    def original(self) -> str | None:
        """The response before its repair, or None if no repair was asked for."""
        return self.before.text if self.before else None

    @functools.cached_property
    def unchecked(self) -> list[Claim]:
        covered = np.zeros(len(self.text), bool)
        for span in self.spans:
            covered[span.start : span.end] = True
        said = without_echo(without_reasoning(EditedText.of(self.text)), [self.prompt])
        unchecked = []
        for claim in find_claims(said.text, built_in_lexicon()):
            start, end = said.in_original(claim.start, claim.end)
            if not (claim.denied or covered[start:end].any()):
                unchecked.append(dataclasses.replace(claim, start=start, end=end))
        return unchecked

    def _repr_html_(self) -> str:
        return as_html(self)

    def to_json(self) -> dict[str, object]:
        """The fields as plain JSON values, without `trace` and `notice`."""
        names = ["prompt", "text", "unit", "threshold", "calibrated"]
        names += ["generated", "truncated", "unscored"]
        fields = {name: getattr(self, name) for name in names} | {
            "spans": [dataclasses.asdict(span) for span in self.spans],
            "denied": [dataclasses.asdict(denial) for denial in self.denied],
            "unchecked": [
                {"start": word.start, "end": word.end, "text": self.text[word.start : word.end]}
                for word in self.unchecked
            ],
        }
        if self.before:
            fields |= {"original": self.original, "original_spans": self.before.to_json()["spans"]}
        return fields
