"""What `--history` shows the model at each exchange of a row."""

import pytest

from rolebreak_jax.data.inputs import Inputs
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import write

BOTH, PLACE = ["a.png", "b.png"], {"type": "image"}


def chat(*contents):
    return [
        {"role": ("user", "assistant")[index % 2], "content": content}
        for index, content in enumerate(contents)
    ]


def text(words):
    return {"type": "text", "text": words}


def shown(tmp_path, row):
    """For each exchange, its turns' parts, or else why it has none."""
    exchanges = []
    for each in Inputs(write(tmp_path / "rows.jsonl", [row]), prompt="Describe.", history=True):
        if each.history:
            turns = each.history.turns
            exchanges.append([[getattr(part, "name", part) for part in p] for _, p in turns])
        else:
            with pytest.raises(RoleBreakError) as error:
                each.evidence()
            exchanges.append(str(error.value))
    return exchanges


@pytest.mark.parametrize(
    ("first", "second"),
    [("<image>What?", "<image>\nAnd?"), ([PLACE, text("What?")], [PLACE, text("And?")])],
)
def test_an_image_is_not_shown_before_its_turn(tmp_path, first, second):
    assert shown(
        tmp_path, {"images": BOTH, "messages": chat(first, "A cat.", second, "A dog.")}
    ) == [
        [["a.png", "What?"]],
        [["a.png", "What?"], ["A cat."], ["b.png", "And?"]],
    ]


def test_parts_keep_their_order(tmp_path):
    a, b = ({"type": "image", "image": name} for name in BOTH)
    row = {"messages": chat([text("Before:"), a, text("After:"), b, text("Why?")], "Rain.")}
    assert shown(tmp_path, row) == [[["Before:", "a.png", "After:", "b.png", "Why?"]]]


@pytest.mark.parametrize("repeated", [[], ["Its colour?"], ["Its colour?", "Red."]])
def test_turns_and_a_system_text_beside_the_question_are_its_history(tmp_path, repeated):
    row = {"image": "a.png", "question": "Its colour?", "response": "Red.", "system": "Be brief."}
    assert shown(tmp_path, row | {"messages": chat("What?", "A car.", *repeated)}) == [
        [["Be brief."], ["a.png", "What?"], ["A car."], ["Its colour?"]]
    ]
    untidy = row | {"system": "Be\u00a0brief. ", "question": " Its colour?"}
    assert shown(tmp_path, untidy) == [[["Be brief."], ["a.png", "Its colour?"]]]


def test_images_that_do_not_fit_the_turns_are_an_error_of_that_exchange(tmp_path):
    turns = chat("Hello.", "Hello.", "<image>What?", "A dog.")
    assert shown(tmp_path, {"image": "a.png", "messages": turns}) == [
        "no image has been shown by this turn.",
        [["Hello."], ["Hello."], ["a.png", "What?"]],
    ]
    assert set(shown(tmp_path, {"images": BOTH, "messages": turns})) == {
        "it has 2 images, but its turns mark 1."
    }
