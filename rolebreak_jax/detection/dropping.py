"""Removes flagged words from a text, with as much around them as keeps it grammatical.

The part that goes is the smallest of these that can: the list item, the phrase, the clause or the
sentence. The rules are for English.
"""

import bisect
import re
from collections.abc import Iterable, Sequence

from rolebreak_jax.data.edited_text import EditedText
from rolebreak_jax.data.sentences import find_sentences
from rolebreak_jax.detection.phrases import Sentence, read_sentence

Place = tuple[int, int]  # Characters `start:end`.
Edit = tuple[int, int, str]  # A place, and the text to put there.

# These need nothing after them, whereas "holding" and "filled" do.
_COMPLETE_VERB = re.compile(
    r"(?:sitt|stand|walk|runn|ly|sleep|rest|graz|wait|fly|swimm|smil|pos|ski|surf|play)ing|parked"
    r"|(?:sit|stand|walk|sleep|rest|graze|wait)s?"
)
_PLACE_PREPOSITIONS = ("on", "at", "in", "on top of", "inside", "inside of", "under")
_PRONOUNS = {"it", "its", "them", "their", "him", "his", "her"}
_SINGULAR_VERBS = {"are": "is", "were": "was", "have": "has"}
_OPENING_ALSO = re.compile(r"\A\W*(?:I|We|You|There)(?: \w+)?( also)\b")


def drop(text: str, flagged: Iterable[Place], units: Sequence[Place]) -> EditedText:
    """The text without its flagged units.

    Args:
      text: A response.
      flagged: The mentions or sentences to remove.
      units: All the response's mentions or sentences, the flagged ones included.
    """
    edited = EditedText.of(text)
    for unit in sorted(flagged, reverse=True):
        if place := place_after(edited, unit):
            others = [found for other in units if (found := place_after(edited, other))]
            edited = edited.replace(removal(edited.text, place, others))
    return edited


def place_after(edited: EditedText, place: Place) -> Place | None:
    """Where what is left of some characters of the original stands now. None if nothing is."""
    first, stop = (bisect.bisect_left(edited.places, at, key=lambda old: old[0]) for at in place)
    left = [
        index
        for index, (start, end) in enumerate(edited.places[first:stop], first)
        # Words that an edit wrote, such as "and", stand where others did but are not they.
        if edited.text[index].lower() == edited.original[start:end].lower()
    ]
    return (left[0], left[-1] + 1) if left else None


def removal(text: str, unit: Place, units: Sequence[Place]) -> list[Edit]:
    """The edits, in order, that remove one unit. The arguments are like those of `drop`."""
    touched = [(a, b) for a, b in find_sentences(text) if a < unit[1] and unit[0] < b] or [unit]
    start, end = touched[0][0], touched[-1][1]
    if unit != (start, end):
        sentence = read_sentence(text, start, end, units)
        word = next(i for i, place in enumerate(sentence.places) if place[1] > unit[0])
        edits = _within_sentence(text, sentence, word)
        if edits and all(_is_balanced(text[a:b]) for a, b, _ in edits):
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


def _within_sentence(text: str, sentence: Sentence, word: int) -> list[Edit] | None:
    """The edits that remove a noun and spare some of its sentence, or None if there are none."""
    clauses, tags = sentence.clauses(), sentence.tags
    clause = next(clause for clause in clauses if word in clause)
    items = sentence.list_around(word, clause)
    if len(items) > 1:
        if edits := _without_item(text, sentence, items, word, clause):
            return edits
    elif cut := _phrase(sentence, items[0], clause):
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
        article = "an " if words[first][0] in "aeiou" else "a "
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
    if start == noun.start or not kept:
        # An opening phrase can go up to its comma: "Next to the dog, a cat sleeps."
        return range(noun.stop + 1) if tags[0] == "P" and not start and rest[:1] == "," else None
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
