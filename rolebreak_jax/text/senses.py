"""Tells when a word of the lexicon does not name its object, as "orange" does not in "orange cat".

The rules are for English, and for the words that models often use in another sense. They are narrow
on purpose, like those for denials. CHAIR's labels do not use them.
"""

import re

from rolebreak_jax.text.dropping import tag_of

_COLOUR = r"(?:red|yellow|green|blue|purple|pink|brown|black|white|gr[ae]y|beige|gold|cream|tan)"
_JOINT = r"(?:,? (?:and|or|to) |, |/)"
_BEFORE_A_COLOUR = re.compile(
    rf"(?:\b(?:is|are|was|were|in|painted|colou?red|wearing|(?:shades?|hues?|tones?) of) "
    rf"(?:(?:\w+ly|bright|dark|light|deep|vibrant) )?|\bcolou?rs?\W+|\b{_COLOUR}{_JOINT})\Z",
    re.IGNORECASE,
)
_AFTER_A_COLOUR = re.compile(rf"{_JOINT}{_COLOUR}\b", re.IGNORECASE)
# Before a noun, these describe it. They still name their object before the words that are listed.
_ADJECTIVES = {
    "orange": "slice|wedge|segment|peel|half|halves|piece|fruit",
    "individual": "",
    "remote": "",
}
# A "bus stop" claims no bus.
_COMPOUNDS = re.compile(
    r"(?:(?:bus|train|tram) (?:stop|station|platform|lane|shelter|terminal)|(?:bike|bicycle) "
    r"(?:lane|path|rack)|toilet (?:paper|brush)|mouse pad|(?:tv|television|cake) stand"
    r"|(?:dog|cat|pet) (?:food|toy|park|bed)|pizza (?:box|cutter)|car park|bird feeder)\b",
    re.IGNORECASE,
)
_COMPOUND_STARTS = re.compile(
    "bus|train|tram|bike|bicycle|toilet|mouse|tv|television|cake|dog|cat|pizza|car|bird"
)
# What often follows a noun, and would pass for one.
_NOT_A_NOUN = re.compile(
    "next|close|adjacent|ahead|out|visible|present|cut|left|kept|he|she|it|they"
)
_NEXT_WORD = re.compile(r" ([^\W\d_][\w-]*)")
_ENDED = re.compile(r"\s*[.;:!?\n)]|\W*\w[\w-]*[^\w-]")
_JOINT_AND_WORD_ENDED = re.compile(rf"(?!{_JOINT})|{_JOINT}[\w-]*[^\w-]")
_ONE_THING = re.compile(r"\b(?:an?|one|this|each) \Z", re.IGNORECASE)
_REACH = 60


def has_other_sense(text: str, start: int, end: int, *, finished: bool = True) -> bool | None:
    """Whether the lexicon's word at `start:end` means something else than its object there.

    It is None if that depends on words that are still to be written.
    """
    word = text[start:end].lower()
    if not (word in _ADJECTIVES or _COMPOUND_STARTS.fullmatch(word)):
        return False
    before, after = text[max(start - _REACH, 0) : start], text[end : end + _REACH]
    before, after = (re.sub("[*_`]", "", part) for part in (before, after))
    has_ended = _ENDED.match(after) and (word != "orange" or _JOINT_AND_WORD_ENDED.match(after))
    if not (finished or has_ended or len(text) > end + _REACH):
        return None
    if word not in _ADJECTIVES:
        return bool(_COMPOUNDS.match(word + after))
    following = _NEXT_WORD.match(after)
    if following and re.fullmatch(rf"(?:{_ADJECTIVES[word]})s?", following[1].lower()):
        return False
    if word == "orange":
        is_an_item = _ONE_THING.search(before) and after.startswith(
            ","
        )  # "an orange, green grapes"
        if _BEFORE_A_COLOUR.search(before) or (_AFTER_A_COLOUR.match(after) and not is_an_item):
            return True
    if not following or _NOT_A_NOUN.fullmatch(noun := following[1].lower()):
        return False
    # In "an orange glows" and "the individual throws", the last word is no plural noun.
    is_subject = _ONE_THING.search(before) or (
        word == "individual" and before.lower().endswith("the ")
    )
    return tag_of(noun) == "N" and not (is_subject and re.search("[^su]s$", noun))
