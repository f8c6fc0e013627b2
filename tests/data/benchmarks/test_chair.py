import collections
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rolebreak_jax.data.benchmarks.coco import find_mentions
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.text.mentions import Lexicon
from tests.data.samples import write

LEXICON = Lexicon(None)


def found(caption, synonyms=None):
    return [(caption[m.start : m.end], m.category) for m in find_mentions(caption, synonyms)]


@pytest.mark.parametrize(
    ("phrase", "category"),
    [
        ("bus", "bus"),
        ("buses", "bus"),
        ("ties", "tie"),
        ("vases", "vase"),
        ("knives", "knife"),
        ("people", "person"),
        ("Women", "person"),
        ("children", "person"),
        ("puppies", "dog"),
        ("mice", "mouse"),
        ("skis", "skis"),
        ("wine glasses", "wine glass"),
        ("HOT\nDOGS", "hot dog"),
        ("teddy bears", "teddy bear"),
        ("baby elephants", "elephant"),
        ("passenger train", "train"),
        ("toilet seat", "toilet"),
    ],
)
def test_one_mention(phrase, category):
    assert found(f"İİ 🙂 See the {phrase}.") == [(phrase, category)]


@pytest.mark.parametrize(
    "caption",
    ["glasses", "train tracks", "dog-friendly", "five o'clock", "who cares", "cat\u0301", ""],
)
def test_no_mention(caption):
    assert found(caption) == []


def test_punctuation_ends_a_word_and_a_pair():
    caption = "It is hot. Dogs, a **cat**, a man\u2019s car."
    assert [word for word, _ in found(caption)] == ["Dogs", "cat", "man", "car"]


def test_a_seat_after_a_toilet_is_no_chair():
    assert found("A toilet with its seat up") == [("toilet", "toilet")]
    assert found("A seat") == [("seat", "chair")]


def test_a_given_list_replaces_the_built_in_one(tmp_path):
    text = "dog,  Good Boy \r\n\r\nwolf, hound\r\n"
    path = write(tmp_path / "list.txt", text.encode("utf-16"))
    assert found("Good boys, wolves and a cat", path) == [("Good boys", "dog"), ("wolves", "wolf")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dog, pet\ncat, pet", "line 2: 'pet' is listed under both 'dog' and 'cat'"),
        ('{"dog": ["puppy"]}', "line 1: .* is not a word"),
        ("\n", "no categories"),
    ],
)
def test_bad_lists(tmp_path, text, message):
    with pytest.raises(RoleBreakError, match=rf"list\.txt.*{message}"):
        find_mentions("a dog", write(tmp_path / "list.txt", text))


def test_the_built_in_lexicon_has_cocos_categories(shared):
    path = shared / "data/coco/tiny_coco/annotations/instances_val2017.json"
    names = [category["name"] for category in json.loads(path.read_text())["categories"]]
    assert [line.split(",")[0] for line in LEXICON.text.splitlines()] == names
    assert [found(name) for name in names] == [[(name, name)] for name in names]


@pytest.mark.parametrize(("official", "floor"), [(True, 0.98), (False, 0.95)])
def test_agreement_with_the_reference_output(shared, official, floor):
    folder = shared / "data/chair"
    synonyms = folder / "synonyms.txt" if official else None
    agreed = total = 0
    for row in json.loads((folder / "llava15_regular_chair.jsonl").read_text())["sentences"]:
        ours = collections.Counter(m.category for m in find_mentions(row["caption"], synonyms))
        theirs = collections.Counter(row["mscoco_generated_words"])
        agreed += (ours & theirs).total()
        total += ours.total() + theirs.total()
    print(f"F1 {2 * agreed / total:.3f}")
    assert 2 * agreed / total >= floor


NOISE = st.text(st.characters(min_codepoint=0x80, exclude_categories=["Cs", "Z", "Cc"]), min_size=1)
PLANTED = {"Bus": "bus", "KNIVES": "knife", "hot dogs": "hot dog", "people": "person"}


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(NOISE, st.sampled_from(sorted(PLANTED)))))
def test_offsets_hold_in_any_text(pieces):
    caption, expected = "", []
    for noise, word in pieces:
        caption += f"İ{noise} "
        expected.append((PLANTED[word], len(caption), len(caption) + len(word)))
        caption += f"{word} "
    assert [(m.category, m.start, m.end) for m in LEXICON.find(caption)] == expected


WORDS = "hot dog baby elephant train tracks car toilet seat teddy bear bear. man's dog-like , a"


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=12))
def test_a_final_mention_stands_however_the_caption_goes_on(words):
    caption = " ".join(words) + " ."
    whole = LEXICON.find(caption)
    for length in range(len(caption) + 1):
        beginning = caption[:length]
        final = [m for m in LEXICON.find(beginning) if LEXICON.is_final(beginning, m)]
        assert final == whole[: len(final)]
    assert final == whole
