"""What the other commands make of a model-labelled instances file."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.compare import compare
from tests.data.samples import write
from tests.extraction.samples import extract

NAMES = ("dog", "cat", "kite", "bus", "cup", "bed", "tie", "cow")


def instances(*images, names=NAMES, first_id=0):
    """Each image is a pair: the indices of its present categories, and of its unsure ones."""
    numbered = list(enumerate(images, first_id))
    return {
        "info": {"model_labelled": "some/detector"},
        "categories": [{"id": id, "name": name} for id, name in enumerate(names)],
        "images": [
            {"id": id, "file_name": f"{id}.png", "unsure_category_ids": unsure}
            for id, (_, unsure) in numbered
        ],
        "annotations": [{"image_id": id, "category_id": c} for id, (cs, _) in numbered for c in cs],
    }


def test_pope_never_asks_about_an_unsure_object(tmp_path):
    # The second image is sure of only two absent categories, which is too few.
    document = instances(([0, 1, 2], [3, 4]), ([3, 4, 5], [0, 1, 2]), ([6, 7], []))
    benchmark = load_benchmark("pope", [write(tmp_path / "instances.json", document)])
    assert {(e.image_id, e.category, e.truth) for e in benchmark.examples} == {
        *(("0.png", name, True) for name in ("dog", "cat", "kite")),
        *(("0.png", name, False) for name in ("bed", "tie", "cow")),
    }
    assert benchmark.settings["model_labelled"] == "some/detector"
    assert "model-labelled" in benchmark.notes[0]


def test_a_model_rules_out_only_what_it_knows(tmp_path):
    pets = write(tmp_path / "pets.json", instances(([0], []), names=("puppy", "cat")))
    toys = write(tmp_path / "toys.json", instances(([0], []), names=("kite",), first_id=1))
    examples = {e.id: e for e in load_benchmark("coco", [pets, toys]).examples}
    assert examples["0"].objects == {"dog"} and len(examples["0"].unsure) == 78
    assert {"kite", "person"} <= examples["0"].unsure and "cat" not in examples["0"].unsure
    assert {"cat", "dog"} <= examples["1"].unsure


def test_an_unsure_id_reads_the_same_however_it_was_saved(tmp_path):
    path = write(tmp_path / "instances.json", instances(([0], [1, "2", 3.0])))
    (example,) = load_benchmark("coco", [path]).examples
    assert example.unsure & set(NAMES) == {"cat", "kite", "bus"}


@pytest.mark.parametrize("unsure", ["cat", [99], [None]])
def test_malformed_doubts_are_refused(tmp_path, unsure):
    path = write(tmp_path / "instances.json", instances(([0], unsure)))
    with pytest.raises(RoleBreakError, match="images row 1: 'unsure_category_ids' should list"):
        load_benchmark("coco", [path])


@pytest.fixture
def labelled(scenes, tmp_path):
    """The scenes' true instances file, a model-labelled copy, and the category that it doubts."""
    (true,) = (path for path in scenes.files.annotations["coco"] if "instances" in Path(path).name)
    document = json.loads(Path(true).read_text())
    doubted = document["categories"][0]
    document["info"] = {"model_labelled": "some/detector"}
    document["annotations"] = [
        a for a in document["annotations"] if a["category_id"] != doubted["id"]
    ]
    for image in document["images"]:
        image["unsure_category_ids"] = [doubted["id"]]
    return str(true), write(tmp_path / "labelled.json", document), doubted["name"]


def test_a_new_store_leaves_unsure_mentions_out_but_keeps_them(scenes, labelled, tmp_path):
    true, path, doubted = labelled
    inputs = {"benchmark": "coco", "images": scenes.files.images, "model": scenes.folder}
    inputs |= {"workdir": tmp_path / "work", "max_new_tokens": 80, "limit": 16}
    extract(**inputs, annotations=(path,))
    sure, whole = (rb.load_features(tmp_path / "work", labels=file) for file in (None, true))
    kept = whole.categories != doubted
    assert 0 < kept.sum() < len(whole) and sure.ids.tolist() == whole.ids[kept].tolist()
    np.testing.assert_array_equal(sure.labels, whole.labels[kept])
    np.testing.assert_array_equal(sure.allocations, whole.allocations[kept])
    assert all(doubted in response.unsure for response in sure.responses.values())
    assert "model_labelled" in sure.manifest.settings.keys() - whole.manifest.settings.keys()

    extract(**inputs, annotations=(true,))
    again = rb.load_features(tmp_path / "work")
    assert len(again) == len(whole) and "model_labelled" not in again.manifest.settings


def test_stored_questions_about_unsure_objects_are_left_out(scenes, tmp_path):
    whole = rb.load_features(scenes.root / "pope")
    names = sorted(set(whole.categories.tolist()))
    document = instances(([0], [1]), names=names)
    for number, name in enumerate(sorted(set(whole.image_ids.tolist())), 1):
        document["images"].append({"id": number, "file_name": name, "unsure_category_ids": [1]})
    path = write(tmp_path / "instances.json", document)
    sure = rb.load_features(scenes.root / "pope", labels=path)
    assert sure.ids.tolist() == whole.ids[whole.categories != names[1]].tolist()
    assert sure.manifest.settings["model_labelled"] == "some/detector"


def test_the_probe_and_every_report_say_model_labelled(command, scenes, labelled, tmp_path):
    workdir = tmp_path / "work"
    shutil.copytree(scenes.root / "coco" / "features", workdir / "features")
    flags = f"--workdir={workdir}", f"--labels={labelled[1]}", "--seeds=42"
    image = next(Path(scenes.files.images).iterdir())
    detect = f"--model={scenes.folder}", f"--probe={workdir / 'probe'}", f"--image={image}"
    for arguments in (
        ("train", *flags),
        ("evaluate", "--methods=avg_prob", *flags),
        ("analyze", "--only=roles", *flags),
        ("detect", *detect, "--response=A dog.", f"--html={workdir / 'page.html'}"),
    ):
        status, out, errors = command(*arguments)
        assert status == 0 and "model-labelled" in out, errors
    for name in ("probe/probe.json", "results.json", "analysis.json", "report.html", "page.html"):
        assert "model-labelled" in (workdir / name).read_text(), name
    assert f"{workdir} is model-labelled, by some/detector." in compare([workdir]).notes
