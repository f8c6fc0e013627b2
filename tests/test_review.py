"""The review page in a real browser: marks survive a reload, and their export trains a probe."""

import base64
import json
import shutil
from pathlib import Path

import pytest

import rolebreak_jax as rb
from tests.data.samples import write
from tests.detection.test_page import MARKUP
from tests.extraction.samples import extract


@pytest.fixture
def open_page(browser):
    context, errors, requests = browser.new_context(viewport={"width": 360, "height": 700}), [], []

    def opened(path):
        page = context.new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(Path(path).as_uri())
        return page

    yield opened
    context.close()
    assert not errors
    assert all(url.startswith(("file:", "data:", "blob:")) for url in requests)


def export(page, path, button="#labels"):
    with page.expect_download() as download:
        page.click(button)
    download.value.save_as(path)
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def run(command, *arguments):
    status, out, errors = command(*arguments)
    assert status == 0, errors
    return out


def labels_of(workdir, **options):
    rows = rb.load_features(workdir, **options)
    keys = zip(rows.example_ids.tolist(), rows.starts.tolist(), strict=True)
    return dict(zip(keys, map(bool, rows.labels), strict=True))


def test_a_batch_is_marked_reloaded_exported_and_learnt_from(scenes, command, open_page, tmp_path):
    names = sorted(path.name for path in Path(scenes.files.images).iterdir())[:30]
    text = f"\U0001f600 A dog and a kite. {MARKUP}"
    rows = [
        {"id": MARKUP, "image": names[0], "response": text},
        {"id": "lost", "image": "none.png"},
    ]
    rows += [{"id": str(n // 2), "image": name} for n, name in enumerate(names[1:])]
    model, images = f"--model={scenes.folder}", f"--images={scenes.files.images}"
    status, out, _ = command(
        *("detect", model, images, f"--probe={scenes.root}/coco/probe", "--max_new_tokens=80"),
        *(f"--input={write(tmp_path / 'rows.jsonl', rows)}", f"--html={tmp_path}/page.html"),
    )
    assert status == 1  # One row has failed, and the page is written all the same.
    lines, page = list(map(json.loads, out.splitlines())), open_page(tmp_path / "page.html")

    def doubt(line):
        return round(max((span["probability"] for span in line.get("spans", ())), default=0), 4)

    ranked = [line.get("text", "") for line in sorted(lines, key=doubt, reverse=True)]
    assert page.locator(".response").all_text_contents() == ranked[:20]
    flagged = [sum(span["flagged"] for span in line.get("spans", ())) for line in lines]
    assert f"Flagged: {sum(flagged)} of" in page.text_content("#totals")
    page.select_option("#filter", "flagged")
    assert page.locator("article").count() == sum(map(bool, flagged))
    page.select_option("#filter", "unscored")
    assert "none.png is missing" in page.text_content("#cards")
    page.select_option("#filter", "all")
    page.select_option("#order", "input")
    assert page.text_content(".response") == text
    assert page.text_content("article .note").startswith(MARKUP)
    assert page.locator("#cards b, #cards script, img:not([alt])").count() == 0
    assert page.evaluate("document.querySelector('img').decode().then(() => true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    # The dog is clicked once and the kite twice. Every other response gets its marks by keyboard.
    for word in ("dog", "kite", "kite"):
        page.locator(".unit", has_text=word).first.click()
    for _ in names[1:]:
        for key in ("j", "w", "ArrowRight", "r", "u", "a"):
            page.keyboard.press(key)
    totals = page.text_content("#totals")
    page.reload()
    assert (page.text_content("#totals"), page.text_content("#page")) == (totals, "Page 2 of 2")
    exported = export(page, labels := tmp_path / "labels.jsonl")
    assert [(s["text"], s["hallucinated"]) for s in exported[0]["spans"]] == [
        ("dog", True),
        ("kite", False),
    ]
    marked = {(r["id"], s["start"]): s["hallucinated"] for r in exported for s in r["spans"]}
    assert f"Your marks: {sum(marked.values())} wrong" in totals
    assert len(exported) == sum(bool(line.get("spans")) for line in lines)

    workdir = tmp_path / "reviewed"
    run(
        command,
        "extract",
        model,
        images,
        "--benchmark=custom",
        f"--annotations={labels}",
        f"--workdir={workdir}",
    )
    assert labels_of(workdir) == marked
    run(command, "train", f"--workdir={workdir}")
    before = rb.load_probe(workdir / "probe")

    page.click("#previous")
    page.locator(".unit", has_text="dog").first.click()
    export(page, labels)
    assert labels_of(workdir, labels=labels) == marked | {(MARKUP, text.index("dog")): False}
    run(command, "train", f"--workdir={workdir}", f"--labels={labels}")
    after = rb.load_probe(workdir / "probe")
    assert after.info.training["extraction"]["labels"]["changed"] == 1
    assert after.info.training["features"] != before.info.training["features"]


def test_answers_about_images_inside_a_file_become_questions(scenes, command, open_page, tmp_path):
    files = sorted(Path(scenes.files.images).iterdir())[:2]
    rows = [
        {"image": base64.b64encode(file.read_bytes()).decode(), "response": answer}
        | {"prompt": "Is there a dog in the image?"}
        for file, answer in zip(files, ("**yes**", "No."), strict=True)
    ]
    model, inputs = f"--model={scenes.folder}", f"--input={write(tmp_path / 'rows.jsonl', rows)}"
    run(
        command,
        "detect",
        model,
        f"--probe={scenes.root}/pope/probe",
        inputs,
        f"--html={tmp_path}/page.html",
    )
    page = open_page(tmp_path / "page.html")
    for word in page.locator(".unit").all():
        word.click()
    labels = tmp_path / "labels.jsonl"
    assert [row["label"] for row in export(page, labels)] == ["no", "yes"]
    run(
        command,
        "extract",
        model,
        "--benchmark=custom",
        f"--annotations={labels}",
        f"--workdir={tmp_path}/w",
    )
    stored = rb.load_features(tmp_path / "w")
    assert stored.texts[stored.labels == 1].tolist() == ["Yes", "No"]


@pytest.mark.parametrize("benchmark", ["coco", "pope", "unlabelled"])
def test_a_workdirs_labels_are_shown_and_mended(scenes, command, open_page, tmp_path, benchmark):
    workdir, images = tmp_path / "run", scenes.files.images
    if benchmark == "unlabelled":
        extract(model=scenes.folder, benchmark=benchmark, images=images, limit=12, workdir=workdir)
    elif benchmark == "coco":  # With so few words, some captions name nothing.
        (synonyms := tmp_path / "synonyms.txt").write_text(
            "dog\ncat\nkite\nperson\ncar\nbus\nbird\n"
        )
        files = {"annotations": tuple(scenes.files.annotations["coco"]), "synonyms": str(synonyms)}
        settings = {"model": scenes.folder, "max_new_tokens": 80, "workdir": workdir}
        extract(benchmark=benchmark, images=images, **files, **settings)
        assert len(set((rows := rb.load_features(workdir)).example_ids)) < len(rows.responses)
    else:
        shutil.copytree(scenes.root / benchmark, workdir)
    run(command, "review", f"--workdir={workdir}", f"--images={images}")
    page, labels, stored = (
        open_page(workdir / "review.html"),
        tmp_path / "labels.jsonl",
        rb.load_features(workdir),
    )
    export(page, labels)
    unchanged = rb.load_features(workdir, labels=labels)
    assert (unchanged.ids.tolist(), unchanged.labels.tolist()) == (
        stored.ids.tolist(),
        stored.labels.tolist(),
    )
    assert unchanged.manifest.settings["labels"]["changed"] == 0
    assert unchanged.responses.keys() == stored.responses.keys()
    (fewer := tmp_path / "fewer.jsonl").write_text(labels.read_text().partition("\n")[2])
    assert len(rb.load_features(workdir, labels=fewer)) < len(stored)

    page.select_option("#filter", "wrong")
    page.locator("[data-state=wrong]").first.click()
    word = page.locator(".marked").first
    assert word.get_attribute("title").endswith("marked right")
    # POPE asks some questions in several subsets, and one mark mends them all.
    rows = [row for row in export(page, labels) if row["rolebreak_marked"]]
    assert len({(row["image"], row["prompt"]) for row in rows}) == 1
    mended = rb.load_features(workdir, labels=labels)
    changed = mended.labels != stored.labels
    assert set(mended.example_ids[changed]) == {row["id"] for row in rows}
    if benchmark == "pope":  # Its two answers change places.
        assert set(mended.labels[changed & (mended.texts == word.text_content())]) == {0}
    else:
        assert mended.texts[changed].tolist() == page.locator(".marked").all_text_contents()
        assert not mended.labels[changed].any()
    assert ("model_labelled" in mended.manifest.settings) == (benchmark == "unlabelled")
    run(command, "train", f"--workdir={workdir}", f"--labels={labels}")
    recorded = rb.load_probe(workdir / "probe").info.training["extraction"]["labels"]
    assert recorded["changed"] == len(rows)


def test_a_wrong_folder_of_images_is_refused(scenes, command, tmp_path):
    status, _, errors = command("review", f"--workdir={scenes.root}/coco", f"--images={tmp_path}")
    assert (status, "is missing" in errors) == (1, True)
