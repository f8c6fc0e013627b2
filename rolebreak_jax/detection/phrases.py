"""Reads just enough English grammar to find the phrases and clauses of one sentence.

Each word gets a tag of one letter, so that a phrase is a regular expression over the tags:

  D  a determiner or number     P  a preposition      A  an auxiliary, or a form of "be"
  N  a noun or an adjective     O  "of"               V  another finite verb
  B  an adverb                  C  "and" or "or"      G  a participle
  ,  a comma                    R  "which" or "who"   J  a word or mark that joins two clauses

A trained parser would be a large download, and would be unsure of captions, most of which have no
main verb.
"""

import dataclasses
import itertools
import re
from collections.abc import Sequence

_VERBS = (
    r"(?:see|show|feature|depict|contain|include|display|capture|appear|seem|sit|stand|lie|lay|rest"
    r"|walk|run|ride|hold|wear|play|eat|look|wait|hang|sleep|graze|surround)s?|carr(?:y|ies)|flies"
)
_WORDS_OF = {
    "D": r"an?|the|this|these|those|some|several|many|few|another|other|both|each|either|no|its|his"
    r"|her|their|my|your|our|one|two|three|four|five|six|seven|eight|nine|ten|multiple|various|\d+",
    "P": r"(?:next|close|adjacent) to|(?:on top|in front|out|inside|outside|ahead|full) of|such as"
    r"|(?:along|together) with|in|on|at|to|by|for|from|with|without|near|beside|behind|under|over"
    r"|underneath|beneath|above|below|around|inside|outside|between|among|into|onto|through|across"
    r"|along|alongside|against|towards?|past|up|down|off|atop|within|like|during",
    "O": r"of",
    "C": r"and|or|as well as",
    "A": r"is|are|was|were|be|been|being|has|have|had|can|could|may|might|will|would|does|do",
    "V": _VERBS,
    "G": r"(?!(?:building|ceiling|painting|clothing|railing|(?:\w*th|k|r|s?w|s[pt]r)ing"
    r"|bed|red|s[hl]ed|s\w?eed)\Z)[a-z]+(?:ing|ed)|seen|shown|held|made|set|hung|worn|drawn|ridden",
    "B": r"also|not|just|only|even|still|too|very|together|nearby|away"
    r"|(?!family|belly|jelly|\w*fly)\w{3,}ly",
    "R": r"that|which|who|whose|where",
    "J": r"while|but|as|because|although|whereas|when|[;:\u2013\u2014]",
    ",": r",",
}
_TAG = re.compile("|".join(f"({words})" for words in _WORDS_OF.values()))
_WORD = re.compile(
    rf"(?i:(?:{_WORDS_OF['P']}|as well as)(?=\s))|[,;:\u2013\u2014]"
    r"|(?:[^\s,;:\u2013\u2014]|(?<=\d)[,:](?=\d))+"
)
# Each rule retags the words that it matches, where their neighbours show the first tag to be wrong.
_CORRECTIONS = (
    (r"(?<=D)[GVB]+(?=N)|(?<=D)[GV]|(?<=[PO])G(?=N)", "N"),  # "a parked car", "a stand"
    (r"(?<=[NRAB])N(?=D)", "V"),  # "a man throws a ball"
)
NOUN_PHRASE = r"D*N+(?:OD*N+)*|D+OD*N+(?:OD*N+)*"  # "a dog", "a slice of pizza", "two of the cars"
_ITEM = rf"(?:{NOUN_PHRASE})"
_LIST = re.compile(rf"{_ITEM}(?:(?:,C?|C){_ITEM})*,?C{_ITEM}|{_ITEM}")
# A clause begins at a joining word, or at "and" before a new subject with its verb.
_CLAUSE_START = re.compile(rf",?J|,?C(?={_ITEM}B*[AVG])|,C(?={_ITEM}P)")


@dataclasses.dataclass(frozen=True)
class Sentence:
    """A sentence's words, without its closing mark. Ranges of words index all three fields."""

    words: list[str]  # In lower case.
    places: list[tuple[int, int]]  # Each word's characters in the whole text.
    tags: str

    def clauses(self) -> list[range]:
        """The clauses in order. Each but the first starts with the words that join it on."""
        starts = [0]
        for found in _CLAUSE_START.finditer(self.tags):
            # In "a man and a dog are walking", the "and" only joins two subjects.
            if "J" in found[0] or re.search("[PAVG]", self.tags[starts[-1] : found.start()]):
                starts.append(found.start())
        return [range(*ends) for ends in itertools.pairwise([*starts, len(self.tags)])]

    def list_around(self, word: int, clause: range) -> list[range]:
        """The noun phrases of the list that holds a noun. A phrase alone is a list of one."""
        lists = _LIST.finditer(self.tags, clause.start, clause.stop)
        start, stop = next(found.span() for found in lists if found.end() > word)
        items = [range(*item.span()) for item in re.compile(_ITEM).finditer(self.tags, start, stop)]
        before = self.words[start - 1] if start else ""
        if {before, self.words[start]} & {"between", "both", "either"}:
            return [range(start, stop)]
        # "a cup on a table and a bowl on a shelf" has no list of a table and a bowl.
        if before != "with" and self.tags[start - 1 : start] == self.tags[stop : stop + 1] == "P":
            return [item for item in items if word in item]
        return items


def read_sentence(text: str, start: int, end: int, nouns: Sequence[tuple[int, int]]) -> Sentence:
    """Tags the sentence at characters `start:end`, given the places of some known nouns."""
    end = start + len(text[start:end].rstrip(".!?\u2026"))
    places = [word.span() for word in _WORD.finditer(text, start, end)]
    words = [text[first:last].lower() for first, last in places]
    known = [any(first < b and a < last for a, b in nouns) for first, last in places]

    def with_known_nouns(tags: Sequence[str]) -> str:
        return "".join("N" if is_noun else tag for tag, is_noun in zip(tags, known, strict=True))

    tags = with_known_nouns([_tag(word) for word in words])
    for pattern, tag in _CORRECTIONS:
        for found in re.finditer(pattern, tags):
            tags = tags[: found.start()] + tag * len(found[0]) + tags[found.end() :]
        tags = with_known_nouns(tags)
    # In "a black and white cat" and "a large, red bus", two adjectives are joined, not two nouns.
    for found in re.finditer(r"(?<=N)[,C](?=NN)", tags):
        at = found.start()
        if not (known[at - 1] or known[at + 1] or words[at - 1].endswith("s")):
            tags = f"{tags[:at]}N{tags[at + 1 :]}"
    return Sentence(words, places, tags)


def _tag(word: str) -> str:
    found = _TAG.fullmatch(word.strip("*_`\"'()\u201c\u201d"))
    return list(_WORDS_OF)[found.lastindex - 1] if found and found.lastindex else "N"
