import json

import pytest

from rolebreak_jax.data.benchmarks.check import benchmark_digest, check_benchmark
from rolebreak_jax.data.benchmarks.coco import Box, read_photographs
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import coco_name, write


def instances(count=3):
    return {
        "images": [{"id": id, "file_name": coco_name(id)} for id in range(1, count + 1)],
        "categories": [{"id": 18, "name": "dog"}, {"id": 63, "name": "Sofa"}],
        "annotations": [
            {"image_id": 1, "category_id": 18, "iscrowd": 1, "segmentation": [[0.5, 1.5]]},
            {"image_id": "2", "category_id": "63"},
        ],
    }


def captions(ids=(1, 2, 3)):
    return {"annotations": [{"image_id": id, "caption": "Two men." * (id == 1)} for id in ids]}


def objects(benchmark):
    return {example.id: set(example.objects) for example in benchmark.examples}


def test_ground_truth_is_instances_and_caption_words(tmp_path, caplog):
    paths = [write(tmp_path / "i.json", instances()), write(tmp_path / "c.json", captions())]
    for sources in (paths, paths[::-1]):
        benchmark = load_benchmark("coco", sources, caption_prompt="Say.")
        assert objects(benchmark) == {"1": {"dog", "person"}, "2": {"couch"}, "3": set()}
        assert (benchmark.unit.stored_name, benchmark.examples[0].prompt) == ("mention", "Say.")
        assert benchmark.settings["reference_captions"] is True
    assert not caplog.text


def test_absent_captions_are_reported(tmp_path, caplog):
    path = write(tmp_path / "i.json", instances())
    assert load_benchmark("coco", [path]).settings["reference_captions"] is False
    assert "No captions file" in caplog.text
    load_benchmark("coco", [path, write(tmp_path / "c.json", captions([1]))])
    assert "2 of the 3 images have no reference caption" in caplog.text
    with pytest.raises(RoleBreakError, match="same split"):
        load_benchmark("coco", [path, write(tmp_path / "c.json", captions([9]))])


def test_the_sample_depends_on_the_seed_alone(tmp_path):
    def sample(document, **options):
        benchmark = load_benchmark("coco", [write(tmp_path / "i.json", document)], **options)
        return [example.id for example in benchmark.examples]

    document = instances(200)
    chosen = sample(document, num_images=20)
    assert len(set(chosen)) == 20
    assert sample(document | {"images": document["images"][::-1]}, num_images=20) == chosen
    assert sample(document, num_images=50, limit=20) == chosen
    assert len(set(sample(document, num_images=20, seed=1)) & set(chosen)) < 10


def test_a_given_list_shapes_the_truth_and_the_digest(tmp_path):
    paths = [write(tmp_path / "i.json", instances()), write(tmp_path / "c.json", captions())]

    def load(text):
        return load_benchmark("coco", paths, synonyms=write(tmp_path / "list.txt", text))

    benchmark = load("dog\nsofa\nhuman, man\n")
    assert objects(benchmark) == {"1": {"dog", "human"}, "2": {"sofa"}, "3": set()}
    assert benchmark.synonyms == "dog\nsofa\nhuman, man\n"
    assert benchmark_digest(load("dog \r\nsofa\r\nhuman,man")) == benchmark_digest(benchmark)
    assert benchmark_digest(load("dog, pup\nsofa\nhuman, man")) != benchmark_digest(benchmark)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (captions(), "needs an instances file"),
        ([{"image": "a"}, {"image": "b"}], "not in COCO's format"),
        (instances(1), "annotations row 2: image '2' is not among"),
        (instances() | {"categories": [{"id": 18, "name": "dog"}]}, "row 2: category '63'"),
        (instances() | {"categories": [{"id": 18, "name": "sky"}]}, "no words for 'sky'"),
        (instances() | {"categories": [{"id": 1, "keypoints": ["nose"]}]}, "keypoints"),
    ],
)
def test_wrong_files(tmp_path, document, message):
    with pytest.raises(RoleBreakError, match=rf"i\.json.*{message}"):
        load_benchmark("coco", [write(tmp_path / "i.json", document)])


def test_real_ground_truth_is_the_references(shared):
    data = shared / "data"
    benchmark = load_benchmark(
        "coco",
        sorted((data / "coco/tiny_coco/annotations").iterdir()),
        images=data / "coco/tiny_coco",
        synonyms=data / "chair/synonyms.txt",
    )
    reference = json.loads((data / "chair/derived_gt_objects_pattern.json").read_text())
    assert check_benchmark(benchmark)["images"] == 100
    assert objects(benchmark) == {e.id: set(reference[e.id]) for e in benchmark.examples}


def boxed(bbox=(20, 10, 100, 40), **size):
    size = {"width": 200, "height": 100} | size
    return {
        "images": [{"id": id, "file_name": f"{id}.jpg", **size} for id in (10, 9)],
        "categories": [{"id": 1, "name": "Fire_Engine"}],
        "annotations": [
            {"image_id": 10, "category_id": 1, "bbox": bbox},
            {"image_id": 10, "category_id": 1, "bbox": [-10, 50, 60, 75]},
        ],
    }


def test_photographs_have_boxes_as_fractions_and_captions(tmp_path):
    said = {"annotations": [{"image_id": 9, "caption": text} for text in ("A road. ", "")]}
    paths = [write(tmp_path / "c.json", said), write(tmp_path / "i.json", boxed())]
    empty, full = read_photographs(paths)
    assert (empty.id, empty.name, empty.boxes, empty.captions) == ("9", "9.jpg", (), ("A road.",))
    assert full.boxes == (
        Box("fire engine", 0.1, 0.1, pytest.approx(0.5), pytest.approx(0.4)),
        Box("fire engine", 0.0, 0.5, 0.25, 0.5),  # It is cut off at the image's edges.
    )


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (boxed(bbox=[1, 2, 3]), "annotations row 1: 'bbox' should be"),
        (boxed(bbox=[1, 2, -3, 4]), "annotations row 1: 'bbox' should be"),
        (boxed(bbox=None), "annotations row 1: 'bbox' is empty"),
        (boxed(width=0), "images row 1: an image cannot be 0 by 100"),
    ],
)
def test_wrong_boxes(tmp_path, document, message):
    with pytest.raises(RoleBreakError, match=message):
        read_photographs([write(tmp_path / "i.json", document)])


@pytest.mark.parametrize(
    "text",
    [
        f"{coco_name(3)}\r\n\r\n{coco_name(1)}\r\n{coco_name(3)}\r\n",
        "val2017/000000000003.jpg\n000000000001",
        "3\n1\n",
        '[3, "1"]',
    ],
)
def test_a_list_of_images_replaces_the_sample(tmp_path, text):
    paths = [write(tmp_path / "list.txt", text), write(tmp_path / "i.json", instances())]
    assert [e.id for e in load_benchmark("coco", paths, num_images=1).examples] == ["3", "1"]


def test_a_listed_image_without_annotations_is_refused(tmp_path):
    paths = [write(tmp_path / "list.txt", "1\n9"), write(tmp_path / "i.json", instances())]
    with pytest.raises(RoleBreakError, match=r"list\.txt, line 2: '9' is not among"):
        load_benchmark("coco", paths)
