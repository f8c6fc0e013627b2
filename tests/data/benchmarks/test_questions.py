import json

import pytest

from rolebreak_jax.data.benchmarks.check import benchmark_digest, check_benchmark
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import INSTRUCTION, coco_name, pope_rows, without_origins, write

SUBSETS = ("random", "popular", "adversarial")


@pytest.fixture
def pope(tmp_path):
    return [write(tmp_path / f"coco_pope_{subset}.json", pope_rows()) for subset in SUBSETS]


def test_pope_examples(pope):
    benchmark = load_benchmark("pope", pope)
    example = benchmark.examples[4]
    assert (example.id, example.subset, example.truth) == ("popular:2", "popular", False)
    assert (example.image_id, example.category) == (coco_name(7), "apple")
    assert example.prompt == f"Is there an apple in the image?\n{INSTRUCTION}"
    assert example.origin == f"{pope[1]}, line 2"
    assert (benchmark.unit.stored_name, benchmark.evidence) == ("answer", None)


def test_pope_is_the_same_in_any_order_and_as_one_file(tmp_path, pope):
    joined = [row | {"category": subset} for subset in SUBSETS for row in pope_rows()]
    expected = without_origins(load_benchmark("pope", pope))
    for sources in (pope[::-1], [write(tmp_path / "all.jsonl", joined)]):
        assert without_origins(load_benchmark("pope", sources)) == expected


def test_subsets_joined_without_a_column_are_refused(tmp_path):
    with pytest.raises(RoleBreakError, match=r"line 4.*line 1.*'subset' column"):
        load_benchmark("pope", [write(tmp_path / "all.json", pope_rows() * 2)])


def test_limit_keeps_whole_images(pope):
    examples = load_benchmark("pope", pope, limit=1).examples
    assert [example.image_id for example in examples] == [coco_name(7)] * 6


def test_two_names_for_one_coco_image_share_an_id(tmp_path):
    rows = pope_rows()
    rows[1]["image"] = "000000000007.jpg"
    examples = load_benchmark("pope", [write(tmp_path / "pope.json", rows)]).examples
    assert examples[0].image_id == examples[1].image_id == coco_name(7)


@pytest.mark.parametrize(
    ("written", "instruction", "expected"),
    [
        ("Red?", "", "Red?"),
        ("Red?", "Yes or no.", "Red?\nYes or no."),
        ("Red? yes or no", "Yes or no.", "Red?\nYes or no."),
        (f"Red?\n{INSTRUCTION}", "Yes or no.", "Red?\nYes or no."),
        ("<image> Red?", "", "Red?"),
    ],
)
def test_answer_instruction(tmp_path, written, instruction, expected):
    path = write(tmp_path / "q.jsonl", [{"image": "a", "prompt": written, "answer": "no"}])
    benchmark = load_benchmark("custom", [path], answer_instruction=instruction)
    assert benchmark.examples[0].prompt == expected


def test_custom_files_may_each_count_from_one(tmp_path):
    rows = [pope_rows()[0] | {"subset": "s", "kind": "k", "category": "poodle"}]
    examples = load_benchmark("custom", [write(tmp_path / name, rows) for name in "ab"]).examples
    assert [(e.id, e.subset, e.kind, e.category) for e in examples] == [
        ("1:s:1", "s", "k", "poodle"),
        ("2:s:1", "s", "k", "poodle"),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "popes"}, "no benchmark 'popes'"),
        ({"annotations": []}, "--annotations"),
        ({"annotations": ["a.json", "./a.json"]}, "twice"),
        ({"annotations": ["data/absent.json"]}, "Cannot read data/absent.json"),
        ({"limit": 0}, "--limit should be at least 1"),
        ({"images": "absent"}, "no folder of images at absent"),
        ({"images": "a", "contexts": "b"}, "not both"),
    ],
)
def test_bad_arguments(pope, options, message):
    with pytest.raises(RoleBreakError, match=message):
        load_benchmark(**{"name": "pope", "annotations": pope} | options)


@pytest.fixture
def amber(tmp_path):
    queries = [
        {"id": 1, "image": "AMBER_1.jpg", "query": "Describe this image."},
        {"id": 2, "image": "AMBER_1.jpg", "query": "Is there a cloud in this image?"},
        {"id": 3, "image": "AMBER_2.jpg", "query": "Do they touch?"},
    ]
    answers = [
        {"id": "3", "type": "relation", "truth": "Yes"},
        {"id": "2", "type": "discriminative-hallucination", "truth": "no"},
        {"id": "1", "type": "generative", "truth": ["sky"], "hallu": []},
    ]
    return [write(tmp_path / "query.json", queries), write(tmp_path / "answers.json", answers)]


def test_amber_joins_by_id_in_either_order(amber):
    for sources in (amber, amber[::-1]):
        benchmark = load_benchmark("amber", sources)
        assert [(e.id, e.kind, e.category, e.truth) for e in benchmark.examples] == [
            ("2", "existence", "cloud", False),
            ("3", "relation", "", True),
        ]
        assert benchmark.left_out == {"generative queries": 1}


def test_amber_names_what_is_missing(tmp_path, amber):
    with pytest.raises(RoleBreakError, match=r"annotations\.json was not given"):
        load_benchmark("amber", amber[:1])
    with pytest.raises(RoleBreakError, match=r"query_all\.json was not given"):
        load_benchmark("amber", amber[1:])
    few = write(tmp_path / "few.json", [{"id": 1, "type": "generative", "truth": []}])
    with pytest.raises(RoleBreakError, match=r"query\.json, line 2: .*no answer with id '2'"):
        load_benchmark("amber", [amber[0], few])


def test_official_pope(shared):
    paths = [shared / f"data/pope/coco_pope_{subset}.json" for subset in SUBSETS]
    benchmark = load_benchmark("pope", paths)
    report = check_benchmark(benchmark)
    assert [report[key] for key in ("rows", "images", "yes", "no")] == [9000, 500, 4500, 4500]
    assert [counts["rows"] for counts in report["subsets"].values()] == [3000] * 3
    assert len({example.category for example in benchmark.examples} - {""}) >= 79
    assert all(example.category for example in benchmark.examples)
    assert benchmark_digest(benchmark) == benchmark_digest(load_benchmark("pope", paths[::-1]))


def test_other_pope_files(shared):
    folder = shared / "data/pope/variants"
    array = load_benchmark("pope", [folder / "aokvqa_pope_seem_random.json"])
    assert check_benchmark(array)["subsets"]["random"]["rows"] == 3000
    with pytest.raises(RoleBreakError, match=r"no 'label'.*coco_pope_random\.json"):
        load_benchmark("pope", [folder / "llava_pope_test.jsonl"])


@pytest.mark.parametrize("queries", ["query_all.json", "query_discriminative.json"])
def test_official_amber(shared, queries):
    folder = shared / "data/amber"
    sources = [folder / "annotations.json", folder / "query" / queries]
    report = json.loads(json.dumps(check_benchmark(load_benchmark("amber", sources))))
    assert [report[key] for key in ("rows", "images", "yes")] == [14216, 1004, 4789]
    assert {kind: counts["rows"] for kind, counts in report["kinds"].items()} == {
        "existence": 4924,
        "state": 4764,
        "number": 2072,
        "action": 792,
        "relation": 975 + 689,
    }
