"""`rolebreak label`, with a stand-in detector that reads its scores from an image's colour."""

import json
import os

import pytest
from PIL import Image

from rolebreak_jax.data.benchmarks.check import check_benchmark
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.interop import labelling
from rolebreak_jax.interop.object_detector import Found
from tests.data.samples import coco_name, encoded, write


class ColourDetector:
    """Red, green and blue are the scores of a dog, a cat and a kite, in percent."""

    calls = 0
    stop_at = None

    def __init__(self, name, dtype):
        self.name, self.fingerprint = name, name + dtype
        self.categories = {18: "dog", 17: "cat", 38: "kite"}

    def __call__(self, image):
        if ColourDetector.calls == self.stop_at:
            raise KeyboardInterrupt
        ColourDetector.calls += 1
        scores = zip(self.categories, image.getpixel((0, 0)), strict=True)
        return [Found(id, score / 100, [1, 1, 2, 3]) for id, score in scores]


def picture(*scores, **options):
    return encoded(Image.new("RGB", (8, 4), scores), **options)


@pytest.fixture
def photos(tmp_path):
    write(tmp_path / "photos" / "a.png", picture(95, 60, 10))
    write(tmp_path / "photos" / "trip" / "b.png", picture(10, 90, 50))
    write(tmp_path / "photos" / "trip" / "empty.png", picture(0, 0, 49))
    return tmp_path / "photos"


@pytest.fixture
def label(command, photos, tmp_path, monkeypatch):
    monkeypatch.setattr(labelling, "ObjectDetector", ColourDetector)
    monkeypatch.setattr(ColourDetector, "calls", 0)
    files = f"--images={photos}", f"--output={tmp_path / 'instances.json'}"
    return lambda *flags: command(
        "label", *files, "--present_above=0.9", "--absent_below=0.5", *flags
    )


def read(photos):
    path = photos.parent / "instances.json"
    benchmark = load_benchmark("coco", [path], images=str(photos))
    check_benchmark(benchmark)  # It opens every image by its written name.
    known = {"dog", "cat", "kite"}
    labels = {e.image_id: (e.objects, e.unsure & known) for e in benchmark.examples}
    return labels, json.loads(path.read_text())


def test_scores_divide_objects_into_present_unsure_and_absent(label, photos):
    status, out, _ = label("--detector=colours")
    labels, document = read(photos)
    assert status == 0 and labels == {
        "a.png": ({"dog"}, {"cat"}),
        "trip/b.png": ({"cat"}, {"kite"}),
        "trip/empty.png": (set(), set()),
    }
    assert document["info"]["model_labelled"] == "colours" and "Model-labelled" in out
    first = {"id": 1, "image_id": document["images"][0]["id"], "category_id": 18, "iscrowd": 0}
    assert document["annotations"][0] == first | {"bbox": [1, 1, 2, 3], "area": 6, "score": 0.95}


def test_the_detector_runs_once_on_an_image(label, photos, monkeypatch):
    monkeypatch.setattr(ColourDetector, "stop_at", 2)
    assert label()[0] == 130 and not (photos.parent / "instances.json").exists()
    with (photos.parent / "instances.detections.jsonl").open("a") as file:
        file.write('{"detector": "torn')
    monkeypatch.setattr(ColourDetector, "stop_at", None)
    assert label()[0] == 0 and ColourDetector.calls == 3
    ids = {image["file_name"]: image["id"] for image in read(photos)[1]["images"]}

    (photos / "a.png").rename(photos / "renamed.png")
    label("--present_above=0.6")
    labels, document = read(photos)
    assert ColourDetector.calls == 3 and labels["renamed.png"] == ({"dog", "cat"}, set())
    assert {i["file_name"]: i["id"] for i in document["images"]}["trip/b.png"] == ids["trip/b.png"]

    write(photos / "renamed.png", picture(0, 0, 99))
    label()
    assert ColourDetector.calls == 4 and read(photos)[0]["renamed.png"] == ({"kite"}, set())
    label("--detector=another")
    assert ColourDetector.calls == 7


def test_awkward_files_are_labelled_or_named(label, photos):
    exif = Image.Exif()
    exif[0x0112] = 6
    write(photos / "turned.PNG", picture(99, 0, 0, exif=exif))
    write(photos / "gray, é.png", encoded(Image.new("L", (4, 4), 95)))
    write(photos / coco_name(42), picture(98, 0, 0))
    unusable = {"cut.png": picture(1, 2, 3)[:45], "zero.jpg": b"", "back\\slash.png": picture(7)}
    unusable |= {"trip/copy.png": picture(95, 60, 10), "line\nbreak.png": picture(8)}
    for name, content in (unusable | {"notes.txt": b"-", ".thumbs/a.png": picture(9)}).items():
        write(photos / name, content)
    os.symlink(photos, photos / "trip" / "loop")
    os.symlink(photos / "gone", photos / "dangling.jpg")

    status, _, errors = label()
    labels, document = read(photos)
    images = {image["file_name"]: image for image in document["images"]}
    assert status == 0 and len(labels) == 6 and labels["gray, é.png"][0] == {"dog", "cat", "kite"}
    assert (images["turned.PNG"]["width"], images["turned.PNG"]["height"]) == (4, 8)
    assert images[coco_name(42)]["id"] == 42
    assert len(document["info"]["skipped"]) == errors.count("Skipped") == len(unusable) + 1
    assert "trip/copy.png repeats a.png" in errors and "notes.txt" in errors


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--absent_below=0.95", "--absent_below <= --present_above"),
        ("--present_above=nan", "--absent_below <= --present_above"),
        ("--present_above=1", "is sure of no object in the 3 images"),
        ("--images={}/nowhere", "There is no folder of images"),
        ("--images={}/papers", "only theirs.json"),
        ("--output={}/papers/theirs.json", "did not write it"),
        ("--output={}/papers", "did not write it"),
        ("--output={}/papers/theirs.json/instances.json", "Cannot write"),
    ],
)
def test_bad_input_names_its_cause_and_loses_nothing(label, tmp_path, flag, cause):
    write(tmp_path / "papers" / "theirs.json", content := {"info": {}, "annotations": []})
    status, _, errors = label(flag.format(tmp_path))
    assert status == 1 and cause in errors
    assert json.loads((tmp_path / "papers" / "theirs.json").read_text()) == content
    assert not (tmp_path / "instances.json").exists()
