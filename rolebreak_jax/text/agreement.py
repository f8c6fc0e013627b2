"""Whether a short answer agrees with people's answers, by the rules of the VQA benchmark."""

import re
from collections.abc import Sequence

from rolebreak_jax.text.mentions import plurals_of

_NUMBER_WORDS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_SPELLINGS = {word: str(number) for number, word in enumerate((*_NUMBER_WORDS, "ten"))} | {
    "none": "0",
    "grey": "gray",  # Not among VQA's rules, but people write both.
}
# VQA gives full credit to an answer that three people of ten gave.
_LEAST_SHARE = 0.3
# A longer reply may be reasoning, or a sentence that was cut before its answer.
_MOST_WORDS = 3


def normal_words(answer: str) -> tuple[str, ...]:
    """An answer's words in lower case, without articles or marks, and with numbers as digits."""
    joined = re.sub(r"['\u2019]|(?<=\d),(?=\d)", "", answer.lower())
    words = re.findall(r"\d+\.\d+|[^\W_]+", joined)
    return tuple(_SPELLINGS.get(word, word) for word in words if word not in ("a", "an", "the"))


def agrees(answer: str, people: Sequence[str]) -> bool | None:
    """True if enough people gave this answer; False if it is short and has none of their words.

    It is None in between. "Dark red" is no mistake where people said "red", and neither is an
    answer that only one person of ten gave.
    """
    own, theirs = normal_words(answer), list(map(normal_words, people))
    if theirs.count(own) >= _LEAST_SHARE * len(theirs):
        return True
    is_short = len(own) <= _MOST_WORDS
    return False if is_short and _forms([own]).isdisjoint(_forms(theirs)) else None


def _forms(answers: Sequence[tuple[str, ...]]) -> set[str]:
    """Each word with its plurals, and each answer as one word, for "skate board"."""
    words = {word for answer in answers for word in (*answer, "".join(answer))}
    return words | {plural for word in words for plural in plurals_of(word)}
