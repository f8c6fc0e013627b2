"""The one place where a prompt and a response are put into a probe's own form.

Files, flags and Python all come through here, with given and generated responses alike.
"""

import collections
import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from rolebreak_jax.data import prompts
from rolebreak_jax.data.benchmarks.chair import Lexicon
from rolebreak_jax.data.edited_text import EditedText
from rolebreak_jax.detection import rewording
from rolebreak_jax.detection.results import Unscored
from rolebreak_jax.detection.segments import Segment, find_segments
from rolebreak_jax.engine.turns import Trace
from rolebreak_jax.method import ProbeInfo

_NOTHING_FOUND: dict[str, Unscored] = {
    "answer": "no_answer",
    "mention": "no_mention",
    "sentence": "no_sentence",
}


@dataclasses.dataclass(frozen=True)
class Wording:
    """A response in the probe's own form.

    Attributes:
      edited: Its `original` is the user's text, and its `text` is what the model is to read.
      segments: The units, with offsets in the user's text.
      unscored: Why there is nothing to score, or None if there is something.
    """

    edited: EditedText
    segments: list[Segment]
    unscored: Unscored | None

    def locate(self, trace: Trace) -> Trace:
        """Turns a trace of the edited text into one whose text and offsets are the user's."""
        offsets = [self.edited.in_original(start, end) for start, end in trace.offsets.tolist()]
        return dataclasses.replace(
            trace, text=self.edited.original, offsets=np.array(offsets, int).reshape(-1, 2)
        )


class OwnForm:
    """The form of prompt and response that a probe was trained on.

    Args:
      info: What the probe records of its training, if anything.
      unit: "answer", "mention" or "sentence".
      prompt_format: The description of the model's prompt format.
      verbatim: Rewords nothing and takes no mention for a denial, as the feature store does.
    """

    def __init__(
        self, info: ProbeInfo | None, unit: str, prompt_format: str = "", verbatim: bool = False
    ):
        training = info.training if info else {}
        extraction = training.get("extraction", {})
        self._unit, self._verbatim = unit, verbatim
        self._lexicon = Lexicon(info.synonyms if info else None)
        self._instruction = extraction.get("answer_instruction", "") if unit == "answer" else ""
        self._caption_prompt = extraction.get("caption_prompt", "")
        # Such a probe's questions had no instruction: neither an added one, nor one of their own.
        self._bare = (
            unit == "answer"
            and extraction.get("answer_instruction") == ""
            and not extraction.get("own_instructions")
        )
        # Nothing records the style of such a probe's texts, so only its user can match it.
        self._as_written = prompts.were_asked_as_written(training.get("benchmark"), extraction)
        self._habits = training.get("habitual_styles", rewording.STYLES if self._as_written else ())
        self._opens_reasoning = rewording.opens_reasoning(prompt_format)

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

    def given(self, response: str, prompt: str) -> Wording:
        """A response that came as text, for the prompt as the user gave it."""
        text = EditedText.of(response)
        if self._verbatim:
            return self._wording(text, prompt)
        asked = self.prompt(prompt)
        echoes = (prompt, prompts.plain_prompt(prompt), asked, asked.partition("\n")[0])
        # Some tags of reasoning are control tokens, which go with the echo.
        said = rewording.without_echo(rewording.without_reasoning(text), echoes)
        kept = () if self._unit == "answer" else self._habits
        return self._wording(rewording.in_plain_style(said, self._lexicon, kept), asked)

    def written(self, response: str, prompt: str, *, finished: bool = True) -> Wording:
        """A response that came as the model's own tokens, perhaps with more to follow.

        Its style stays, because a caption probe is trained and calibrated on captions just as
        the model writes them. A yes/no probe is trained on `Yes` and `No`, whatever it writes.
        """
        text = EditedText.of(response)
        if not self._verbatim:
            text = rewording.without_reasoning(text, opened=self._opens_reasoning)
            if self._unit == "answer" and finished:
                text = rewording.in_plain_style(text, self._lexicon)
        return self._wording(text, prompt, finished)

    def _wording(self, text: EditedText, prompt: str, finished: bool = True) -> Wording:
        found = find_segments(
            text.text, self._unit, self._lexicon, finished=finished, question=prompt
        )
        segments, named = [], collections.Counter[str]()
        for s in found:
            place, denied = text.in_original(s.start, s.end), s.denied and not self._verbatim
            segments.append(Segment(*place, s.category, denied, repeats=named[s.category]))
            named[s.category] += self._unit == "mention"
        if self._unit == "answer" and found and not self._verbatim:
            start, end = found[0].start, found[0].end
            text = text.replace([(start, end, text.text[start:end].capitalize())]).cut(start)
        return Wording(text, segments, self._why_unscored(text, segments))

    def _why_unscored(self, text: EditedText, segments: Sequence[Segment]) -> Unscored | None:
        if any(not segment.denied for segment in segments):
            return None
        if text.text.strip():
            return _NOTHING_FOUND[self._unit]
        reasons = rewording.has_reasoning(text.original) or self._opens_reasoning
        return "only_reasoning" if reasons and text.original.strip() else "empty"


def _words(text: str) -> list[str]:
    return re.findall(r"\w+", text.lower())
