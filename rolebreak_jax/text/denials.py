"""Tells a mention that denies an object ("there is no dog") from one that claims it.

The rules are for English, and are narrow on purpose. A denial that they miss is scored and may be
flagged, whereas a claim taken for a denial would not be checked at all.
"""

import functools
import re

import regex

_REACH = 160  # Characters before a mention in which its denial may begin.
_REACH_AFTER = 1000  # No rule looks further than this beyond the mention.

# What cannot stand between a denial and its object: words that begin another phrase or clause.
_OTHER_PHRASE = (
    r"(?:an?|the|this|that|my|your|our|their|her|no|not|only|just|but|and|or|nor|than|except"
    r"|of|in|on|at|to|by|for|from|with|without|near|beside|behind|under|over|above|below|around"
    r"|inside|outside|next|between|among|like|into|onto|while|when|where|which|who|if|so|because"
    r"|are|were|be|been|have|had|can|could|may|might|will|would|one|longer|doubt|matter|wonder"
    r"|there|here|it|they|he|she|we|i|you|see|ride|hold|carry|walk|watch"
    r"|\d+|two|fewer|ordinary)\b"
)
# A word that ends in "s" or "ing" is taken for a noun or a verb, as in "no helmets riding bikes".
_MODIFIER = rf"(?:(?!{_OTHER_PHRASE})[\w-]+(?<!s)(?<!ing)|sports|tennis|dining|parking|moving) "
_MODIFIERS = rf"(?:{_MODIFIER}){{0,3}}"
_ARTICLE = r"(?:(?:an?|any) )?"
_ITEM = rf"{_ARTICLE}{_MODIFIERS}(?!{_OTHER_PHRASE})[\w-]+"
_NOT = r"(?:\bnot|n['\u2019]t|\bcannot|\bnever|\bunable to|\bno longer)"
_VERB = (
    r"(?:(?:appear|seem) to |(?:clearly|actually|really) )?"
    r"(?:be|see|seen|find|spot|notice|detect|identify|make out|show|contain|include|depict|feature"
    r"|mention|have|hold|holding|wear|wearing|carry|carrying|ride|riding|use|using) "
)
_CUE = (
    rf"(?:\b(?:no|zero|neither|nor(?: (?:is|are) there)?|without|lacks?|lacking|instead of"
    rf"|rather than|(?:free|devoid|empty|absence|lack) of) |{_NOT} (?:{_VERB}|(?=an? |any )))"
    rf"(?:{_ARTICLE}(?:\w+ )?(?:signs?|traces?|evidence|indication|mention) of )?"
)
_LIST = rf"{_CUE}{_ITEM}(?:(?:,|,? n?or) {_ITEM}){{0,8}}"

_WHERE = (
    r"(?:visible|present|shown|seen|pictured|depicted|there"
    r"|in (?:the|this) (?:image|picture|photo|scene))"
)
_LIST_ENDS = rf"(?: {_WHERE}(?: {_WHERE})?)?[.!;\n]"
_LIST_GOES_ON = r"(?:, (?:[\w-]+ ){0,2}[\w-]+){0,8},? "

# Each rule is what must come before the mention, and what must come after it.
_RULES = [
    (re.compile(rf"(?:{before})\Z", re.IGNORECASE), regex.compile(after, regex.IGNORECASE))
    for before, after in (
        # "no dog", "do not see a boat"
        (rf"{_CUE}{_ARTICLE}{_MODIFIERS}", ""),
        # "without cars or people"
        (rf"{_LIST},? n?or {_ARTICLE}{_MODIFIERS}", ""),
        # "no cars, buses or people", but not "no cars, people walk by"
        (rf"{_LIST}, {_ARTICLE}{_MODIFIERS}", rf"{_LIST_GOES_ON}n?or "),
        (rf"{_LIST}, {_MODIFIERS}", rf"{_LIST_GOES_ON}and (?!an? )[\w-]+{_LIST_ENDS}"),
        # "no cars and people.", but not "no cars and people walk by"
        (rf"{_LIST},? and (?!two |three |some |several |many ){_MODIFIERS}", _LIST_ENDS),
        # "A dog is not visible.", but not "The face of the dog is not visible."
        (
            rf"(?:\A|[.!?:,;\n] ?|\b(?:but|and|that) )(?:(?:an?|the) )?{_MODIFIERS}",
            r"(?: (?:is|are|was|were) (?:absent|missing|nowhere to be seen)"
            rf"| (?:(?:is|are|was|were)(?: not|n['\u2019]t)|(?:cannot|can['\u2019]t) be) {_WHERE}"
            rf"| do(?:es)?(?: not|n['\u2019]t) appear)"
            rf"(?: (?:from (?:the|this) \w+|{_WHERE}))?[.!,;\n]",
        ),
    )
]
_ANY_CUE = re.compile(_CUE, re.IGNORECASE)
_EMPHASIS = re.compile(r"[*_`]")
_UNFINISHED_WORD = re.compile(r"(?<![\w'\u2019-])[\w'\u2019-]+\Z")


def is_denied(text: str, start: int, end: int, *, finished: bool = True) -> bool | None:
    """Whether the mention at characters `start:end` says that its object is absent.

    Args:
      text: A response, or the beginning of one.
      start: The mention's first character.
      end: The character after its last.
      finished: False if the text may go on.

    Returns:
      True or False, or None if that depends on words that are still to be written.
    """
    # The "x" keeps a window that begins in mid-text from looking like a sentence's start.
    before = "x" + text[start - _REACH : start] if start > _REACH else text[:start]
    if not (endings := _endings_that_deny(before)):
        return False
    after = _EMPHASIS.sub("", text[end : end + _REACH_AFTER])
    after = f"{after}\n" if finished else _UNFINISHED_WORD.sub("", after)
    fits = [found for right in endings if (found := right.match(after, partial=not finished))]
    if any(not found.partial for found in fits):
        return True
    return None if fits else False


# Live scoring asks about every mention again at each new token.
@functools.lru_cache(maxsize=4096)
def _endings_that_deny(before: str) -> list[regex.Pattern[str]]:
    """What must follow a mention, for each rule that fits the text before it."""
    before = _EMPHASIS.sub("", before)
    # Only the last rule can do without a cue, and one search for that is quicker than five rules.
    rules = _RULES if _ANY_CUE.search(before) else _RULES[-1:]
    return [right for left, right in rules if left.search(before)]
