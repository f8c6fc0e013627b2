"""Other labels, or more images, reuse the stored rows and give what a fresh extraction gives."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import rolebreak_jax as rb
from rolebreak_jax import extraction
from rolebreak_jax.data.benchmarks import questions
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.store.format import Rows
from tests.extraction.samples import extract, write_inputs, write_lines
from tests.models.checkpoints import picture


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, checkpoint):
    common = {"model": checkpoint("llava"), "batch_size": 4, "channels": ("head_outputs",)}
    benchmarks = write_inputs(tmp_path_factory.mktemp("inputs"), 20)
    return {name: settings | common for name, settings in benchmarks.items()}


@pytest.fixture(scope="module")
def stores(tmp_path_factory, inputs):
    root = tmp_path_factory.mktemp("stores")
    for name in ("pope", "custom"):
        extract(**inputs[name], workdir=root / name)
    return root


@pytest.fixture
def workdir(stores, tmp_path):
    return shutil.copytree(stores / "pope", tmp_path / "work")


@pytest.fixture
def computed(monkeypatch):
    """The ids of the examples that the model is run on."""
    ids, fill = [], extraction._Run.fill

    def recording(run, store, shards):
        ids.extend(example.id for examples in shards.values() for example in examples)
        fill(run, store, shards)

    monkeypatch.setattr(extraction._Run, "fill", recording)
    return ids


def rows_of(path):
    with open(path) as file:
        return [json.loads(line) for line in file]


def corrected(inputs, folder):
    """In each subset, question 2 becomes yes and question 3 is dropped."""
    paths = []
    for path in inputs["pope"]["annotations"]:
        rows = rows_of(path)
        rows[1]["label"] = "yes"
        paths.append(
            write_lines(folder / Path(path).name.replace("_pope", "_repope"), rows[:2] + rows[3:])
        )
    return tuple(paths)


def truths(features):
    """A forced Yes is hallucinated exactly when the truth is no."""
    yes = features.answers == 1
    return dict(
        zip(features.example_ids[yes].tolist(), (features.labels[yes] == 0).tolist(), strict=True)
    )


def assert_same(ours, theirs):
    assert len(ours) > 0
    assert ours.responses == theirs.responses
    for field in dataclasses.fields(Rows):
        mine, other = getattr(ours, field.name), getattr(theirs, field.name)
        assert mine.dtype.kind == other.dtype.kind
        if mine.dtype.kind == "f":
            np.testing.assert_allclose(mine, other, atol=1e-3, err_msg=field.name)
        else:
            np.testing.assert_array_equal(mine, other, err_msg=field.name)
    for name in ours.manifest.channels:
        np.testing.assert_allclose(ours.channel(name)[:], theirs.channel(name)[:], atol=4e-3)


def as_first_release(workdir):
    """Removes the notes that the first release did not write."""
    for path in (workdir / "features").glob("shard-*"):
        file = pq.ParquetFile(path)
        table, notes = file.read(), json.loads(file.metadata.metadata[b"rolebreak"])
        kept = json.dumps({key: notes[key] for key in ("responses", "wide")})
        pq.write_table(table.replace_schema_metadata({"rolebreak": kept}), path)


@pytest.mark.parametrize("first_release", [False, True])
def test_corrected_labels_need_no_model_and_lose_nothing(
    inputs, stores, workdir, tmp_path, computed, first_release
):
    if first_release:
        as_first_release(workdir)
    files = corrected(inputs, tmp_path)
    by_flag = rb.load_features(workdir, labels=files)
    extract(**inputs["pope"] | {"annotations": files}, workdir=workdir)
    by_extracting = rb.load_features(workdir)
    extract(**inputs["pope"], workdir=workdir)
    assert not computed
    assert_same(rb.load_features(workdir), rb.load_features(stores / "pope"))

    extract(**inputs["pope"] | {"annotations": files}, workdir=tmp_path / "fresh")
    for features in (by_flag, by_extracting):
        assert_same(features, rb.load_features(tmp_path / "fresh"))
    record = by_flag.manifest.settings["labels"]
    assert (record["changed"], record["left_out"]) == (2, 2)
    assert record["files"] == ["coco_repope_popular.json", "coco_repope_random.json"]


@pytest.mark.parametrize("state", ["finished", "first release", "unfinished first release"])
def test_a_larger_limit_computes_only_the_new_images(inputs, stores, tmp_path, computed, state):
    extract(**inputs["pope"], workdir=tmp_path, limit=17)
    if "unfinished" in state:
        (tmp_path / "features/shard-00001.parquet").unlink()
    if "first" in state:
        as_first_release(tmp_path)
    computed.clear()
    extract(**inputs["pope"], workdir=tmp_path)
    assert len(computed) == 4 * (4 if "unfinished" in state else 3)
    assert_same(rb.load_features(tmp_path), rb.load_features(stores / "pope"))


@pytest.mark.parametrize("benchmark", ["custom", "pope"])
def test_a_first_release_store_keeps_its_prompts_as_written(
    inputs, tmp_path, computed, monkeypatch, benchmark
):
    rows = [
        row | {"text": row["text"].lower().replace("dog", "**dog**")}
        for row in rows_of(inputs["pope"]["annotations"][0])
    ]
    files = (write_lines(tmp_path / "own.jsonl", rows),)
    settings = inputs["pope"] | {"benchmark": benchmark, "annotations": files, "workdir": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(questions, "plain_prompt", str)
        patch.setattr(questions, "question_prompt", "{}\n{}".format)
        extract(**settings)
    manifest = json.loads((path := tmp_path / "features/manifest.json").read_text())
    assert manifest["settings"].pop("plain_prompts", False) == (benchmark == "custom")
    path.write_text(json.dumps(manifest))
    whole = rb.load_features(tmp_path)
    (tmp_path / "features/shard-00001.parquet").unlink()
    as_first_release(tmp_path)
    computed.clear()
    extract(**settings)
    assert len(computed) == 2 * 4
    for labels in (None, files):
        np.testing.assert_allclose(
            rb.load_features(tmp_path, labels=labels).allocations, whole.allocations, atol=1e-5
        )
    assert rb.load_features(tmp_path).manifest == whole.manifest


def test_an_extended_store_resumes_and_mends_itself(inputs, stores, tmp_path, computed):
    extract(**inputs["pope"], workdir=tmp_path, limit=16)
    extract(**inputs["pope"], workdir=tmp_path)
    (tmp_path / "features/shard-00001.parquet").unlink()
    with pytest.raises(RoleBreakError, match="1 of 2 shards"):
        rb.load_features(tmp_path)
    assert len(set(rb.load_features(tmp_path, allow_partial=True).image_ids)) == 16
    computed.clear()
    extract(**inputs["pope"], workdir=tmp_path)
    assert len(computed) == 4 * 4

    (selection,) = tmp_path.glob("features/selection-*")
    selection.write_text("{")
    with pytest.raises(RoleBreakError, match=r"selection-.* is damaged"):
        rb.load_features(tmp_path)
    extract(**inputs["pope"], workdir=tmp_path)
    assert len(computed) == 4 * 4
    assert_same(rb.load_features(tmp_path), rb.load_features(stores / "pope"))


def test_a_changed_prompt_or_picture_is_computed_again(inputs, workdir, tmp_path, computed):
    random, popular = inputs["pope"]["annotations"]
    rows = rows_of(random)
    rows[0]["text"] = "Is there a red dog in the image?"
    images = shutil.copytree(inputs["pope"]["images"], tmp_path / "images")
    picture(99, 70, 64).save(images / rows[2]["image"])
    files = (write_lines(tmp_path / "random.json", rows), popular)
    extract(**inputs["pope"] | {"annotations": files, "images": images}, workdir=workdir)
    assert sorted(computed) == ["popular:3", "popular:4", "random:1", "random:3", "random:4"]


@pytest.mark.parametrize("first_release", [False, True])
def test_other_questions_are_refused(inputs, workdir, tmp_path, first_release):
    if first_release:
        as_first_release(workdir)
    rows = [
        row | {"text": row["text"] + " Really?"}
        for row in rows_of(inputs["pope"]["annotations"][0])
    ]
    files = (write_lines(tmp_path / "random.json", rows),)
    before = {path: path.read_bytes() for path in workdir.glob("features/*.*")}
    with pytest.raises(RoleBreakError, match="other settings or data"):
        extract(**inputs["pope"] | {"annotations": files}, workdir=workdir)
    assert {path: path.read_bytes() for path in workdir.glob("features/*.*")} == before


def test_labels_are_joined_by_id_or_content_and_never_by_position(inputs, workdir, tmp_path):
    rows = rows_of(corrected(inputs, tmp_path)[0])
    expected = {f"random:{row['question_id']}": row["label"] == "yes" for row in rows}
    shapes = {
        "backwards_random.json": rows[::-1],
        "renumbered_random.json": [row | {"question_id": n} for n, row in enumerate(rows, 1)],
        "ids_random.json": [{"id": r["question_id"], "label": r["label"]} for r in rows[::-1]],
        "full_ids.json": [{"id": id, "label": truth} for id, truth in expected.items()],
    }
    for name, content in shapes.items():
        assert (
            truths(rb.load_features(workdir, labels=write_lines(tmp_path / name, content)))
            == expected
        )


def test_an_instances_file_answers_the_questions_that_it_covers(inputs, workdir):
    """It knows only dogs, and has one in the first image."""
    found = rb.load_features(workdir, labels=inputs["coco"]["annotations"])
    assert set(found.categories) == {"dog"}
    assert {id for id, truth in truths(found).items() if truth} == {"random:1", "popular:1"}


QUESTION = {"image": "000000000001.png", "text": "Is there a dog in the image?", "label": "no"}


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("random", [QUESTION | {"id": 1, "image": "other.png"}], "another image or prompt"),
        ("random", [QUESTION | {"id": 1, "text": "A cow?"}], "another image or prompt"),
        ("fixed", [{"id": 1, "label": "no"}], "could be any of 'random:1', 'popular:1'"),
        ("random", [{"id": 1, "label": "no"}, {"id": 1, "label": "yes"}], "another label"),
        ("random", [{"id": 999, "label": "no"}], "none of the 80 stored examples"),
        ("adversarial", [QUESTION | {"id": 1}], "none of the 80 stored examples"),
        ("random", [{"id": 1, "label": "maybe"}], "should be yes or no"),
    ],
)
def test_labels_that_do_not_fit_are_refused(stores, tmp_path, name, rows, message):
    with pytest.raises(RoleBreakError, match=message):
        rb.load_features(stores / "pope", labels=write_lines(tmp_path / f"{name}.json", rows))


def test_spans_can_be_relabelled_or_dropped_and_new_ones_are_extracted(
    inputs, stores, tmp_path, computed
):
    workdir = shutil.copytree(stores / "custom", tmp_path / "work")
    rows = rows_of(inputs["custom"]["annotations"][0])[1:]  # Without ids, every row moves up.
    rows[0]["spans"] = [span | {"hallucinated": True} for span in rows[0]["spans"][1:]]
    settings = inputs["custom"] | {"annotations": (write_lines(tmp_path / "new.jsonl", rows),)}
    by_flag = rb.load_features(workdir, labels=settings["annotations"])
    assert by_flag.image_ids[0] == "000000000002.png"
    assert by_flag.starts[:5].tolist() == [13, 33, 0, 13, 33]
    assert by_flag.labels[:5].tolist() == [1, 1, 0, 1, 0]

    rows[1]["spans"].append({"start": 29, "end": 30, "hallucinated": True})
    write_lines(tmp_path / "new.jsonl", rows)
    with pytest.raises(RoleBreakError, match="line 2: the store has no features for one of"):
        rb.load_features(workdir, labels=settings["annotations"])
    extract(**settings, workdir=workdir)
    assert computed == ["row-2"]
    extract(**settings, workdir=tmp_path / "fresh")
    assert_same(rb.load_features(workdir), rb.load_features(tmp_path / "fresh"))


def caption_settings(scenes):
    files = tuple(map(str, scenes.files.annotations["coco"]))
    inputs = {"benchmark": "coco", "annotations": files, "images": scenes.files.images}
    return inputs | {"model": scenes.folder, "max_new_tokens": 80}


def test_corrected_instances_relabel_the_stored_captions(scenes, tmp_path, computed):
    workdir = shutil.copytree(scenes.root / "coco", tmp_path / "work")
    before, settings = rb.load_features(workdir), caption_settings(scenes)
    (path,) = [path for path in settings["annotations"] if "instances" in Path(path).name]
    document = json.loads(Path(path).read_text())
    document["annotations"] = document["annotations"][::2]
    (tmp_path / "fewer.json").write_text(json.dumps(document))
    names = {row["id"]: row["name"] for row in document["categories"]}
    present = {(str(a["image_id"]), names[a["category_id"]]) for a in document["annotations"]}
    expected = [
        pair not in present for pair in zip(before.example_ids, before.categories, strict=True)
    ]
    assert sum(expected) > before.labels.sum()

    by_flag = rb.load_features(workdir, labels=tmp_path / "fewer.json")
    assert by_flag.labels.tolist() == expected
    assert {(id, name) for id, r in by_flag.responses.items() for name in r.objects} == present
    extract(**settings | {"annotations": (str(tmp_path / "fewer.json"),)}, workdir=workdir)
    assert not computed
    assert_same(rb.load_features(workdir), by_flag)


def test_a_larger_sample_captions_only_the_new_images(scenes, tmp_path, computed):
    for size in (4, 8):
        extract(**caption_settings(scenes), workdir=tmp_path, num_images=size)
    expected = list(rb.load_features(scenes.root / "coco").responses.items())[:8]
    assert computed == [id for id, _ in expected]
    assert list(rb.load_features(tmp_path).responses.items()) == expected
