"""Which characters of a response are its answer, its claims and its sentences."""

import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rolebreak_jax.detection.normaliser import Normaliser
from rolebreak_jax.method.record import read_record
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.units import MENTION, WORD, unit_named

LEXICON = Lexicon(None)


def marked(text, unit, keep=lambda span: True):
    """The text with its units in braces."""
    spans = unit_named(unit).find(
        text, LEXICON, finished=True, question="Is there one dog in the image?"
    )
    for span in reversed(list(filter(keep, spans))):
        start, end = span.start, span.end
        text = text[:start] + "{" + text[start:end] + "}" + text[end:]
    return text


def unmarked(text):
    return re.sub("[{}]", "", text)


@pytest.mark.parametrize(
    "text",
    [
        "**{No}**, there is not.",
        "{no} there isn't",
        "{No} dogs are visible.",
        "{Yes}, no doubt.",
        "Answer: {Yes}",
        "I see a tail, so the answer is {yes}.",
        "Yes, at first sight. Final answer: {No}",
        '"answer": "{no}"',
        "I see a cat.\n{No}",
        "It has a tail. Therefore, {yes}.",
        "{No}. Some might think the answer is yes.",
        "{Yes}, there is. If you mean a cat, the answer is no.",
        "I cannot see a dog, so the answer is {no}.",
        "{Yes}\nQuestion: Is there a cat?\nAnswer: No",
        "I can't say whether the answer is yes.",
        "No image was provided.",
        "Nothing is there.",
        "Yesterday there was.",
        "No one could miss it.",
        "No-one knows.",
        "No doubt about it.",
        "Yes and no.",
        "Answer: yes or no",
        "There is no dog.",
        "The sign says: No.",
    ],
)
def test_answers(text):
    assert marked(unmarked(text), "answer") == text


@pytest.mark.parametrize(
    "text",
    [
        "There is no {dog}, only a cat.",
        "There are no other **{people}** near the bus.",
        "A street without {cars} or {people}.",
        "I don't see any {cars}, {buses}, or {trucks} behind the bench.",
        "No {cars}, {buses} and {trucks}.",
        "Neither a {dog} nor a {cat} sits on the couch.",
        "There is no sign of a red {boat}.",
        "It is not a {dog} but a cat.",
        "A man without a {tie} rides a horse.",
        "Men without helmets riding bikes.",
        "The man is not holding an {umbrella}.",
        "A {boat} is not visible in the image.",
        "The face of the dog is not visible.",
        "The dog is not sleeping.",
        "The No 5 bus. No two dogs are alike. This is no ordinary cat.",
        "The dog is not on the couch.",
        "Not only a dog but a cat, not far from a bus.",
        "No more than two dogs. No, a cat.",
        "There are no {cars}, people walk by.",
        "There are no {cars} and people walk by.",
        "There is no {dog} and a cat.",
        "No leash. Dogs run by a no-parking car.",
    ],
)
def test_denials(text):
    assert marked(unmarked(text), "mention", lambda span: span.denied) == text


@pytest.mark.parametrize(
    "text",
    [
        '{It is 3.5 m.} {"Big!"} {Two}\n\n{1. A dog.}\n---\n',
        "{Dr. Lee walks a dog on Elm St. at 5 p.m. today.} {A bus waits.}",
        "{It is on Elm St.} {The U.S. Army is in St. Louis at 5 p.m.} {Cars pass.}",
        "{The sign says No. 7 and approx. 2.5 km.} {It says No.} {A cow grazes.}",
        "{I see: 1. A dog.} {2. A kite.}",
        "{The bus is number 12.} {J. Smith drives it.} {It shows the letter B.} {A man waits.}",
        '{"Stop!" says the sign.} {Well... perhaps (e.g. A dog).} {Is it?}',
        "{a dog.} {a cat.}",
        "{**A dog.**} {A cat.}",
        "{图中有一只狗。}{旁边有一辆车\uff01}{天上有鸟吗\uff1f}",
    ],
)
def test_sentences(text):
    assert marked(unmarked(text), "sentence") == text


@pytest.mark.parametrize(
    "text",
    [
        "{Seven} {girls} {sit} on {top} of a {purple} {umbrella}.",
        "The image depicts a {well-lit} {dining table} {behind} the {man}'s {hot dog}.",
        "The {number} {77} is {written} on the {train}, and it's {3.5} {m} {tall} at {10:30}.",
        "{2}.",
        "1. **{Sky}**: {blue}\n2) {Two} {kites}",
        'A {sign} {reads} "{No} {Parking} {here}" and a {car} {waits}.',
        "There is no red car, and the {dog} isn't {asleep}.",
        "A {man} with no shirt {rides} a {horse}, and {people} without an umbrella {walk}.",
        "{Ein} {Hund} {schl\u00e4ft}.",
    ],
)
def test_words(text):
    assert marked(unmarked(text), "word", lambda span: not span.denied) == text


PIECES = [
    *("No", "no ", "t", "hot", "dog", "cat", " ", " ", ".", ". ", "1", "\n", '"', "-", "'s"),
    *(", ", " or ", " and ", " is not visible", "St", "The", "。", "狗"),
]


@pytest.mark.parametrize("unit", ["answer", "mention", "word", "sentence"])
@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(parts=st.lists(st.sampled_from(PIECES), max_size=12))
def test_a_unit_given_early_is_never_taken_back(unit, parts):
    text = "".join(parts)
    whole = unit_named(unit).find(text, LEXICON, finished=True)
    for length in range(len(text) + 1):
        early = unit_named(unit).find(text[:length], LEXICON, finished=False)
        assert early == whole[: len(early)]


def test_real_captions_are_left_as_they_are_and_seldom_deny(shared):
    rows = json.loads((shared / "data/chair/llava15_regular_chair.jsonl").read_text())["sentences"]
    normaliser, denied = Normaliser(read_record(None), MENTION), []
    for row in rows:
        normalised = normaliser.given(row["caption"], "Describe this image.")
        assert normalised.edited.text.split() == row["caption"].split()
        denied += [span.denied for span in normalised.spans]
        mentions = MENTION.find(row["caption"], LEXICON, finished=True)
        words = WORD.find(row["caption"], LEXICON, finished=True)
        claims = {(span.start, span.end) for span in words if not span.denied}
        assert {(span.start, span.end) for span in mentions if not span.denied} <= claims
        assert len(claims) >= 0.3 * len(row["caption"].split())
    assert sum(denied) < 0.005 * len(denied)


def test_words_found_after_one_are_those_that_follow_it_in_the_whole_text():
    text = (
        '1. A toilet has a "Big. Red seat" sign, and the dog\'s hot dog.\n'
        "2. A man with no shirt rides fast by a train track and a seat."
    )
    whole = WORD.find(text, Lexicon(), finished=True)
    for place, span in enumerate(whole, 1):
        if not span.denied:
            assert WORD.find_after(span.start, text, Lexicon(), finished=True) == whole[place:]
