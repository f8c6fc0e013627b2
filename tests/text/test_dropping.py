"""What is left of a text without its flagged words. Square brackets mark the flags."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rolebreak_jax as rb
from rolebreak_jax.text.dropping import drop, place_after

CASES = {
    # An adjective, a number or an adverb.
    "[Seven] girls sit under a [purple] umbrella.": "Girls sit under an umbrella.",
    "A [black] and white cat sleeps.": "A white cat sleeps.",
    "A man in a [white] uniform.": "A man in a uniform.",
    "A large, [red] bus is parked.": "A large bus is parked.",
    "A man is [quickly] running.": "A man is running.",
    # Any other word takes its phrase or sentence with it.
    "A man [holding] a bat in a field.": "A man in a field.",
    "A table with a striped [tablecloth] and a vase.": "A table with a vase.",
    "The [sun] shines. A dog runs.": "A dog runs.",
    "The dog is [behind] the sofa. A cat sleeps.": "A cat sleeps.",
    # An item with a place of its own.
    "I see a [bus] on the left, a cat in a box.": "I see a cat in a box.",
    "I see a bus on the left, a [cat] in a box, and a dog on a bed.": (
        "I see a bus on the left, and a dog on a bed."
    ),
    "There are two scissors, one placed on the left of the [table] and the other on the right.": (
        "There are two scissors."
    ),
    "A cat sleeps on a bed. Next to the [dog],": "A cat sleeps on a bed.",
    # An item of a list.
    "I see a [person], a surfboard and a boat.": "I see a surfboard and a boat.",
    "I see a person, a [surfboard] and a boat.": "I see a person and a boat.",
    "I see a person, a surfboard, and a [boat].": "I see a person and a surfboard.",
    "I see a [dog], a cat, a bus and a [car].": "I see a cat and a bus.",
    "A kitchen with a [sink], oven and refrigerator.": "A kitchen with an oven and refrigerator.",
    "A plate with a slice of [pizza] and a fork.": "A plate with a fork.",
    "The scene includes a **[bench]** and a **dog**.": "The scene includes a **dog**.",
    "The room has a couch (and a [TV]) by the wall.": "The room has a couch by the wall.",
    "Objects:\n- a dog\n- a [cat]\n- a bird": "Objects:\n- a dog\n- a bird",
    # The verb agrees with what is left.
    "There are a dog and a [cat] in the room.": "There is a dog in the room.",
    "A [dog] and a cat are sleeping on a couch.": "A cat is sleeping on a couch.",
    # A phrase.
    "A man holding a [cell phone] in a kitchen.": "A man in a kitchen.",
    "A man sitting on a [bench] next to a dog.": "A man sitting next to a dog.",
    "A woman with a [handbag] is walking a dog.": "A woman is walking a dog.",
    "A dog sits between a [cat] and a bird.": "A dog sits.",
    "Next to the [dog], a cat sleeps.": "A cat sleeps.",
    # A clause.
    "A dog is running while a [person] throws a frisbee.": "A dog is running.",
    "The bed is surrounded by [chairs], and a vase stands nearby.": "A vase stands nearby.",
    # A sentence.
    "A man on a surfboard. I can also see a [boat].": "A man on a surfboard.",
    "A [cat] sleeps. I can also see a bed.": "I can see a bed.",
    "Behind it, there are several [cars] on the street. The sky is blue.": "The sky is blue.",
    "A dog runs.\n\nA [cat] sleeps. A bird sings.": "A dog runs.\n\nA bird sings.",
    "A black and white [cat] sits on a chair.": "",
    "I see a [person] and an [apple].": "",
}


def mentions(text):
    return [(mention.start, mention.end) for mention in rb.find_mentions(text)]


@pytest.mark.parametrize(("marked", "expected"), CASES.items())
def test_the_smallest_part_goes_that_leaves_good_english(marked, expected):
    text = re.sub(r"[\[\]]", "", marked)
    flagged = [
        (found.start() - 2 * number, found.end() - 2 * number - 2)
        for number, found in enumerate(re.finditer(r"\[.*?\]", marked))
    ]
    assert drop(text, flagged, mentions(text)).text == expected


WORDS = "a the two and or , . : ( ) ** \n - is are with on of next to while which holding sitting"
WORDS += " there also between white dog cats Bus umbrella pizza 1. ; ! \u00df \u0130"


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from(WORDS.split(" ")), max_size=14), st.data())
def test_in_any_text_every_flag_goes_and_no_object_is_invented(words, data):
    text = " ".join(words).replace(" ,", ",").replace(" .", ".")
    units = mentions(text)
    flagged = [unit for unit in units if data.draw(st.booleans())]
    edited = drop(text, flagged, units)
    assert not any(place_after(edited, unit) for unit in flagged)
    left = [place for unit in units if (place := place_after(edited, unit))]
    assert mentions(edited.text) == left
    assert flagged or edited.text == text
