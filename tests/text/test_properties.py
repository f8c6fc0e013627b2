"""What must hold for any text. These are the checks that the text rules were fuzzed against."""

from hypothesis import given, settings
from hypothesis import strategies as st

from rolebreak_jax.text import responses
from rolebreak_jax.text.dropping import drop, place_after
from rolebreak_jax.text.edited_text import EditedText
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.units import MENTION, SENTENCE, WORD

LEXICON = Lexicon()
WORDS = (
    'a an the one two and or , . : ( ) ** " \n is with on of next to holding white red dog cats '
    "orange Bus stop train track no not other placed quickly 1. 3.5 <think> </think> </s> User: "
    "Assistant: <box> </box> (1,2),(3,4) \u2026 seat toilet 's individual \u0130"
)
TEXTS = st.lists(st.sampled_from(WORDS.split(" ")), max_size=16).map(
    lambda pieces: " ".join(pieces).replace(" ,", ",").replace(" .", ".")
)
seeded = settings(max_examples=300, deadline=None, derandomize=True, database=None)


@seeded
@given(TEXTS, st.sampled_from([MENTION, SENTENCE, WORD]), st.data())
def test_a_live_unit_never_changes_and_a_flagged_one_is_always_dropped(text, unit, data):
    spans = unit.find(text, LEXICON, finished=True)
    so_far = unit.find(text[: data.draw(st.integers(0, len(text)))], LEXICON, finished=False)
    assert so_far == spans[: len(so_far)]
    flagged = [(span.start, span.end) for span in spans if data.draw(st.booleans())]
    left = drop(text, flagged, [(span.start, span.end) for span in spans if span.category])
    assert not any(place_after(left, place) for place in flagged)


@seeded
@given(TEXTS)
def test_normalising_keeps_every_character_in_its_order(text):
    said = responses.without_echo(responses.without_reasoning(EditedText.of(text)), ["Hi."])
    plain = responses.in_plain_style(said, LEXICON)
    assert len(plain.places) == len(plain.text)
    assert list(plain.places) == sorted(plain.places)
