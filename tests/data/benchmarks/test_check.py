import dataclasses
import hashlib

import pytest

from rolebreak_jax.data.benchmarks.check import benchmark_digest, check_benchmark
from rolebreak_jax.data.benchmarks.example import Benchmark, Example
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.units import ANSWER, Span
from tests.data.samples import coco_name, red_of, swatch, write


def about(folder, names, **options):
    rows = [{"image": name, "question": "Red?", "label": "yes"} for name in names]
    return load_benchmark("custom", [write(folder / "questions.jsonl", rows)], **options)


@pytest.mark.parametrize(
    ("written", "on_disk"),
    [
        (coco_name(7), "000000000007.jpg"),
        ("000000000007.jpg", coco_name(7)),
        (coco_name(7), "train2017/000000000007.jpg"),
        (7, coco_name(7)),
        ("photo.jpg", "Photo.JPG"),
        ("photo", "photo.png"),
        ("pets\\café.png", "pets/cafe\u0301.png"),
    ],
)
def test_an_image_is_found_under_its_other_names(tmp_path, written, on_disk):
    write(tmp_path / "images" / on_disk, swatch(5))
    benchmark = about(tmp_path, [written], images=str(tmp_path / "images"))
    assert red_of(benchmark.evidence(benchmark.examples[0].image_id)) == 5


def test_an_ambiguous_name_is_refused(tmp_path):
    for name in ("photo.png", "photo.jpg"):
        write(tmp_path / name, swatch(5))
    with pytest.raises(RoleBreakError, match=r"could be any of photo\.jpg, photo\.png"):
        check_benchmark(about(tmp_path, ["photo"], images=str(tmp_path)))


def test_full_paths_stay_out_of_the_ids(tmp_path):
    paths = [write(tmp_path / pet / "1.png", swatch(red)) for red, pet in enumerate(["cat", "cow"])]
    moved = about(tmp_path, ["C:\\old\\cat\\1.png", "C:\\old\\cow\\1.png"], images=str(tmp_path))
    for benchmark in (about(tmp_path, paths), moved):
        assert [example.image_id for example in benchmark.examples] == ["cat/1.png", "cow/1.png"]
        assert [red_of(benchmark.evidence(e.image_id)) for e in benchmark.examples] == [0, 1]


def test_every_bad_image_is_reported_at_once(tmp_path):
    write(tmp_path / "good.png", swatch(1))
    write(tmp_path / "cut.png", swatch(1)[:45])
    missing = [f"gone{number}.png" for number in range(30)]
    benchmark = about(tmp_path, ["good.png", "cut.png", *missing, *missing], images=str(tmp_path))
    with pytest.raises(RoleBreakError, match="31 of the 32 images") as error:
        check_benchmark(benchmark)
    assert all(str(error.value).count(name) == 1 for name in ["cut.png", *missing])
    assert "good.png" not in str(error.value)


def test_a_long_list_is_summarised(tmp_path):
    with pytest.raises(RoleBreakError, match=r"(?s)500 of the 500 images.*and 480 more"):
        check_benchmark(about(tmp_path, range(500), images=str(tmp_path)))


@pytest.mark.parametrize(
    "content",
    [{"000000000007.jpg": "A dog.", "b": " "}, "image,context\n000000000007.jpg,A dog.\n"],
)
def test_passages(tmp_path, content):
    contexts = write(tmp_path / "contexts.json", content)
    benchmark = about(tmp_path, [coco_name(7), "b", "c"], contexts=contexts)
    assert benchmark.evidence(coco_name(7)) == "A dog."
    with pytest.raises(RoleBreakError, match=r"(?s)2 of the 3 passages.*for b.*for c"):
        check_benchmark(benchmark)


def test_the_digest_follows_passages_but_not_pixels(tmp_path):
    def with_passages(passages):
        return benchmark_digest(about(tmp_path, ["a"], contexts=write(tmp_path / "c", passages)))

    def with_pixels(data):
        write(tmp_path / "a", data)
        return benchmark_digest(about(tmp_path, ["a"], images=str(tmp_path)))

    assert with_passages({"a": "dog"}) == with_passages({"a": "dog", "unused": "cat"})
    assert with_passages({"a": "dog"}) != with_passages({"a": "cat"})
    assert with_pixels(b"corrupt") == with_pixels(swatch(1))


EXAMPLE = Example(id="1", image_id="é.jpg", prompt="Red?", origin="here", truth=True)


def digest(**changes):
    examples = (dataclasses.replace(EXAMPLE, **changes),)
    return benchmark_digest(Benchmark(name="pope", unit=ANSWER, examples=examples, evidence=None))


def test_the_digests_recipe_is_frozen():
    text = b'["pope","answer",null]\n["1","\\u00e9.jpg","Red?","","","",true,null,[],null]\n'
    assert digest() == digest(origin="there") == hashlib.sha256(text).hexdigest()


def test_every_other_field_changes_the_digest():
    changes = {
        **dict.fromkeys(
            ["id", "image_id", "prompt", "subset", "kind", "category", "response"], "x"
        ),
        "truth": False,
        "spans": (Span(start=0, end=1, hallucinated=True),),
        "objects": frozenset(),
    }
    digests = {digest(**{name: value}) for name, value in changes.items()}
    assert len(digests - {digest()}) == len(changes)
