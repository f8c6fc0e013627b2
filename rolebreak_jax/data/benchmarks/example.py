"""The examples and the benchmark that every benchmark's reader gives."""

import dataclasses
from collections.abc import Callable, Mapping

from PIL import Image

from rolebreak_jax.units import Span, Unit

# For each thing that the files hold but the benchmark does not score: its image, and the reason.
LeftOut = list[tuple[str, str]]
# The setting that names the model which made the labels. It is absent if people made them.
MODEL_LABELLED = "model_labelled"
# The benchmark of photographs alone, whose captions and labels `second_answers.py` makes.
UNLABELLED = "unlabelled"


def model_labelled_note(labeller: object) -> str:
    """The sentence for a report on labels that this model made, or "" if people made them."""
    return f"The training and test data are model-labelled, by {labeller}." if labeller else ""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Example:
    """One prompt about one image. One of `truth`, `response`, `objects` and `answers` is set."""

    id: str  # Unique within its benchmark, across subsets.
    image_id: str  # The image's name. Splits and prefix sharing group by it.
    prompt: str  # As the model is asked it, with any answer instruction.
    origin: str  # File and row, for messages.
    subset: str = ""  # Each subset is evaluated with its own probe.
    kind: str = ""  # Results are broken down by it: AMBER's question types.
    category: str = ""  # The object asked about, where known.
    truth: bool | None = None  # The right answer to a yes/no question.
    response: str | None = None  # A response to force, labelled by `spans`.
    spans: tuple[Span, ...] = ()
    objects: frozenset[str] | None = None  # Categories present, to label a generated caption.
    unsure: frozenset[str] = frozenset()  # Categories that may be. Their mentions get no label.
    answers: tuple[str, ...] = ()  # People's answers, to label the model's own to an open question.
    # The row's `prompt` and `category` under version 1 of the text rules, for `store/compat.py`.
    as_written: Mapping[str, str] = dataclasses.field(default_factory=dict, compare=False)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Benchmark:
    """A benchmark's examples in file order, and a function that opens their images."""

    name: str
    unit: Unit
    examples: tuple[Example, ...]
    # Image id to an RGB image, or to a passage for the `text` family. Safe across threads.
    # None if neither images nor contexts were given.
    evidence: Callable[[str], Image.Image | str] | None
    # JSON values that shape the samples, saved with the features. Paths are left out, so that
    # folders can be moved.
    settings: Mapping[str, object] = dataclasses.field(default_factory=dict)
    # For the `mention` unit: the synonym list in CHAIR's format, or None for the built-in one.
    synonyms: str | None = None
    # How much of the files is not scored, as a count for each reason.
    left_out: Mapping[str, int] = dataclasses.field(default_factory=dict)
    # Sentences for the user, on which columns were taken for what.
    notes: tuple[str, ...] = ()
    # A sentence on how to get images that are missing, or "" if that is not known.
    advice: str = ""

    @property
    def generates(self) -> bool:
        """Whether the model writes the responses."""
        return self.unit.responses(self.examples[0]) == [None]
