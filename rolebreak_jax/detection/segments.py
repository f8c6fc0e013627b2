"""Finds the answers, object mentions or sentences in a response, finished or still growing."""

import dataclasses

from rolebreak_jax.data.benchmarks.chair import Lexicon
from rolebreak_jax.data.sentences import find_sentences
from rolebreak_jax.detection.answers import find_answer
from rolebreak_jax.detection.denials import is_denied

# For each unit that a probe can be trained on, the unit that it scores in free text.
UNIT_OF_PROBE = {"answer": "answer", "mention": "mention", "span": "sentence"}


@dataclasses.dataclass(frozen=True)
class Segment:
    """Characters `start:end` of a text are one unit."""

    start: int
    end: int
    category: str = ""  # The object that a mention names.
    denied: bool = False  # Whether a mention says that its object is absent.
    repeats: int = 0  # For a mention, how many of the same category come before it.


def find_segments(
    text: str, unit: str, lexicon: Lexicon, *, finished: bool, question: str = ""
) -> list[Segment]:
    """A response's units, in order.

    Args:
      text: The response, or its beginning.
      unit: "answer", "mention" or "sentence".
      lexicon: The words that count as mentions.
      finished: False if the text may go on. Then only the units that no continuation can change
        are given. An answer is never among them, because a later "Final answer" may overrule it.
      question: What the response answers.
    """
    if unit == "answer":
        answer = find_answer(text, question) if finished else None
        return [Segment(*answer)] if answer else []
    if unit == "sentence":
        return [Segment(*sentence) for sentence in find_sentences(text, finished=finished)]
    segments = []
    for mention in lexicon.find(text):
        denied = is_denied(text, mention.start, mention.end, finished=finished)
        if denied is None or not (finished or lexicon.is_final(text, mention)):
            break
        segments.append(Segment(mention.start, mention.end, mention.category, denied))
    return segments
