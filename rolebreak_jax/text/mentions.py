"""Object mentions in a caption, by the rules of CHAIR (Rohrbach et al., 2018), with offsets."""

import dataclasses
import functools
import importlib.resources
import re
import unicodedata

from rolebreak_jax.errors import RoleBreakError, quoted

# Letters, digits and combining accents. "dog-friendly" and "o'clock" are one word; "dog's" is two.
LETTERS = r"(?:[^\W_]|[\u0300-\u036f])+"
_WORD = re.compile(rf"{LETTERS}(?:(?:[-\u2010\u2011]|['\u2019](?![sS]\b)){LETTERS})*")

_TOILET = re.compile(r"(?<![\w-])toilet", re.IGNORECASE)
_WORD_ENDED = re.compile(r"\S*[\s.,;:!?)]")
_NEXT_WORD_ENDED = re.compile(r"\s*\S*[.,;:!?)]|\s*\S+\s")

_ANIMALS = "bird cat dog horse sheep cow elephant bear zebra giraffe animal cub"
# Two-word phrases that would be misread word by word: a "baby bird" is no person, and a "train
# track" no train. Each maps to the one word that it stands for, or to "" if it names no object.
_PAIRS = {
    **{f"{age} {animal}": animal for age in ("baby", "adult") for animal in _ANIMALS.split()},
    "passenger jet": "jet",
    "passenger train": "train",
    "bow tie": "tie",
    "toilet seat": "toilet",
    "train track": "",
    "home plate": "",
}

_IRREGULAR_ENDINGS = {
    "man": "men",
    "child": "children",
    "person": "people",
    "passerby": "passersby",
    "mouse": "mice",
    "goose": "geese",
    "ox": "oxen",
    "bus": "busses",
    "fe": "ves",
    "lf": "lves",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mention:
    """A caption's characters `start:end`, which name an object of this category."""

    category: str
    start: int
    end: int


class Lexicon:
    """The words for each category, from the text of a synonym list or, for None, the built-in one.

    A list has one category a line: its name, then its synonyms, with commas between.
    """

    def __init__(self, text: str | None = None, *, origin: str = "The synonym list") -> None:
        if text is None:
            text = (importlib.resources.files(__package__) / "lexicon.txt").read_text("utf-8")
        lines = _parse(text, origin)
        # Probes store this text, so it must not depend on the file's spacing or encoding.
        self.text = "".join(", ".join(line) + "\n" for line in lines)
        self.names = frozenset(line[0] for line in lines)  # Of the categories.
        listed = {entry: line[0] for line in lines for entry in line}
        entries = {pair: listed.get(word, "") for pair, word in _PAIRS.items()} | listed
        # CHAIR makes the caption's words singular, which mangles "bus" and "ties". Adding plurals
        # to the list has no such fault.
        plurals = {form: name for entry, name in entries.items() for form in plurals_of(entry)}
        self._categories = plurals | entries
        self._pair_starts = {entry.split()[0] for entry in self._categories if " " in entry}

    def category(self, name: str) -> str | None:
        """The category that a word or phrase belongs to, or None if it names no known object."""
        return self._categories.get(" ".join(_folded(name).split())) or None

    def find(self, caption: str, start: int = 0) -> list[Mention]:
        """Every mention from `start` on. As in CHAIR, repeats and denials ("no dog") count too."""
        # Words are found before they are lower-cased, which can change their length.
        words = list(_WORD.finditer(caption, start))
        mentions = []
        after_toilet = "toilet" in caption[:start].lower() and bool(
            _TOILET.search(caption, 0, start)
        )
        index = 0
        while index < len(words):
            first = last = words[index]
            phrase = _folded(first[0])
            index += 1
            if index < len(words) and caption[first.end() : words[index].start()].isspace():
                pair = f"{phrase} {_folded(words[index][0])}"
                if pair in self._categories:
                    phrase, last = pair, words[index]
                    index += 1
            category = self._categories.get(phrase)
            # A "seat" after a toilet is no chair. CHAIR also drops one before a toilet, but then
            # no seat could be scored until the whole caption had been written.
            if category and not (after_toilet and phrase in ("seat", "seats")):
                mentions.append(Mention(category=category, start=first.start(), end=last.end()))
            after_toilet = after_toilet or phrase.startswith("toilet")
        return mentions

    def is_final(self, beginning: str, mention: Mention) -> bool:
        """Whether a mention in an unfinished caption stays the same however the caption goes on.

        Its word must have ended. If it can begin a phrase, as "train" does in "train track", the
        next word must have ended too.
        """
        may_pair = _folded(beginning[mention.start : mention.end]) in self._pair_starts
        return bool((_NEXT_WORD_ENDED if may_pair else _WORD_ENDED).match(beginning, mention.end))


@functools.cache
def built_in_lexicon() -> Lexicon:
    return Lexicon()


def _parse(text: str, origin: str) -> list[list[str]]:
    lines = []
    owners: dict[str, str] = {}
    for number, line in enumerate(text.removeprefix("\ufeff").splitlines(), 1):
        cells = (" ".join(cell.strip().strip('"').split()) for cell in re.split("[,;\t]", line))
        entries = list(dict.fromkeys(_folded(cell) for cell in cells if cell))
        if not entries or entries[0].startswith("#"):
            continue
        for entry in entries:
            # An entry such as "bowl/basin" or "car (automobile)" is a dataset's name for one.
            words = re.split(r"[\s/()&]+", entry.rstrip(")"))
            if not all(map(_WORD.fullmatch, words)):
                raise RoleBreakError(
                    f"{origin}, line {number}: {quoted(entry)} is not a word or phrase. "
                    "Each line should be a category and its synonyms, with commas between."
                )
            if owners.setdefault(entry, entries[0]) != entries[0]:
                raise RoleBreakError(
                    f"{origin}, line {number}: {entry!r} is listed under both "
                    f"{owners[entry]!r} and {entries[0]!r}."
                )
        lines.append(entries)
    if not lines:
        raise RoleBreakError(f"{origin} has no categories.")
    return lines


def _folded(word: str) -> str:
    return unicodedata.normalize("NFC", word.lower())


def plurals_of(noun: str) -> list[str]:
    forms = [noun + "s"]
    if noun.endswith(("s", "x", "z", "ch", "sh", "o")):
        forms.append(noun + "es")
    if re.search("[^aeiou]y$", noun):
        forms.append(noun[:-1] + "ies")
    for singular, plural in _IRREGULAR_ENDINGS.items():
        if noun.endswith(singular):
            forms.append(noun.removesuffix(singular) + plural)
    return forms
