"""Finds the answers, object mentions or sentences in a response, finished or still growing."""

import dataclasses
import re

from rolebreak_jax.data.benchmarks.chair import Lexicon

# What a probe of each training unit is applied to in free text.
UNIT_OF_PROBE = {"answer": "answer", "mention": "mention", "span": "sentence"}

_ANSWER = re.compile(r"\W*(yes|no)\b", re.IGNORECASE)
# Up to a closing mark that white space follows, or to the line's end. "1." and "3.5" end nothing.
_SENTENCE = re.compile(r"""(?:\d+\.\s)?\S.*?(?:[.!?]+["')\]]*(?=\s)|(?=[ \t\r]*(?:\n|\Z)))""")


@dataclasses.dataclass(frozen=True)
class Segment:
    start: int
    end: int
    category: str = ""


def find_segments(text: str, unit: str, lexicon: Lexicon, *, finished: bool) -> list[Segment]:
    """In order. Of an unfinished text, only those that no continuation can change."""
    if unit == "mention":
        return [
            Segment(mention.start, mention.end, mention.category)
            for mention in lexicon.find(text)
            if finished or lexicon.is_final(text, mention)
        ]
    if unit == "answer":
        found = _ANSWER.match(text)
        return [Segment(*found.span(1))] if found and (finished or found.end() < len(text)) else []
    return [
        Segment(*found.span())
        for found in _SENTENCE.finditer(text)
        if any(map(str.isalpha, found[0])) and (finished or _has_ended(text, found))
    ]


def _has_ended(text: str, sentence: re.Match[str]) -> bool:
    rest = text[sentence.end() :]
    return "\n" in rest or bool(rest.strip())
