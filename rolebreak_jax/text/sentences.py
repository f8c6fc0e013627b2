"""Finds where a reader would end each sentence, in a finished text or one still being written."""

import re
from collections.abc import Iterator

_CLOSERS = "\"')\\]*_\u2019\u201d\u00bb\u300d\u300f\uff09"
# A mark that white space follows, a mark of a script without spaces, or the end of a line.
_POSSIBLE_END = re.compile(
    rf"(?<![.!?\u2026\u061f\u0964])(?P<mark>[.!?\u2026\u061f\u0964]++)[{_CLOSERS}]*(?=\s)"
    rf"|[\u3002\uff01\uff1f]+[{_CLOSERS}]*|(?<=\S)(?=[^\S\n]*\n)"
)
_LAST_WORD = re.compile(r"(?:[^\W\d_]+\.)*[^\W\d_]+\Z")
_NEXT_WORD = re.compile(r"\s*[^\w\s]*(\w*)")
# The number of a list's item: at a sentence's start, or the first after a colon.
_ITEM_NUMBER = re.compile(r"(?:\A[\s*_#>-]*\d{1,3}|:[*_]*\s+1)\Z")

# Abbreviations that lead on to something, and so never end a sentence.
_LEADING = re.compile(r"Dr|Mr|Mrs|Ms|Prof|Mt|Capt|Lt|Sgt|Rev|(?i:vs|e\.g|i\.e|cf|approx)")
_BEFORE_A_NUMBER = re.compile(r"(?i)nos?|fig|vol|pp?|ca|est|jan|feb|aug|sept?|oct|nov|dec")
# Abbreviations and initials that may also end a sentence.
_TRAILING = re.compile(
    r"(?:[^\W\d_]{1,2}\.)+[^\W\d_]|[A-Z]|St|Ave|Rd|Blvd|Jr|Sr|Inc|Ltd|Co|Corp|Bros|Dept"
    r"|etc|ft|oz|lbs?|min|max|sq"
)
# After "St." or "U.S." a capital may be a name's. These words begin sentences, not names.
_OPENER = re.compile(
    r"An?|The|There|Th(?:is|at|ese|ose|ey|eir)|Its?|He|She|His|Her|We|I|In|On|At|Some|Several"
    r"|One|Two|Three|Many|No|Behind|Next|Overall|Additionally|However"
)


def find_sentences(text: str, *, finished: bool = True) -> list[tuple[int, int]]:
    """The character ranges of a text's sentences, in order.

    A line break always ends a sentence. What has no letter, such as a rule, is left out.

    Args:
      text: A response, or the beginning of one.
      finished: False if the text may go on. Then only the sentences that no continuation can
        change are given. Sentence splitters that need the whole text cannot promise this.
    """
    ranges, start = [], 0
    for end in _ends(text, finished):
        sentence = text[start:end]
        if any(map(str.isalpha, sentence)):
            ranges.append((end - len(sentence.lstrip()), end))
        start = end
    return ranges


def _ends(text: str, finished: bool) -> Iterator[int]:
    start = 0
    for found in _POSSIBLE_END.finditer(text):
        following = _NEXT_WORD.match(text, found.end())
        assert following is not None
        if "\n" not in following[0]:
            if not finished and following.end() == len(text) and not _is_plain(text, found):
                return
            before = text[max(start, found.start() - 40) : found.start()]
            if found["mark"] and not _ends_sentence(before, found[0], following[1]):
                continue
        yield (start := found.end())
    if finished:
        yield max(len(text.rstrip()), start)


def _is_plain(text: str, found: re.Match[str]) -> bool:
    """Whether a possible end can be judged before the next word is whole.

    A Chinese or Japanese full stop can, once a letter follows, and has to: no space will come.
    """
    return not found["mark"] and text[found.end() :].lstrip()[:1].isalnum()


def _ends_sentence(before: str, marks: str, next_word: str) -> bool:
    """Whether the `marks` end the sentence whose last characters are `before`."""
    goes_on = next_word[:1].islower()
    if marks != ".":
        # As in: "Stop!" says the sign.
        return not (goes_on and marks not in ("!", "?"))
    if _ITEM_NUMBER.search(before):
        return False
    word = found[0] if (found := _LAST_WORD.search(before)) else ""
    if _LEADING.fullmatch(word) or (_BEFORE_A_NUMBER.fullmatch(word) and next_word[:1].isdigit()):
        return False
    if _TRAILING.fullmatch(word):
        return bool(_OPENER.fullmatch(next_word)) if word[0].isupper() else next_word[:1].isupper()
    return True
