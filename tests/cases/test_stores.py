"""RePOPE's corrected labels, and a paper's list of images."""

import pytest

import rolebreak_jax as rb
from rolebreak_jax.models.loading.weights import Weights
from tests.data.samples import coco_name, write


def test_corrected_labels_are_served_without_the_model(
    command, scenes, cases, case_images, tmp_path, monkeypatch
):
    def extract(name):
        flags = f"--model={scenes.folder}", f"--images={case_images}", f"--workdir={tmp_path}"
        path = cases / "pope" / name
        assert command("extract", *flags, "--benchmark=pope", f"--annotations={path}")[0] == 0

    def truths(**options):
        f = rb.load_features(tmp_path, **options)
        return list(zip(f.example_ids[f.labels == 0], f.texts[f.labels == 0], strict=True))

    extract("coco_pope_random.json")
    monkeypatch.setattr(Weights, "load", lambda *_: pytest.fail("The weights were read."))
    corrected = [("random:1", "Yes"), ("random:2", "Yes"), ("random:4", "No")]
    assert truths(labels=cases / "pope/coco_repope_random.json") == corrected
    extract("coco_repope_random.json")
    assert truths() == corrected
    extract("coco_pope_random.json")
    assert [truth for _, truth in truths()] == ["Yes", "No", "Yes", "No"]


def test_a_list_chooses_the_images_to_caption(command, scenes, cases, case_images, tmp_path):
    instances = {
        "images": [{"id": id, "file_name": coco_name(id)} for id in range(1, 6)],
        "categories": [{"id": 18, "name": "dog"}],
        "annotations": [{"image_id": 1, "category_id": 18}],
    }
    files = f"{write(tmp_path / 'instances.json', instances)},{cases / '23-image-list.txt'}"
    flags = f"--model={scenes.folder}", f"--images={case_images}", f"--workdir={tmp_path}"
    status, _, errors = command(
        "extract", *flags, "--benchmark=coco", f"--annotations={files}", "--max_new_tokens=80"
    )
    assert status == 0, errors
    responses = rb.load_features(tmp_path).responses.values()
    assert [response.image_id for response in responses] == [coco_name(2), coco_name(1)]
