"""Annotation tools' exports: only what a file could have annotated can be absent."""

import json
import shutil

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.data.benchmarks.category_names import meaning, plain_name
from rolebreak_jax.data.benchmarks.check import check_benchmark
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.store.doubts import doubts_about
from rolebreak_jax.text.mentions import Lexicon
from tests.data.samples import red_of, swatch, write
from tests.extraction.samples import extract

LEXICON = Lexicon()


def by_image(*paths, **options):
    benchmark = load_benchmark("coco", list(map(str, paths)), **options)
    return {example.image_id: example for example in benchmark.examples}


def absent(example):
    return LEXICON.names - example.objects - example.unsure


def instances(categories, shown, **image_fields):
    """`shown` maps each image's name to its categories' names."""
    return {
        "categories": [{"id": id, "name": name} for id, name in enumerate(categories, 1)],
        "images": [
            {"id": id, "file_name": name, **image_fields} for id, name in enumerate(shown, 1)
        ],
        "annotations": [
            {"image_id": id, "category_id": categories.index(name) + 1}
            for id, names in enumerate(shown.values(), 1)
            for name in names
        ],
    }


def test_a_file_of_few_categories_rules_out_only_those(cases, command, caplog):
    found = by_image(path := cases / "43-few-categories.json")
    assert (found["cat.jpg"].objects, absent(found["cat.jpg"])) == ({"cat"}, {"dog"})
    assert absent(found["coffee.jpg"]) == {"cat", "dog"}
    status, out, errors = command("check", "--benchmark=coco", f"--annotations={path}")
    assert status == 0
    assert "cannot show that 78 of the lexicon's 80 objects are absent" in errors
    assert "mentions of 0.5 objects will be faithful, and of 78.0 unlabelled" in out
    assert "pets" not in errors + caplog.text


def test_extraction_labels_no_mention_that_the_file_could_not_have(scenes, tmp_path):
    stored = rb.load_features(scenes.root / "coco")
    name, category = stored.image_ids[0], stored.categories[0]
    path = write(tmp_path / "few.json", json.dumps(instances([category], {name: [category]})))
    inputs = {"annotations": (path,), "images": scenes.files.images, "max_new_tokens": 80}
    extract(benchmark="coco", **inputs, model=scenes.folder, workdir=tmp_path)
    found = rb.load_features(tmp_path)
    assert len(set(stored.categories[stored.image_ids == name])) > 1
    assert (set(found.categories), found.labels.sum()) == ({category}, 0)


@pytest.mark.parametrize("synonyms", [None, "44-synonyms.txt"])
def test_objects365s_names_are_understood(cases, synonyms):
    found = by_image(
        cases / "44-objects365-names.json", synonyms=synonyms and str(cases / synonyms)
    )
    assert found["coffee.jpg"].objects == {"cup", "spoon", "dining table"}
    assert found["cat.jpg"].objects == {"cat", "tv", "bowl", "bird"}
    assert "bird" in found["coffee.jpg"].unsure  # It may have a bird that is not wild.
    assert "tv" not in found["coffee.jpg"].unsure


@pytest.mark.parametrize(
    ("name", "shows", "covers", "resembles"),
    [
        ("tvmonitor", "tv", "tv", ""),
        ("pottedplant", "potted plant", "potted plant", ""),
        ("diningtable", "dining table", "dining table", ""),
        ("car_(automobile)", "car", "car", ""),
        ("TrafficLight", "traffic light", "traffic light", ""),
        ("cell-phones", "cell phone", "cell phone", ""),
        ("duck", "bird", "", ""),
        ("woman", "person", "", ""),
        ("mouse_(animal)", "", "", "mouse"),
        ("toy car", "", "", "car"),
    ],
)
def test_a_kind_of_an_object_shows_it_but_cannot_rule_it_out(name, shows, covers, resembles):
    found = meaning(plain_name(name), LEXICON)
    assert ["".join(part) for part in vars(found).values()] == [shows, covers, resembles]


@pytest.mark.parametrize("name", ["45-lvis-no-file-name.json", "46-lvis-federated.json"])
def test_lvis_rules_out_only_its_negative_categories(cases, name):
    questions = load_benchmark("pope", [str(cases / name)]).examples
    assert len(questions) == 36
    denied = {(int(e.image_id[:-4]), e.category) for e in questions if not e.truth}
    assert denied == {
        (1, "zebra"),
        (1, "kite"),
        (1, "pizza"),
        (2, "zebra"),
        (2, "pizza"),
        (2, "spoon"),
    }
    assert absent(by_image(cases / name)["000000000001.jpg"]) == {"zebra", "kite", "pizza"}


def reds(paths, folder):
    """The objects of each image, under the shade of red that its file was given."""
    benchmark = load_benchmark("coco", list(map(str, paths)), images=str(folder))
    assert check_benchmark(benchmark)["images"] == len(benchmark.examples)
    return {red_of(benchmark.evidence(e.image_id)): set(e.objects) for e in benchmark.examples}


def put(path, red):
    path.parent.mkdir(parents=True, exist_ok=True)
    write(path, swatch(red))


@pytest.mark.parametrize("folder", ["images", "."])
def test_label_studios_images_are_found_by_their_own_names(cases, tmp_path, folder):
    put(tmp_path / "images/1a2b3c4d-cat.jpg", 10)
    put(tmp_path / "images/5e6f7a8b-coffee.jpg", 20)
    found = reds([cases / "47-label-studio/result.json"], tmp_path / folder)
    assert found == {10: {"cat"}, 20: {"cup"}}


def test_roboflows_splits_may_use_the_same_ids(cases, tmp_path):
    shutil.copytree(cases / "48-roboflow", tmp_path, dirs_exist_ok=True)
    for red, path in enumerate(paths := sorted(tmp_path.glob("*/*.json")), 1):
        put(path.with_name(json.loads(path.read_text())["images"][0]["file_name"]), red)
    assert reds(paths, tmp_path) == reds(paths[::-1], tmp_path) == {1: {"cat"}, 2: {"cup"}}


def test_cvats_and_objects365s_folders_are_found_but_no_name_is_guessed(tmp_path):
    patch = "patch3/objects365_v2_00908726.jpg"
    shown = {"frame_1.png": ["cat"], f"images/v2/{patch}": ["dog"]}
    path = write(tmp_path / "a.json", json.dumps(instances(["cat", "dog"], shown)))
    put(tmp_path / "images/default/frame_1.png", 1)
    put(tmp_path / "val" / patch, 2)
    assert reds([path], tmp_path) == {1: {"cat"}, 2: {"dog"}}
    put(tmp_path / "images/Validation/frame_1.png", 3)
    with pytest.raises(rb.RoleBreakError, match="could be any of"):
        reds([path], tmp_path)
    with pytest.raises(rb.RoleBreakError, match=r"frame_1\.png is missing"):
        reds([path], tmp_path / "val")


def test_one_picture_under_two_ids_has_the_objects_of_both(cases, tmp_path):
    benchmark = load_benchmark("coco", [str(cases / "49-one-file-two-ids.json")])
    objects = sorted(sorted(example.objects) for example in benchmark.examples)
    assert objects == [["cat"], ["cup", "dining table", "spoon"]]
    # In two files, one name may well be two pictures.
    shown = [{"a.png": ["cat"]}, {"b.png": ["cat"], "a.png": []}]
    paths = [
        write(tmp_path / f"{n}.json", json.dumps(instances(["cat"], s)))
        for n, s in enumerate(shown)
    ]
    with pytest.raises(rb.RoleBreakError, match=r"has the id 2 here, and 1 in"):
        by_image(*paths)


def test_each_file_rules_out_only_its_own_categories(tmp_path):
    files = (
        instances(["cat", "dog"], {"a.png": ["cat"]}),
        instances(["bus", "car"], {"b.png": ["bus"]}),
    )
    found = by_image(*(write(tmp_path / f"{n}.json", json.dumps(f)) for n, f in enumerate(files)))
    assert (absent(found["a.png"]), absent(found["b.png"])) == ({"dog"}, {"car"})


def test_a_file_that_was_filtered_rules_out_only_what_it_uses(tmp_path):
    shown = {f"{n}.png": ["cat" if n else "dog"] for n in range(50)}
    found = by_image(
        write(tmp_path / "a.json", json.dumps(instances(sorted(LEXICON.names), shown)))
    )
    assert absent(found["0.png"]) == {"cat"}


def test_a_date_is_not_taken_for_a_unique_name(tmp_path):
    put(tmp_path / "cam1/20240315-120000.jpg", 1)
    path = write(
        tmp_path / "a.json", json.dumps(instances(["cat"], {"cam2/20240315-120000.jpg": ["cat"]}))
    )
    with pytest.raises(rb.RoleBreakError, match="is missing"):
        reds([path], tmp_path)


def test_implausible_labels_and_cut_captions_are_pointed_out(scenes, tmp_path, command):
    shown = {"a.png": ["cat"], "b.png": [], "c.png": []}
    path = write(tmp_path / "a.json", json.dumps(instances(["cat"], shown)))
    assert (
        "Implausible: 2 of the 3"
        in command("check", "--benchmark=coco", f"--annotations={path}")[2]
    )
    stored = rb.load_features(scenes.root / "coco")
    assert not doubts_about(stored.manifest, stored.responses.values(), stored.labels)
    (doubt,) = doubts_about(stored.manifest, stored.responses.values(), np.arange(100) < 93)
    assert doubt.startswith("93% of the mentions")

    limit = int(np.median([len(response.token_ids) for response in stored.responses.values()]))
    share = np.mean([len(response.token_ids) >= limit for response in stored.responses.values()])
    files = (
        f"--annotations={','.join(scenes.files.annotations['coco'])}",
        f"--images={scenes.files.images}",
    )
    flags = f"--model={scenes.folder}", "--benchmark=coco", f"--max_new_tokens={limit}", *files
    told = [command("extract", f"--workdir={tmp_path}", *flags)[2]]
    told += [
        command("train", f"--workdir={tmp_path}")[1],
        (tmp_path / "probe/README.md").read_text(),
    ]
    assert all(f"{share:.1%} of the 192 responses reached" in text for text in told)
