"""The units that a probe scores: a Yes or No, the mention of an object, a word or a sentence.

A class says all that is particular to one kind of unit: its names, how it is found in a text, how
it is labelled, and which rows calibrate it. To add a kind, subclass `Unit` and list it in `UNITS`.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rolebreak_jax import shipped
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.text.agreement import agrees
from rolebreak_jax.text.answers import find_answer
from rolebreak_jax.text.denials import is_denied
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.senses import has_other_sense
from rolebreak_jax.text.sentences import find_sentences
from rolebreak_jax.text.words import find_claims

if TYPE_CHECKING:
    from rolebreak_jax.data.benchmarks.example import Example
    from rolebreak_jax.store.features import Features
    from rolebreak_jax.store.format import Response, Rows

ANSWERS = {"Yes": True, "No": False}
_POSITION_BINS = 10  # Of about equal size.


@dataclasses.dataclass(frozen=True)
class Span:
    """One unit of a response, at its characters `start:end`."""

    start: int
    end: int
    _: dataclasses.KW_ONLY
    category: str = ""  # For a mention, the object that it names.
    hallucinated: bool = False  # Its label, if it comes from a benchmark.
    denied: bool = False  # Whether the response names the object only to say that it is absent.
    other_sense: bool = False  # Whether the word does not mean its object here, as in "orange cat".


class Unit(abc.ABC):
    """One kind of unit. By default, it is learnt from given responses with labelled spans."""

    name: str  # In `--unit` and in a detection.
    singular: str  # As in "it scores each ...".
    plural: str  # As in "it applies to ...".
    examples = "labelled responses"  # What its benchmarks hold.

    shipped_probe = shipped.CAPTIONS  # Which of a model's own probes scores it.
    names_objects = False  # Whether a span has a category from a lexicon, as CHAIR's mentions do.
    # Whether it is the whole reply to a question. The question then gets the probe's answer
    # instruction, and the model reads the unit as its first word.
    is_short_answer = False
    is_repairable = True  # Whether a repair can remove one, or rewrite its sentence.
    rolls_back = False  # Whether forbidding its first token is a way to have another written.
    calibration_caveat = (
        "The calibration is for the benchmark's given responses. The model's own may be wrong "
        "more or less often."
    )

    @property
    def stored_name(self) -> str:
        """Its name in feature stores and probes."""
        return self.name

    @property
    def nothing_found(self) -> str:
        """Why a response that has none of these units is not scored."""
        return f"the response has no {self.singular}"

    @abc.abstractmethod
    def find(
        self, text: str, lexicon: Lexicon, *, finished: bool, question: str = ""
    ) -> list[Span]:
        """Finds the units of any response, in order.

        Args:
          text: The response, or its beginning.
          lexicon: The words that name objects.
          finished: False if the text may go on. Then only the units that no continuation can
            change are given.
          question: What the response answers.
        """

    def find_after(self, start: int, text: str, lexicon: Lexicon, **how: Any) -> list[Span]:
        """The units that `find` gives after the one at character `start`, which is not denied.

        Live scoring calls this at every token. A kind with many units saves time by overriding it.
        """
        return [span for span in self.find(text, lexicon, **how) if span.start > start]

    def claim(self, text: str, span: Span) -> str:
        """What a unit of this text says. A later unit that says the same keeps its verdict."""
        return " ".join(text[span.start : span.end].lower().split())

    def responses(self, example: "Example") -> list[str | None]:
        """The responses to teacher-force for an example. None has the model write one."""
        return [example.response]

    def training_spans(self, example: "Example", response: str, lexicon: Lexicon) -> list[Span]:
        """The spans of one of those responses that become rows of a feature store, in order."""
        return sorted(example.spans, key=lambda span: (span.start, span.end))

    def label(self, example: "Example", span: Span, text: str) -> Span | None:
        """The span with its label, given its own `text`. None if the example has none for it."""
        same = (s for s in example.spans if (s.start, s.end) == (span.start, span.end))
        return next(same, None)

    def labels_of(
        self, spans: Sequence[Span], texts: Sequence[str], response: "Response | None"
    ) -> dict[str, Any]:
        """The reverse of `label`: the fields of the `Example` that gave these stored spans."""
        assert response is not None
        return {"response": response.text, "spans": tuple(spans)}

    def count_labels(self, examples: Sequence["Example"]) -> dict[str, int]:
        """The counts that `rolebreak check` reports."""
        labels = [span.hallucinated for example in examples for span in example.spans]
        wrong = sum(labels)
        return {"spans": len(labels), "hallucinated": wrong, "faithful": len(labels) - wrong}

    def calibration_rows(self, features: "Features") -> np.ndarray | None:
        """A mask [N] of the rows that are like those a user meets. None if that is not known."""
        return np.ones(len(features), bool)

    def looping_rows(self, rows: "Rows") -> np.ndarray:
        """A mask [N] of the rows in which the model only repeats itself, which `--tune` omits."""
        return np.zeros(len(rows), bool)

    def control_strata(self, rows: "Rows") -> dict[str, np.ndarray]:
        """For each control, the strata [N] within which a method's rows are compared."""
        edges = np.quantile(rows.positions, np.arange(1, _POSITION_BINS) / _POSITION_BINS)
        return {"within_position": np.digitize(rows.positions, edges)}


class SentenceUnit(Unit):
    name = singular = "sentence"
    stored_name = "span"  # It learns from any labelled spans, and then scores sentences.
    plural = "labelled spans"

    def find(
        self, text: str, lexicon: Lexicon, *, finished: bool, question: str = ""
    ) -> list[Span]:
        return [Span(*sentence) for sentence in find_sentences(text, finished=finished)]


class MentionUnit(Unit):
    """An object that a caption names. It is hallucinated if the image lacks it, as in CHAIR."""

    name, singular, plural = "mention", "mention of an object", "object mentions"
    examples, calibration_caveat = "captions", ""
    nothing_found = "the response names no object that the probe's lexicon knows"
    names_objects = rolls_back = True

    # A model that falls into a loop names one object a hundred times, and a few such captions would
    # decide both the weights and the threshold. So a tuned probe learns from this many mentions.
    MOST_LEARNT = 10

    def find(
        self, text: str, lexicon: Lexicon, *, finished: bool, question: str = ""
    ) -> list[Span]:
        spans = []
        for mention in lexicon.find(text):
            start, end, name = mention.start, mention.end, mention.category
            denied = is_denied(text, start, end, finished=finished)
            other = has_other_sense(text, start, end, finished=finished)
            if denied is None or other is None or not (finished or lexicon.is_final(text, mention)):
                break
            spans.append(Span(start, end, category=name, denied=denied, other_sense=other))
        return spans

    def training_spans(self, example: "Example", response: str, lexicon: Lexicon) -> list[Span]:
        return [Span(m.start, m.end, category=m.category) for m in lexicon.find(response)]

    def label(self, example: "Example", span: Span, text: str) -> Span:
        return dataclasses.replace(span, hallucinated=span.category not in (example.objects or ()))

    def labels_of(
        self, spans: Sequence[Span], texts: Sequence[str], response: "Response | None"
    ) -> dict[str, Any]:
        assert response is not None
        return {"objects": frozenset(response.objects or ())}

    def count_labels(self, examples: Sequence["Example"]) -> dict[str, int]:
        # There are no mentions until the model has written its captions, but there are objects.
        present = sum(len(example.objects or ()) for example in examples)
        return {"present": present, "unsure": sum(len(example.unsure) for example in examples)}

    def looping_rows(self, rows: "Rows") -> np.ndarray:
        return rows.repeats >= self.MOST_LEARNT

    def control_strata(self, rows: "Rows") -> dict[str, np.ndarray]:
        return super().control_strata(rows) | _category_strata(rows)


class AnswerUnit(Unit):
    """The Yes or No that answers a question. A probe learns from both, one of which is wrong."""

    name, singular, plural = "answer", "Yes or No answer", "yes/no answers"
    examples, calibration_caveat = "yes/no questions", ""
    nothing_found = "the response gives no Yes or No, which is all that this probe scores"
    shipped_probe, is_short_answer, is_repairable = shipped.ANSWERS, True, False

    def find(
        self, text: str, lexicon: Lexicon, *, finished: bool, question: str = ""
    ) -> list[Span]:
        # An unfinished response has none yet, because a later "Final answer" may overrule it.
        answer = find_answer(text, question) if finished else None
        return [Span(*answer)] if answer else []

    def responses(self, example: "Example") -> list[str | None]:
        return list(ANSWERS)

    def training_spans(self, example: "Example", response: str, lexicon: Lexicon) -> list[Span]:
        return [Span(0, len(response))]

    def label(self, example: "Example", span: Span, text: str) -> Span:
        return Span(span.start, span.end, hallucinated=ANSWERS[text] != example.truth)

    def labels_of(
        self, spans: Sequence[Span], texts: Sequence[str], response: "Response | None"
    ) -> dict[str, Any]:
        return {"truth": ANSWERS[texts[0]] != spans[0].hallucinated, "category": spans[0].category}

    def count_labels(self, examples: Sequence["Example"]) -> dict[str, int]:
        yes = sum(bool(example.truth) for example in examples)
        return {"yes": yes, "no": len(examples) - yes}

    def calibration_rows(self, features: "Features") -> np.ndarray | None:
        # Half of the forced answers are wrong by construction. A user meets only the model's own.
        return own_answers(features) if features.manifest.has_logprobs else None

    def control_strata(self, rows: "Rows") -> dict[str, np.ndarray]:
        return _category_strata(rows)


class WordUnit(Unit):
    """Any word that claims something: a thing, a colour, a count, an action or a relation.

    It learns from labelled words, or from the model's short answers to open questions.
    """

    name, singular, plural = "word", "word that claims something", "words"
    examples = "labelled words"
    shipped_probe, rolls_back = shipped.WORDS, True
    calibration_caveat = (
        "The calibration is for the rows most like the model's own captions, as they are "
        "labelled. In other text, words may be wrong more or less often."
    )
    # The category of an answer that is neither plainly right nor plainly wrong. Its row is stored,
    # for the sake of other labels, and an example leaves it out by listing this as `unsure`.
    DISPUTED = "disputed"
    REPEATED_WORDS = 6

    def find(
        self, text: str, lexicon: Lexicon, *, finished: bool, question: str = ""
    ) -> list[Span]:
        return self.find_after(None, text, lexicon, finished=finished)

    def find_after(self, start: int | None, text: str, lexicon: Lexicon, **how: Any) -> list[Span]:
        claims = find_claims(text, lexicon, finished=how["finished"], after=start)
        return [Span(c.start, c.end, category=c.category, denied=c.denied) for c in claims]

    def claim(self, text: str, span: Span) -> str:
        if span.category:
            return super().claim(text, span)
        # "Red" may be said of anything, so it repeats a claim only after the same words.
        before = text[max(span.start - 200, 0) : span.end].lower().split()
        return f"... {' '.join(before[-self.REPEATED_WORDS :])}"

    def training_spans(self, example: "Example", response: str, lexicon: Lexicon) -> list[Span]:
        if not example.answers:
            return super().training_spans(example, response, lexicon)
        # People judged the answer as a whole, so it is one span, without its closing mark.
        return [Span(0, len(response.rstrip(" .!\n")))] if any(map(str.isalnum, response)) else []

    def label(self, example: "Example", span: Span, text: str) -> Span | None:
        if not example.answers:
            return super().label(example, span, text)
        verdict = agrees(text, example.answers)
        category = self.DISPUTED if verdict is None else ""
        return Span(span.start, span.end, category=category, hallucinated=verdict is False)

    def labels_of(
        self, spans: Sequence[Span], texts: Sequence[str], response: "Response | None"
    ) -> dict[str, Any]:
        if response and response.answers:
            return {"answers": tuple(response.answers), "unsure": frozenset([self.DISPUTED])}
        return super().labels_of(spans, texts, response)

    def calibration_rows(self, features: "Features") -> np.ndarray | None:
        return features.typical_rows()

    def count_labels(self, examples: Sequence["Example"]) -> dict[str, int]:
        # There are none until the model has written its responses.
        return {} if examples[0].response is None else super().count_labels(examples)


ANSWER, MENTION, SENTENCE, WORD = AnswerUnit(), MentionUnit(), SentenceUnit(), WordUnit()
UNITS: list[Unit] = [ANSWER, MENTION, SENTENCE, WORD]


def unit_named(name: str) -> Unit:
    """The unit that `--unit` or a detection names."""
    for unit in UNITS:
        if unit.name == name:
            return unit
    raise RoleBreakError(f"unit is one of {tuple(unit.name for unit in UNITS)}, not {name!r}.")


def stored_unit(name: str) -> Unit:
    """The unit that a feature store or a probe names."""
    for unit in UNITS:
        if unit.stored_name == name:
            return unit
    raise RoleBreakError(f"This release does not know the unit {name!r}. Upgrade rolebreak-jax.")


def _category_strata(rows: "Rows") -> dict[str, np.ndarray]:
    # An object is a prior for a forced answer only together with that answer.
    strata = np.strings.add(rows.categories, rows.answers.astype(str))
    return {"within_category": strata} if (rows.categories != "").all() else {}


def own_answers(rows: "Rows") -> np.ndarray:
    """A mask [N] of the answers that the model itself would give.

    Each question has two rows, a forced Yes and a forced No. The likelier one is the model's own,
    and a tie goes to Yes.
    """
    questions, question_of = np.unique(rows.example_ids, return_inverse=True)
    paired = np.bincount(question_of) == 2
    for column in (rows.answers, rows.labels):
        paired &= np.bincount(question_of, column) == 1
    if not paired.all():
        raise RoleBreakError(
            f"Questions {some_of(questions[~paired])} do not have one Yes row and one No row, "
            "exactly one of them wrong. Extract into a new workdir."
        )
    if len(wrong := rows.ids[np.isnan(rows.span_logprobs)]):
        raise RoleBreakError(
            f"Rows {some_of(wrong)} have NaN log-probabilities. Extract into a new workdir, with "
            "--dtype=float32 if the model overflowed."
        )
    chosen = np.zeros(len(rows), bool)
    chosen[np.lexsort((rows.answers, rows.span_logprobs, question_of))[1::2]] = True
    return chosen
