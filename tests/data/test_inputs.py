import pytest

from rolebreak_jax.data.inputs import Inputs
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import red_of, swatch, write


def read(*inputs, **options):
    return list(Inputs(inputs, **options))


def test_a_folder(tmp_path):
    for red, name in enumerate(["b.PNG", "a.png", "._a.png", "notes.txt"]):
        write(tmp_path / name, swatch(red))
    requests = read(tmp_path, prompt="Say.")
    assert [(r.id, r.prompt, r.response, red_of(r.evidence())) for r in requests] == [
        ("a.png", "Say.", None, 1),
        ("b.PNG", "Say.", None, 0),
    ]


def test_rows_and_where_their_images_are(tmp_path):
    write(tmp_path / "a.png", swatch(1))
    write(tmp_path / "other/a.png", swatch(2))
    full = write(tmp_path / "far/b.png", swatch(3))
    path = write(tmp_path / "r.csv", f"id,image,prompt,response\n7,a.png,Why?,So.\n,{full},,\n")
    requests = read(path, prompt="Say.")
    assert [(r.id, r.prompt, r.response, red_of(r.evidence())) for r in requests] == [
        ("7", "Why?", "So.", 1),
        ("row-2", "Say.", None, 3),
    ]
    elsewhere = read(path, images=str(tmp_path / "other"), prompt="Say.")
    assert red_of(elsewhere[0].evidence()) == 2


def test_equal_passages_share_an_id(tmp_path):
    rows = [{"context": text} for text in ("A dog.", "A cat.", "A dog.")]
    first, second, third = read(write(tmp_path / "r.jsonl", rows), prompt="Say.")
    assert second.evidence() == "A cat."
    assert first.image_id == third.image_id != second.image_id


def test_a_missing_image_fails_only_its_own_request(tmp_path):
    (request,) = read(write(tmp_path / "r.csv", "image\ngone.png\n"), prompt="Say.")
    with pytest.raises(RoleBreakError, match=r"gone\.png is missing"):
        request.evidence()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([{"prompt": "Say."}], "line 1: there is no 'image' or 'context'"),
        ([{"image": "a", "context": "b"}], "both 'image' and 'context'"),
    ],
)
def test_bad_rows(tmp_path, rows, message):
    with pytest.raises(RoleBreakError, match=message):
        read(write(tmp_path / "r.jsonl", rows), prompt="Say.")


def test_an_empty_folder(tmp_path):
    with pytest.raises(RoleBreakError, match="has no images"):
        read(tmp_path, prompt="Say.")
