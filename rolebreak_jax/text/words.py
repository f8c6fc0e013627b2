"""Finds the words of a response that claim something about the image.

No word is tagged. Every word counts unless it is in one of two closed lists, because a needless
score costs little, whereas a claim that was passed over would go unchecked. The lists are for
English, so in another language every word counts.
"""

import dataclasses
import re
from collections.abc import Iterator

from rolebreak_jax.text.denials import is_denied
from rolebreak_jax.text.mentions import LETTERS, Lexicon, Mention
from rolebreak_jax.text.senses import has_other_sense

# Prepositions that place one thing against another, such as "behind", are claims and are not here.
_FUNCTION_WORDS = re.compile(
    r"an?|the|th(?:is|at|ese|ose|ere|eir|em|ey|en|an|us)|here|it|its|itself|i|we|you|he|she|me|us"
    r"|him|his|her|my|our|your|who|whom|whose|which|what|when|where|while|whether|why|how"
    r"|and|or|nor|but|so|if|as|because|although|though|however|also|too|either|neither"
    r"|of|in|on|at|to|by|for|from|with|without|into|onto|about|such|like|including|due"
    r"|am|is|are|was|were|be|been|being|has|have|had|having|do|does|did"
    r"|can|cannot|could|may|might|must|shall|should|will|would|yes|no|not"
    r"|any|each|other|another|some|something|more|most|very|quite|rather|just|only|well"
)
# The words with which a model speaks of the image, and of its own description.
_FRAMING = re.compile(
    r"(?:image|picture|photo|photograph|scene|description|detail|element|object|item|answer)s?"
    r"|(?:depict|show|appear|seem|suggest|contain|present|portray|represent)(?:s|ed|ing)?"
    r"|(?:featur|captur|indicat|includ|describ|provid|showcas|locat|position|plac)(?:es?|ed|ing)"
    r"|see|seen|shown|visible|overall|additionally|possibly|likely|probably|perhaps|clearly"
)
# "3.5", "10:30", "well-lit" and "dog's" are each one word.
_WORD = re.compile(rf"{LETTERS}(?:(?:[-\u2010\u2011'\u2019]|(?<=\d)[.,:](?=\d)){LETTERS})*")
_LINE = re.compile(".+")
_CONTRACTION = re.compile(r"['\u2019](?:s|re|ve|ll|d|m)\Z")
_NEGATED_VERB = re.compile(r"n['\u2019]t\Z")
_ITEM_NUMBER = re.compile(r"[\s*_#>-]*\d{1,3}[.)][*_]*\s+\S")
# A line that is so far only a number may yet become a list's item.
_PERHAPS_ITEM_NUMBER = re.compile(r"[\s*_#>-]*\d{1,3}(?:[.)][*_]*\s*)?")
_QUOTATION_MARK = re.compile('["\u201c\u201d]')


@dataclasses.dataclass(frozen=True, kw_only=True)
class Claim(Mention):
    """A word or an object's name. Its category is empty unless the lexicon knows it."""

    denied: bool = False  # Whether the response uses it only to say what is absent.


def find_claims(
    text: str, lexicon: Lexicon, *, finished: bool = True, after: int | None = None
) -> Iterator[Claim]:
    """Yields the words that may be claims, in order.

    An object of the lexicon is one claim with a category, even if it has two words ("hot dog").
    Every word between quotation marks counts, since it claims to be written in the image.

    Args:
      text: A response, or the beginning of one.
      lexicon: The words that name objects.
      finished: False if the text may go on. Then only the claims that cannot change are given.
      after: The start of a claim that is not denied. Only the claims after it are looked for.
    """
    resume = after or 0
    objects = {mention.start: mention for mention in lexicon.find(text, resume)}
    # "3." may go on as "3.5", so only white space shows that a word has ended.
    last_space = max(map(text.rfind, " \t\n"))
    previous: Claim | None = None
    for line in _LINE.finditer(text, text.rfind("\n", 0, resume) + 1):
        is_open = not finished and line.end() == len(text)
        if is_open and _PERHAPS_ITEM_NUMBER.fullmatch(line[0]):
            return
        number = _ITEM_NUMBER.match(text, *line.span())
        done, quoted = (number.end() - 1 if number else line.start()), False
        for word in _WORD.finditer(text, max(done, resume), line.end()):
            if word.start() < done:
                continue  # The second word of an object.
            quoted ^= len(_QUOTATION_MARK.findall(text, done, word.start())) % 2 == 1
            known = objects.get(word.start())
            # A possessive's ending is left out, as it is from a mention.
            length = len(_CONTRACTION.sub("", word[0]))
            claim = known or Mention(category="", start=word.start(), end=word.start() + length)
            done = max(claim.end, word.end())
            if claim.start == after:
                continue
            if not (finished or (claim.end <= last_space and lexicon.is_final(text, claim))):
                return
            if known or quoted or _is_content(text[claim.start : claim.end].lower()):
                # A sign that says "No Parking" denies nothing about the image.
                denied = not quoted and is_denied(text, claim.start, claim.end, finished=finished)
                if denied is None:
                    return
                other = known and has_other_sense(text, claim.start, claim.end, finished=finished)
                if known and other is None:
                    return
                claim = dataclasses.replace(claim, category="") if other else claim
                denied = denied and not _follows_a_denial(text, claim, previous)
                yield (previous := Claim(**vars(claim), denied=denied))


def _follows_a_denial(text: str, claim: Mention, previous: Claim | None) -> bool:
    """Whether a word is probably the verb after a denied noun, as in "with no shirt rides"."""
    if claim.category or not (previous and previous.denied):
        return False
    is_verb = previous.category or text.endswith(("s", "ing", "ed"), claim.start, claim.end)
    return bool(is_verb) and text[previous.end : claim.start].isspace()


def _is_content(word: str) -> bool:
    closed = _FUNCTION_WORDS.fullmatch(word) or _FRAMING.fullmatch(word)
    return not (closed or _NEGATED_VERB.search(word))
