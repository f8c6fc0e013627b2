import collections
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rolebreak_jax.demo import scenes
from rolebreak_jax.demo.datasets import write_datasets
from rolebreak_jax.errors import RoleBreakError

QUESTIONS, CAPTIONS = 60, 20


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_datasets(tmp_path_factory.mktemp("data"), questions=QUESTIONS, captions=CAPTIONS)


def read(path):
    return json.loads(Path(path).read_text())


def read_lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_the_seed_alone_decides_the_bytes(tmp_path):
    for name, seed in [("first", 0), ("again", 0), ("other", 1)]:
        write_datasets(tmp_path / name, questions=3, captions=3, seed=seed)
    first, other = contents(tmp_path / "first"), contents(tmp_path / "other")
    assert first == contents(tmp_path / "again")
    assert all(first[path] != other[path] for path in first)


def test_no_images_is_an_error(tmp_path):
    with pytest.raises(RoleBreakError, match="at least one image"):
        write_datasets(tmp_path, questions=0, captions=3)


def test_every_labelled_object_shows_in_the_picture():
    for scene in itertools.islice(scenes.scenes("test"), 100):
        picture = np.asarray(scenes.draw(scene))
        drawn = collections.Counter()
        for figure in scene.figures:
            if figure.name in scenes.CATEGORIES:
                sprite = np.asarray(figure.image)
                patch = picture[figure.y :, figure.x :][: sprite.shape[0], : sprite.shape[1]]
                solid = sprite[..., 3] > 240
                close = np.abs(patch.astype(int) - sprite[..., :3]).max(-1) < 20
                assert close[solid].mean() > 0.15
                drawn[figure.name, figure.colour] += 1
        assert drawn == {(group.category, group.colour): group.count for group in scene.groups}


def test_pope_subsets_share_their_yes_questions_and_alternate(files):
    subsets = [read_lines(path) for path in files.annotations["pope"]]
    for rows in subsets:
        assert [row["label"] for row in rows] == ["yes", "no"] * 3 * QUESTIONS
        assert len({(row["image"], row["text"]) for row in rows}) == len(rows)
        assert rows[::2] == subsets[0][::2]
    random, popular, adversarial = ([row["text"] for row in rows[1::2]] for rows in subsets)
    assert len(set(popular)) < len(set(random))
    assert adversarial not in (random, popular)


def test_pope_labels_agree_with_ambers_list_of_objects(files):
    queries, annotations = map(read, files.annotations["amber"])
    objects = {
        query["image"]: annotation["truth"]
        for query, annotation in zip(queries, annotations, strict=True)
        if annotation["type"] == "generative"
    }
    for row in itertools.chain(*map(read_lines, files.annotations["pope"])):
        name = row["text"].removesuffix(" in the image?").split(" ", 3)[3]
        assert (name in objects[row["image"]]) == (row["label"] == "yes")


def test_mhaldetect_spans_are_accurate_when_the_reference_caption_has_them(files):
    captions = read(files.annotations["coco"][1])
    names = {image["id"]: image["file_name"] for image in captions["images"]}
    references = {names[row["image_id"]]: row["caption"] for row in captions["annotations"]}
    labels = set()
    for record in read(files.annotations["mhaldetect"][0]):
        for span in record["annotations"]:
            assert record["response"][span["start"] : span["end"]] == span["text"]
            assert (span["text"] in references[record["image"]]) == (span["label"] == "ACCURATE")
            labels.add(span["label"])
    assert labels == {"ACCURATE", "INACCURATE", "ANALYSIS"}


def test_coco_records_describe_the_image_files(files):
    for record in read(files.annotations["coco"][0])["images"]:
        with Image.open(Path(files.images) / record["file_name"]) as image:
            assert image.size == (record["width"], record["height"])


def test_categories_and_question_types_are_the_real_ones(files, shared):
    real = read(shared / "data/coco/pope_val2014/instances_pope500.json")["categories"]
    assert all(row in real for row in read(files.annotations["coco"][0])["categories"])
    real_types = {row["type"] for row in read(shared / "data/amber/annotations.json")}
    types = {row["type"] for row in read(files.annotations["amber"][1])}
    assert types == real_types - {"discriminative-attribute-action"}
