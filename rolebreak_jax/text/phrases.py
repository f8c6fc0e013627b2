"""The phrase with which to ask about each claim of a caption.

"Purple" cannot be asked about alone, but "purple umbrella" can. No word is tagged: in English, the
words that complete a claim come after it, so a phrase runs on to the end of its group of claims.
"""

import re

from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.words import Claim, find_claims

_MOST_WORDS = 4
# What joins a verb or a preposition to its object, as in "holding a bat" and "sitting on the sofa".
_TO_AN_OBJECT = re.compile(r" (?:(?:on|in|at|to|of) )?(?:an?|the|his|her|its|their) ")


def claim_phrases(text: str, lexicon: Lexicon) -> list[tuple[Claim, str]]:
    """Each claim that the text does not deny, with its phrase in lower case."""
    claims = [claim for claim in find_claims(text, lexicon) if not claim.denied]
    phrases = []
    for index, first in enumerate(claims):
        last = first
        for following in claims[index + 1 : index + _MOST_WORDS]:
            if last.category or not _are_joined(text, last, following, is_first=last is first):
                break
            last = following
        phrases.append((first, " ".join(text[first.start : last.end].lower().split())))
    return phrases


def _are_joined(text: str, claim: Claim, following: Claim, is_first: bool) -> bool:
    gap = text[claim.end : following.start]
    if gap == " ":
        return True
    # After a noun, "on the table" would be a further claim, and not a part of this one.
    takes_object = text.endswith(("ing", "ed"), 0, claim.end) or gap.count(" ") == 2
    return is_first and takes_object and bool(_TO_AN_OBJECT.fullmatch(gap))
