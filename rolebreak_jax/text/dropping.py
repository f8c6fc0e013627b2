"""Removes flagged words from a text, with as much around them as keeps it grammatical.

The part that goes is the smallest of these that can: the adjective or number, the list item, the
phrase, the clause or the sentence. The rules are for English. `drop` is the entry point.

A trained parser would be a large download, and would be unsure of captions, most of which have no
main verb. So each word gets a tag of one letter, and a phrase is a regular expression over tags:

    D  a determiner or number    P  a preposition    A  an auxiliary, or a form of "be"
    N  a noun or an adjective    O  "of"             V  another finite verb
    B  an adverb                 C  "and" or "or"    G  a participle
    ,  a comma                   R  "which", "who"   J  a word or mark that joins two clauses
"""

import bisect
import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence

from rolebreak_jax.text.edited_text import EditedText
from rolebreak_jax.text.sentences import find_sentences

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
_STANDS_ALONE = ("one", "other", "another", "each", "both", "some")
NOUN_PHRASE = r"D*N+(?:OD*N+)*|D+OD*N+(?:OD*N+)*"  # "a dog", "a slice of pizza", "two of the cars"
_ITEM = rf"(?:{NOUN_PHRASE})"
_LIST = re.compile(rf"{_ITEM}(?:(?:,C?|C){_ITEM})*,?C{_ITEM}|{_ITEM}")
# A clause begins at a joining word, or at "and" before a new subject with its verb.
_CLAUSE_START = re.compile(rf",?J|,?C(?={_ITEM}B*[AVG])|,C(?={_ITEM}P)")


@dataclasses.dataclass(frozen=True)
class Sentence:
    """A sentence's words, without its closing mark. Ranges of words index every field."""

    words: list[str]  # In lower case.
    places: list[tuple[int, int]]  # Each word's characters in the whole text.
    tags: str
    known: list[bool]  # Whether each word is known to name an object.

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
    in_nouns = {at for a, b in nouns if a < end and b > start for at in range(a, b)}
    known = [not in_nouns.isdisjoint(range(*place)) for place in places]

    def with_known_nouns(tags: Sequence[str]) -> str:
        return "".join("N" if is_noun else tag for tag, is_noun in zip(tags, known, strict=True))

    tags = with_known_nouns([tag_of(word) for word in words])
    for pattern, tag in _CORRECTIONS:
        for found in re.finditer(pattern, tags):
            # In "one placed on the left", the determiner stands for a noun by itself.
            if not (
                found[0] == "G"
                and words[found.start() - 1] in _STANDS_ALONE
                and tags.startswith("P", found.end())
            ):
                tags = tags[: found.start()] + tag * len(found[0]) + tags[found.end() :]
        tags = with_known_nouns(tags)
    # In "a black and white cat" and "a large, red bus", two adjectives are joined, not two nouns.
    for found in re.finditer(r"(?<=N)[,C](?=NN)", tags):
        at = found.start()
        if not (known[at - 1] or known[at + 1] or words[at - 1].endswith("s")):
            tags = f"{tags[:at]}N{tags[at + 1 :]}"
    return Sentence(words, places, tags, known)


def tag_of(word: str) -> str:
    """The tag of a word in lower case, whatever its neighbours are."""
    found = _TAG.fullmatch(word.strip("*_`\"'()\u201c\u201d"))
    return list(_WORDS_OF)[found.lastindex - 1] if found and found.lastindex else "N"


Place = tuple[int, int]  # Characters `start:end`.
Edit = tuple[int, int, str]  # A place, and the text to put there.

# These need nothing after them, whereas "holding" and "filled" do.
_COMPLETE_VERB = re.compile(
    r"(?:sitt|stand|walk|runn|ly|sleep|rest|graz|wait|fly|swimm|smil|pos|ski|surf|play)ing|parked"
    r"|(?:sit|stand|walk|sleep|rest|graze|wait)s?"
)
_PLACE_PREPOSITIONS = ("on", "at", "in", "on top of", "inside", "inside of", "under")
_PRONOUNS = {"it", "its", "them", "their", "him", "his", "her"}
LONGEST_SENTENCE = 3000  # In characters. A longer one is a loop, and goes whole.
_REACH = 100
_VOWEL_SOUND = re.compile(r"(?!uni(?![mnd])|us[eu]|ut[ei]|uk|eu|one\b)[aeiou]|hour|honest|honor")
_JOINTS = (",", "and", "or")
_SINGULAR_VERBS = {"are": "is", "were": "was", "have": "has"}
_OPENING_ALSO = re.compile(r"\A\W*(?:I|We|You|There)(?: \w+)?( also)\b")


def drop(text: str, flagged: Iterable[Place], nouns: Sequence[Place]) -> EditedText:
    """The text without its flagged units.

    Args:
      text: A response.
      flagged: The words, mentions or sentences to remove.
      nouns: The names of objects in the response, flagged or not.
    """
    whole, waiting, nouns = EditedText.of(text), sorted(flagged), sorted(nouns)
    sentences = find_sentences(text)
    # The sentences are edited from the last to the first. An edit looks only at the sentence before
    # and at the start of what is left after, so the time grows only in step with the text.
    settled: list[EditedText] = []
    rest, end = whole.cut(0, 0), len(text)
    for earlier_start, start in reversed([(0, 0), *sentences[:-1]]):
        window = EditedText.joined([whole.cut(earlier_start, end), rest])
        own = nouns[bisect.bisect(nouns, (start, 0)) : bisect.bisect(nouns, (end, 0))]
        while waiting and waiting[-1][0] >= start:
            if place := place_after(window, waiting.pop()):
                others = [found for other in own if (found := place_after(window, other))]
                window = window.replace(removal(window.text, place, others))
        rest, end = window.cut(window.in_text(start)), start
        reach = len(rest.text) - len(rest.text.lstrip()) + _REACH
        settled.append(rest.cut(reach))
        rest = rest.cut(0, reach)
    return EditedText.joined([rest, *reversed(settled)])


def place_after(edited: EditedText, place: Place) -> Place | None:
    """Where what is left of some characters of the original stands now. None if nothing is."""
    first, stop = map(edited.in_text, place)
    left = [
        index
        for index, (start, end) in enumerate(edited.places[first:stop], first)
        # Words that an edit wrote, such as "and", stand where others did but are not they.
        if edited.text[index].lower() == edited.original[start:end].lower()
    ]
    return (left[0], left[-1] + 1) if left else None


def removal(text: str, unit: Place, nouns: Sequence[Place]) -> list[Edit]:
    """The edits, in order, that remove one unit. The arguments are like those of `drop`."""
    touched = [(a, b) for a, b in find_sentences(text) if a < unit[1] and unit[0] < b] or [unit]
    start, end = touched[0][0], touched[-1][1]
    if unit != (start, end) and end - start <= LONGEST_SENTENCE:
        sentence = read_sentence(text, start, end, nouns)
        word = next(i for i, place in enumerate(sentence.places) if place[1] > unit[0])
        edits = None if sentence.known[word] else _without_modifier(text, sentence, word)
        edits = edits or _within_sentence(text, sentence, word) or []
        removes_it = any(a <= unit[0] and unit[1] <= b for a, b, _ in edits)
        if removes_it and all(_is_balanced(text[a:b]) for a, b, _ in edits):
            return edits
    if before := text[:start].rstrip():
        after = text[end:].lstrip()
        # Of the gaps on both sides, the one with more line breaks stays, to keep the paragraphs.
        gaps = text[len(before) : start], text[end : len(text) - len(after)]
        if not after or gaps[0].count("\n") <= gaps[1].count("\n"):
            return [(len(before), end, "")]
    end = len(text) - len(text[end:].lstrip())
    also = None if before else _OPENING_ALSO.match(text[end:])
    return [(start, end, ""), *([(end + also.start(1), end + also.end(1), "")] if also else [])]


def _without_modifier(text: str, sentence: Sentence, word: int) -> list[Edit] | None:
    """Takes an adjective, a number or an adverb from before the word that it describes."""
    words, tags, places = sentence.words, sentence.tags, sentence.places
    if not re.match("[ND]N|B[NGVP]", tags[word:]) or words[word] in ("one", "1"):
        return None
    # In "the sun shines", the second word is not a noun but a verb.
    may_be_a_verb = words[word + 1].endswith("s") and not sentence.known[word + 1]
    follows_a_noun = word > 0 and sentence.known[word - 1]
    if tags[word] == "N" and (follows_a_noun or (may_be_a_verb and not re.search("[AV]", tags))):
        return None
    # Of "black and white", the joint goes too.
    if words[word + 1] in _JOINTS:
        stop = word + 2
    elif word and words[word - 1] in _JOINTS and tags[word - 1] == "N":
        return [(places[word - 2][1], places[word][1], "")]
    else:
        stop = word + 1
    if word and words[word - 1] in ("a", "an"):
        article = _article(words[stop])
        return _keeping_capital(text, sentence, (places[word - 1][0], places[stop][0], article))
    return _without_words(text, sentence, range(word, stop))


def _within_sentence(text: str, sentence: Sentence, word: int) -> list[Edit] | None:
    """The edits that remove a word and spare some of its sentence, or None if there are none."""
    clauses, tags = sentence.clauses(), sentence.tags
    clause = next(clause for clause in clauses if word in clause)
    if tags[word] != "N":
        # A verb or a preposition goes with the noun that it leads to.
        leads = re.match("[GPB]*D*(?=N)", tags[word : clause.stop])
        items = sentence.list_around(word + leads.end(), clause) if leads else []
        items = [range(items[0].start, items[-1].stop)] if items else []
    else:
        items = sentence.list_around(word, clause)
    if len(items) > 1:
        if edits := _without_item(text, sentence, items, word, clause):
            return edits
    elif items and (cut := _phrase(sentence, items[0], clause)) and word in cut:
        return _without_words(text, sentence, cut)
    if clause.start:
        # What a colon introduces cannot go alone: "The objects are: a dog."
        return None if ":" in sentence.words else _without_words(text, sentence, clause)
    # The next clause can open the sentence if it has a subject of its own.
    joint = re.match(r",?[CJ](?=D+N)", tags[clause.stop :])
    return _without_words(text, sentence, range(clause.stop + joint.end())) if joint else None


def _without_item(
    text: str, sentence: Sentence, items: list[range], word: int, clause: range
) -> list[Edit] | None:
    """Takes one item out of a list. None if a verb would then disagree with its subject."""
    words, tags = sentence.words, sentence.tags
    index = next(i for i, item in enumerate(items) if word in item)
    starts, ends = (
        [sentence.places[item[0]][0] for item in items],
        [sentence.places[item[-1]][1] for item in items],
    )
    conjunction = f" {words[items[-1].start - 1]} "
    if index == 0:
        start, end, first = starts[0], starts[1], items[1].start
        shares_article = words[items[0].start] in ("a", "an") and tags[first] != "D"
        article = _article(words[first])
        new = article if shares_article and not _is_plural(sentence, items[1]) else ""
        edits = _keeping_capital(text, sentence, (start, end, new))
    else:
        edits = [(ends[index - 1], ends[index], "")]
    left = [i for i in range(len(items)) if i != index]
    if len(left) == 2 or (len(left) > 2 and index == len(items) - 1):
        gap = ends[left[-1] - 1], starts[left[-1]]
        edits.append((*gap, conjunction))
    if len(left) == 1 and not _is_plural(sentence, items[left[0]]):
        before, after = items[0].start, items[-1].stop
        if there := re.search(r"there (?:are|were)(?: also)?\Z", " ".join(words[:before])):
            verb = before - there[0].count(" ")
        elif not re.search("[NAVG]", tags[clause.start : before].rpartition(",")[2]) and (
            found := re.match("[^AVR]*[AV]", tags[after : clause.stop])
        ):
            verb = after + found.end() - 1
        else:
            return sorted(edits)
        if words[verb] in _SINGULAR_VERBS:
            edits.append((*sentence.places[verb], _SINGULAR_VERBS[words[verb]]))
        elif tags[verb] == "V":
            return None
    return sorted(edits)


def _phrase(sentence: Sentence, noun: range, clause: range) -> range | None:
    """The words that go with a noun phrase, or None if its clause cannot stand without them."""
    words, tags = sentence.words, sentence.tags
    # The noun's preposition goes too, and so does any verb that would be left hanging.
    start = noun.start
    while start > clause.start and tags[start - 1] not in "ND":
        if start < noun.start and _COMPLETE_VERB.fullmatch(words[start - 1]):
            break
        start -= 1
    kept, rest = tags[clause.start : start], tags[noun.stop : clause.stop]
    if item := _placed_item(sentence, noun, clause):
        return item
    if start == noun.start or not kept:
        # An opening phrase can go up to its comma: "Next to the dog, a cat sleeps."
        opens = tags[0] == "P" and not start and rest[:1] == "," and len(tags) > noun.stop + 1
        return range(noun.stop + 1) if opens else None
    if words[start - 1] in _STANDS_ALONE and (lead := re.search(",C?D+\\Z", kept)):
        return range(clause.start + lead.start(), clause.stop)
    # What follows may describe the noun, so it goes too. A second place describes the subject.
    leader, follower = words[noun.start - 1], words[noun.stop] if rest[:1] == "P" else "to"
    if _PRONOUNS.isdisjoint(words[noun.stop : clause.stop]) and (
        (leader in _PLACE_PREPOSITIONS and follower != "to")
        or (leader.endswith("ing") and follower in _PLACE_PREPOSITIONS)
    ):
        return range(noun.start - 1, noun.stop)
    if re.search("[AV]", kept):
        return range(start, clause.stop)
    main_verb = re.match(r"[^AVR]*?(?<!P)(?=B*[AV])", rest)
    if main_verb and not re.search("(?<!R)[AV]", tags[start : noun.start]):
        return range(start, noun.stop + main_verb.end())
    # "A man" can stand as a caption, but "The man" and "There" cannot.
    first = clause.start + len(kept) - len(kept.lstrip(",CJ"))
    is_caption = "J" not in kept and words[first] not in ("the", "this", "these", "there")
    is_caption &= bool(re.match(r",?C?(?:D+N|N+[GPO])", kept + tags[start])) and "," not in kept[1:]
    return range(start, clause.stop) if is_caption else None


def _placed_item(sentence: Sentence, noun: range, clause: range) -> range | None:
    """An item that has its own place, as in "a bus on the left, a cat in the middle"."""
    before, after = sentence.tags[clause.start : noun.start], sentence.tags[noun.stop : clause.stop]
    if not (place := re.match(rf"(?:P{_ITEM})+(?=[,C]|\Z)", after)):
        return None
    if joint := re.search(rf"P{_ITEM}(,C?|C)\Z", before):
        return range(noun.start - len(joint[1]), noun.stop + place.end())
    is_first = before.endswith(("V", "A")) and re.match(f",{_ITEM}P", after[place.end() :])
    return range(noun.start, noun.stop + place.end() + 1) if is_first else None


def _article(word: str) -> str:
    return "an " if _VOWEL_SOUND.match(word) else "a "


def _without_words(text: str, sentence: Sentence, cut: range) -> list[Edit]:
    places = sentence.places
    if cut.start:
        return [(places[cut.start - 1][1], places[cut.stop - 1][1], "")]
    return _keeping_capital(text, sentence, (places[0][0], places[cut.stop][0], ""))


def _keeping_capital(text: str, sentence: Sentence, edit: Edit) -> list[Edit]:
    """An edit at a sentence's start passes the capital letter on."""
    start, end, new = edit
    if start != sentence.places[0][0] or not text[start].isupper():
        return [edit]
    return [(start, end, new.capitalize())] if new else [edit, (end, end + 1, text[end].upper())]


def _is_plural(sentence: Sentence, noun: range) -> bool:
    head = sentence.words[noun.start + len(sentence.tags[noun.start : noun.stop].split("O")[0]) - 1]
    return bool(re.search(r"(?<![su])s\Z|people|children|men\Z", head))


def _is_balanced(removed: str) -> bool:
    """Whether removing this leaves no bracket, quotation mark or emphasis without its partner."""
    paired = all(removed.count(a) == removed.count(b) for a, b in ("()", "[]", "\u201c\u201d"))
    return paired and not any(removed.count(mark) % 2 for mark in ('"', "*", "**", "`"))
