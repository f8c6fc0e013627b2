"""The one place where a prompt and a response are put into the form that a probe was trained on.

A probe reads attention, which depends on every token. `yes`, `**Yes**` and a `Yes` after a page of
reasoning mean the same, so the model is made to read the same tokens for all of them.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence

import numpy as np

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.record import AS_WRITTEN, ProbeRecord
from rolebreak_jax.text import markup, prompts, responses
from rolebreak_jax.text.edited_text import EditedText
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.traces import Trace
from rolebreak_jax.units import Span, Unit


@dataclasses.dataclass(frozen=True)
class Normalised:
    """A normalised response, and its units.

    Attributes:
      edited: Its `original` is the user's text, and its `text` is what the model is to read.
      spans: The units, with offsets in the user's text.
      unscored: Why there is nothing to score, or None if there is something.
    """

    edited: EditedText
    spans: list[Span]
    unscored: str | None

    @property
    def is_a_prefix(self) -> bool:
        """Whether normalising removed nothing but, perhaps, the response's end."""
        whole = 0, len(self.edited.text)
        return self.edited.in_original(*whole) == whole

    def locate(self, trace: Trace) -> Trace:
        """Turns a trace of the normalised text into one whose text and offsets are the user's."""
        offsets = [self.edited.in_original(start, end) for start, end in trace.offsets.tolist()]
        return dataclasses.replace(
            trace, text=self.edited.original, offsets=np.array(offsets, int).reshape(-1, 2)
        )


class Normaliser:
    """Normalises prompts and responses for one probe.

    Args:
      record: What the probe records of its training.
      unit: The kind of unit to find.
      prompt_format: The description of the model's prompt format.
      verbatim: Changes nothing and takes no mention for a denial, as the feature store does.
    """

    def __init__(
        self, record: ProbeRecord, unit: Unit, prompt_format: str = "", verbatim: bool = False
    ):
        self._unit, self._verbatim = unit, verbatim
        self._lexicon, self._caption_prompt = Lexicon(record.synonyms), record.caption_prompt
        instruction = record.answer_instruction if unit.is_short_answer else None
        self._instruction = instruction or ""
        # Such a probe's questions had no instruction: neither an added one, nor one of their own.
        self._bare = instruction == "" and not record.own_instructions
        # Nothing records the style of such a probe's texts, so only its user can match it.
        self._as_written = record.text_rules == AS_WRITTEN
        unrecorded = tuple(responses.STYLES) if self._as_written else ()
        self._habits = unrecorded if record.habitual_styles is None else record.habitual_styles
        self._opens_reasoning = responses.opens_reasoning(prompt_format)

    def prompt(self, text: str) -> str:
        """What the model is asked. A yes/no question gets the instruction that the probe's had."""
        if self._verbatim:
            return text
        if self._as_written:
            return prompts.written_prompt(text.strip(), self._instruction)
        if self._bare:
            return prompts.bare_question(text)
        plain = prompts.question_prompt(text, self._instruction)
        own = self._caption_prompt
        return own if own and _words(plain) == _words(prompts.plain_prompt(own)) else plain

    def given(self, response: str, prompt: str, longest: float = math.inf) -> Normalised:
        """A response that came as text, for the prompt as the user gave it.

        It is refused at once if the model would have to read more than `longest` characters.
        """
        text = EditedText.of(response)
        if self._verbatim:
            return self._with_spans(text, prompt)
        asked = self.prompt(prompt)
        echoes = (prompt, prompts.plain_prompt(prompt), asked, asked.partition("\n")[0])
        # Some tags of reasoning are control tokens, which go with the echo.
        said = responses.without_echo(responses.without_reasoning(text), echoes)
        if self._unit.is_short_answer:
            said = responses.boxed_answer(said) or said
        elif len(said.text) > longest:
            raise RoleBreakError(
                f"The response has {len(said.text):,} characters, which is far beyond the model's "
                "context length. Shorten the text."
            )
        kept = () if self._unit.is_short_answer else self._habits
        return self._with_spans(responses.in_plain_style(said, self._lexicon, kept), asked)

    def written(
        self, response: str, prompt: str, *, finished: bool = True, after: int | None = None
    ) -> Normalised:
        """A response that came as the model's own tokens, perhaps with more to follow.

        Its style stays, because a caption probe is trained and calibrated on captions just as
        the model writes them. A yes/no probe is trained on `Yes` and `No`, whatever it writes.
        With `after`, only the units that follow the one at that character are found.
        """
        text = EditedText.of(response)
        if not self._verbatim:
            text = responses.without_reasoning(text, opened=self._opens_reasoning)
            text = markup.without_boxes(text, finished=finished)
            if self._unit.is_short_answer and finished:
                text = responses.in_plain_style(responses.boxed_answer(text) or text, self._lexicon)
        return self._with_spans(text, prompt, finished, after)

    def _with_spans(
        self, text: EditedText, prompt: str, finished: bool = True, after: int | None = None
    ) -> Normalised:
        find = self._unit.find
        if after is not None:
            find = functools.partial(self._unit.find_after, text.in_text(after))
        found = find(text.text, self._lexicon, finished=finished, question=prompt)
        spans = []
        for span in (span for span in found if self._verbatim or not span.other_sense):
            start, end = text.in_original(span.start, span.end)
            denied = span.denied and not self._verbatim
            spans.append(dataclasses.replace(span, start=start, end=end, denied=denied))
        if self._unit.is_short_answer and found and not self._verbatim:
            start, end = found[0].start, found[0].end
            text = text.replace([(start, end, text.text[start:end].capitalize())]).cut(start)
        return Normalised(text, spans, self._why_unscored(text, spans))

    def _why_unscored(self, text: EditedText, spans: Sequence[Span]) -> str | None:
        if any(not span.denied for span in spans):
            return None
        if text.text.strip():
            return f"no_{self._unit.name}"
        reasons = responses.has_reasoning(text.original) or self._opens_reasoning
        return "only_reasoning" if reasons and text.original.strip() else "empty"


def _words(text: str) -> list[str]:
    return re.findall(r"\w+", text.lower())
