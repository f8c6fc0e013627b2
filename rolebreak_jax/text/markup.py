"""Removes from a prompt or a response what changes its tokens but not its meaning."""

import functools
import re
import unicodedata
from collections.abc import Callable

from rolebreak_jax.text.edited_text import EditedText

_CONTROL_TOKEN = (
    r"<[|\uff5c][^<>\s]{1,40}[|\uff5c]>"  # Qwen, Llama 3, Phi and DeepSeek: <|im_end|>.
    r"|</?(?:s|pad|unk|bos|eos|im_start|im_end|im_patch|(?:start|end)_of_[a-z]+)>"
    r"|\[/?INST\]|<</?SYS>>"
)
_IMAGE_MARKER = (
    r"\(<image>\./</image>\)|<img>[^<>\n]{0,300}</img>"  # MiniCPM-V and Qwen-VL.
    r"|</?(?:image|img)(?:[ _-]?(?:\d+|here|placeholder|context|soft_token))?/?>|\[IMG\]"
)
_TOKEN = rf"(?:{_CONTROL_TOKEN}|{_IMAGE_MARKER})"
_TOKENS = re.compile(rf"{_TOKEN}(?:\s*{_TOKEN})*", re.IGNORECASE)

_NUMBER = r"-?\d{1,5}(?:\.\d{1,8})?"
_POINT, _FOUR = rf"\({_NUMBER}, ?{_NUMBER}\)", rf"\[{_NUMBER}(?:, ?{_NUMBER}){{3}}\]"
# Where a grounding model says that an object is: Qwen, InternVL, DeepSeek, Shikra, MiniGPT-v2,
# Florence, PaliGemma and Kosmos. Without its control tokens, Qwen's is just two points.
_BOX = (
    r" ?(?:<(?:b?box|quad)>[^<>]{0,2000}</(?:b?box|quad)>"
    r"|<\|(?:box_start|quad_start|det)\|>[^<>]{0,2000}<\|(?:box_end|quad_end|/det)\|>"
    rf"|{_POINT}, ?{_POINT}|\[{_FOUR}(?:, ?{_FOUR}){{0,50}}\]|{_FOUR}|\{{(?:<\d{{1,3}}>){{4}}\}}"
    r"|<(?:loc_?|patch_index_)\d{1,4}>)"
    r"|</?(?:ref|phrase|object|grounding|p|points?(?: [^<>\n]{0,2000})?)>"
)
_OPENS_POINT = re.compile(r"\([-\d(]")
_BOXES = re.compile(rf"(?:{_BOX})+")
_UNFINISHED_BOX = re.compile(
    r"(?:<(?:b?box>|quad>|points? )[^<>]{0,2000}(?:</?\w{0,4})?|<[^<>]{0,40}"
    r"|[(\[][\d(\[][\d,. ()\[\]]{0,600})\Z"
)

# A speaker's name in a chat template: before a colon, or alone on its line.
USER_LABEL = r"(?:#+ ?)?\b(?:user|human|question|q)(?: ?:|[ \t]*\n)"
ASSISTANT_LABEL = (
    r"(?:#+ ?)?\b(?:assistant|gpt|model|response|(?:short )?answer)(?: ?:|[ \t]*(?=\n|\Z))"
)

_MARKDOWN_LINE = re.compile(
    r"^[ \t]*(?:(?:[-*_]{3,}|```\w*)[ \t\r]*$|(?:(?:#{1,6}|>+|[-*+\u2022])[ \t]+)+)", re.MULTILINE
)
_EMPHASIS = re.compile(
    r"(?<![A-Za-z0-9])(?P<mark>\*{1,3}|_{1,3}|`)(?![*_]{0,8}(?:[\s.,]|\Z)|[*_]{8})"
    r"(?P<inner>[^\n]{1,1000}?)"
    r"(?<!\s)(?P=mark)(?![A-Za-z0-9*])"
)
_LINK = re.compile(r"!?\[(?P<inner>[^\[\]\n]+)\]\([^()\s]*\)")
# Bold marks are also left unpaired, where a response was cut short.
_STRAY_MARK = re.compile(r"(?<!\d)(?!\b\*\*\d)\*\*|</?(?:b|i|u|em|strong)>|###\s*\Z")

_INVISIBLE = re.compile("[\0\u00ad\u200b\u2060\ufeff]")
_ACCENTED = re.compile(r"\w[\u0300-\u036f]+")
_WHITE_SPACE = re.compile(r"\s+")
# A line that goes on in lower case to a sentence's end. The items of a list do neither.
_WRAPPED_LINE = re.compile(
    r"(?<=[a-z,*_])[^\S\n]*\n[^\S\n]*(?=[*_]*[a-z](?![.)]\s)(?:[^.!?\n]|\n[a-z]){0,400}[.!?])"
)
_SPACE_BEFORE_MARK = re.compile(r"(?<=\w) (?=[.,;:!?](?:\s|\Z))")

_WORD = re.compile(r"[^\W\d_]+(?:['\u2019][^\W\d_]+)?")
_WORD_IN_MID_SENTENCE = re.compile(r"(?<=[\w,] )[A-Z][a-z]*\b")
# Title case may leave these without a capital.
_SMALL_WORD = re.compile("an?|and|as|at|but|by|for|from|in|of|on|or|the|to|with")
_COMMON_WORD = re.compile("An|And|Are|Image|In|Is|It|Of|On|Photo|Picture|The|There|This|With|You")
# These are written in capitals in ordinary prose too.
CAPITAL_WORDS = frozenset(("TV", "SUV", "PC", "RV", "ATV"))


def without_control_tokens(text: EditedText) -> EditedText:
    """Removes invisible characters, image markers and control tokens, such as `</s>`."""
    text = text.sub(_INVISIBLE, "")

    def gap(found: re.Match[str]) -> str:
        """A token may be all that parts two words."""
        before, after = _neighbours(found)
        if not (before.strip() and after.isalnum()):
            return ""
        return "\n" if "\n" in found[0] else " "

    return text.replace((*found.span(), gap(found)) for found in _TOKENS.finditer(text.text))


def _neighbours(found: re.Match[str]) -> tuple[str, str]:
    """The characters before and after a match. Either is empty at the text's edge."""
    start, end = found.span()
    return found.string[max(start - 1, 0) : start], found.string[end : end + 1]


def without_boxes(text: EditedText, *, finished: bool = True) -> EditedText:
    """Removes objects' coordinates, and the tags around the words that they belong to."""

    def gap(found: re.Match[str]) -> str:
        before, after = _neighbours(found)
        return " " if before.isalnum() and after.isalnum() else ""

    # Live scoring comes here at every token, and prose has none of these.
    if not ("<" in text.text or "[" in text.text or _OPENS_POINT.search(text.text)):
        return text
    text = text.replace((*found.span(), gap(found)) for found in _BOXES.finditer(text.text))
    begun = None if finished else _UNFINISHED_BOX.search(text.text, max(len(text.text) - 2020, 0))
    return text.cut(0, begun.start()) if begun else text


def without_markdown(text: EditedText) -> EditedText:
    """Removes emphasis, links' addresses, rules, and the marks of headings and bullets."""
    # Emphasis can lie inside emphasis, hence the second pass.
    text = text.sub(_MARKDOWN_LINE, "").unwrap(_LINK).unwrap(_EMPHASIS).unwrap(_EMPHASIS)
    return text.sub(_STRAY_MARK, "")


def unwrapped(text: EditedText) -> EditedText:
    """Turns a line break in the middle of a sentence into a space."""
    return text.sub(_WRAPPED_LINE, " ")


def with_plain_spacing(text: EditedText) -> EditedText:
    """Leaves one space between words, and keeps lines and paragraphs apart.

    An accent that was written apart is joined to its letter.
    """
    text = text.sub(_ACCENTED, functools.partial(unicodedata.normalize, "NFC"))
    return text.strip().sub(_WHITE_SPACE, _plain_gap).sub(_SPACE_BEFORE_MARK, "")


def _plain_gap(gap: str) -> str:
    return "\n" * min(gap.count("\n") or gap.count("\r"), 2) or " "


def without_shouting(
    text: EditedText, is_noun: Callable[[str], object] = lambda _: False
) -> EditedText:
    """Puts into lower case a text that is wholly in capitals, or in title case.

    Names have capitals too, as in "Is Paris in France?". So a text counts as title case only if
    a common word has one in mid-sentence. `is_noun` names further common words.
    """
    if any(w[0].islower() and not _SMALL_WORD.fullmatch(w) for w in _WORD.findall(text.text)):
        return text
    inner = _WORD_IN_MID_SENTENCE.findall(text.text)
    in_capitals = all(letter.isupper() for letter in text.text if letter.isalpha())
    if in_capitals or any(_COMMON_WORD.fullmatch(w) or is_noun(w) for w in inner):
        return text.sub(_WORD, _in_lower_case)
    return text


def _in_lower_case(word: str) -> str:
    is_label = len(word) == 1 and word != "A"  # As in "option B".
    return word if is_label else word.upper() if word.upper() in CAPITAL_WORDS else word.lower()


def with_capitals_at(text: EditedText, starts: list[int]) -> EditedText:
    """Capitalises the word at each of the offsets, which are in order, unless it is as `iPad`."""
    words = filter(None, (_WORD.match(text.text, start) for start in starts))
    return text.replace((*word.span(), word[0].capitalize()) for word in words if word[0].islower())
