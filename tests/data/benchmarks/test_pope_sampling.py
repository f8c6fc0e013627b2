import collections
import json

import pytest

from rolebreak_jax.data.benchmarks.check import benchmark_digest
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.benchmarks.questions import _Frequencies, existence_question
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import INSTRUCTION, write

# Only image 1 has three categories. Bolts, nuts and pins are the commonest that it lacks, while
# each of its own categories has one companion elsewhere.
SHOWN = [
    ["Anvil", "oil_can", "vice"],
    *[["bolt"]] * 5 + [["nut"]] * 4 + [["pin"]] * 3,
    *(["Anvil", "hammer"], ["oil_can", "rag"], ["vice", "file"]),
]


def instances(shown=SHOWN):
    names = sorted({name for image in shown for name in image} | {"never labelled"})
    return {
        "images": [{"id": id, "file_name": f"{id}.png"} for id in range(1, len(shown) + 1)],
        "categories": [{"id": id, "name": name} for id, name in enumerate(names)],
        "annotations": [
            {"image_id": id, "category_id": names.index(name)}
            for id, image in enumerate(shown, 1)
            for name in image
        ],
    }


def asked(benchmark, subset):
    return [(e.category, e.truth) for e in benchmark.examples if e.subset == subset]


def test_each_subset_follows_its_rule(tmp_path):
    benchmark = load_benchmark("pope", [write(tmp_path / "i.json", instances())])
    assert {e.image_id for e in benchmark.examples} == {"1.png"}
    for subset in ("random", "popular", "adversarial"):
        pairs = asked(benchmark, subset)
        assert sorted(pairs[::2]) == [("anvil", True), ("oil can", True), ("vice", True)]
        assert len({name for name, truth in pairs[1::2] if not truth}) == 3
    assert [name for name, _ in asked(benchmark, "popular")[1::2]] == ["bolt", "nut", "pin"]
    names = [name for name, _ in asked(benchmark, "adversarial")]
    companions = dict(zip(names[::2], names[1::2], strict=True))
    assert companions == {"anvil": "hammer", "oil can": "rag", "vice": "file"}
    prompts = {e.prompt.removesuffix(f"\n{INSTRUCTION}") for e in benchmark.examples}
    assert {"Is there an oil can in the image?", "Is there a vice in the image?"} < prompts


def test_random_objects_are_drawn_evenly_from_those_labelled_elsewhere(tmp_path):
    path = write(tmp_path / "i.json", instances(SHOWN + SHOWN[:1] * 299))
    drawn = collections.Counter(
        name for name, truth in asked(load_benchmark("pope", [path]), "random") if not truth
    )
    assert set(drawn) == {"bolt", "nut", "pin", "hammer", "rag", "file"}
    assert all(115 < count < 185 for count in drawn.values())  # 150, within four deviations.


def test_the_questions_depend_on_the_seed_alone(tmp_path):
    document = instances([[f"part {(i * k) % 11}" for k in (1, 2, 3, 5)] for i in range(40)])
    backwards = {key: rows[::-1] for key, rows in document.items()}
    captions = write(tmp_path / "c.json", {"annotations": [{"image_id": 2, "caption": "A dog."}]})

    def digest(document, *others, **options):
        paths = [*others, write(tmp_path / "i.json", document)]
        return benchmark_digest(load_benchmark("pope", paths, **{"num_images": 10} | options))

    assert digest(document) == digest(backwards) == digest(document, captions)
    assert digest(document) == digest(document, num_images=30, limit=10)
    assert digest(document) != digest(document, seed=1)


def test_a_list_chooses_the_images_and_counts_those_that_do_not_qualify(tmp_path):
    paths = [write(tmp_path / "i.json", instances(SHOWN * 2)), write(tmp_path / "l.txt", "17\n2")]
    benchmark = load_benchmark("pope", paths)
    assert {e.image_id for e in benchmark.examples} == {"17.png"}
    assert list(benchmark.left_out.values()) == [1]


@pytest.mark.parametrize("shown", [SHOWN[1:], [["a", "b", "c"], ["d", "e"]]])
def test_a_file_with_no_image_to_ask_about_is_refused(tmp_path, shown):
    with pytest.raises(RoleBreakError, match=r"no such image in .*i\.json"):
        load_benchmark("pope", [write(tmp_path / "i.json", instances(shown))])


@pytest.mark.parametrize("subset", ["popular", "adversarial"])
def test_the_rules_explain_the_official_questions(shared, subset):
    """Given POPE's ground truth, its absent objects rank first by our counts, ties aside."""
    truth = json.loads((shared / "data/chair/derived_gt_objects_pattern.json").read_text())
    path = shared / f"data/pope/coco_pope_{subset}.json"
    examples = load_benchmark("pope", [path], answer_instruction="").examples
    assert all(e.prompt == existence_question(e.category) for e in examples)
    shown = {e.image_id: set(truth[str(int(e.image_id[-16:-4]))]) for e in examples}
    assert min(map(len, shown.values())) == 3
    counts = _Frequencies(shown.values())
    absent = {image: set(counts.alone) - present for image, present in shown.items()}
    for yes, no in zip(examples[::2], examples[1::2], strict=True):
        absent[no.image_id].remove(no.category)
        assert counts.hardest(subset, yes.category, [no.category, *absent[no.image_id]]) == (
            no.category
        )
