"""The shipped photograph model and its probes, on the hub's real weights and real photographs."""

import json
import shutil
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import skimage.data
from PIL import ExifTags, Image

import rolebreak_jax as rb
from rolebreak_jax import builtin
from tests.models.parity import check_forced, check_generated

FOLDER = Path(builtin.__file__).parent
CAT, COFFEE, ASTRONAUT = (
    Image.fromarray(load())
    for load in (skimage.data.cat, skimage.data.coffee, skimage.data.astronaut)
)


@pytest.fixture(scope="module")
def photographer(hub):
    return rb.load_model("builtin")


def categories(detection):
    return [span.category for span in detection.spans]


def test_what_ships_is_small_and_calibrated():
    assert sum(path.stat().st_size for path in FOLDER.rglob("*") if path.is_file()) < 15e6
    for name, unit in (("builtin/captions", "mention"), ("builtin/answers", "answer")):
        probe = rb.load_probe(name)
        assert probe.info.unit == unit
        assert probe.calibration.rescales
        assert probe.info.training["extraction"]["dtype"] == "float32"


def test_a_path_of_the_same_name_wins(tmp_path, monkeypatch):
    shutil.copytree(FOLDER / "answers", tmp_path / "builtin" / "captions")
    monkeypatch.chdir(tmp_path)
    assert rb.load_probe("builtin/captions").info.unit == "answer"
    with pytest.raises(rb.RoleBreakError, match="builtin has no config"):
        rb.load_model("builtin")


def test_with_no_network_and_no_cache_the_message_points_to_the_demo(
    command, tmp_path, monkeypatch
):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    CAT.save(tmp_path / "cat.png")
    status, out, errors = command("detect", f"--image={tmp_path / 'cat.png'}")
    assert (status, out) == (1, "")
    assert "the hub cannot be reached" in errors
    assert "`rolebreak demo`" in errors


def test_it_matches_transformers_parts(photographer):
    check_forced(photographer, [COFFEE], ["Yes", "A cup of coffee on a table."])
    check_generated(photographer, [CAT, COFFEE, ASTRONAUT])


def test_a_caption_is_about_the_photograph_and_has_all_four_sources(photographer):
    for image, category in ((CAT, "cat"), (COFFEE, "cup"), (ASTRONAUT, "person")):
        detection = rb.detect(photographer, image=image)
        assert category in categories(detection)
        assert not detection.truncated
        assert np.unique(detection.trace.sources).tolist() == [0, 1, 2, 3]
    assert list(rb.stream(photographer, image=ASTRONAUT)) == detection.spans


def test_the_prompt_chooses_the_probe(photographer):
    asked = rb.detect(photographer, image=CAT, prompt="Is there a cat in the image?")
    assert (asked.unit, asked.text) == ("answer", "Yes")
    wrong = rb.detect(photographer, image=CAT, prompt="Is there a cat in the image?", response="No")
    assert wrong.spans[0].probability > asked.spans[0].probability


def test_a_phones_photograph_and_a_gray_one(photographer, tmp_path):
    turned = Image.Exif()
    turned[ExifTags.Base.Orientation] = 6
    sideways = COFFEE.resize((4032, 3024)).transpose(Image.Transpose.ROTATE_90)
    sideways.save(tmp_path / "phone.jpg", exif=turned, quality=95)
    response = "A cup of coffee on a table."
    phone, upright, unturned = (
        rb.trace(photographer, image, "Describe this image.", response).allocations
        for image in (tmp_path / "phone.jpg", COFFEE, sideways)
    )
    assert np.abs(phone - upright).mean() < np.abs(unturned - upright).mean() / 2
    CAT.convert("L").save(tmp_path / "gray.jpg")
    assert "cat" in categories(rb.detect(photographer, image=tmp_path / "gray.jpg"))


@pytest.mark.usefixtures("hub")
def test_detect_needs_nothing_but_a_photograph(command, tmp_path):
    CAT.save(tmp_path / "cat.png")
    page = tmp_path / "page.html"
    status, out, _ = command("detect", f"--image={tmp_path / 'cat.png'}", f"--html={page}")
    assert status == 0
    assert "cat" in out
    assert out.count("80 kinds of object") == page.read_text().count("80 kinds of object") == 1

    prompts = ["Describe this image.", "Is there a dog in the image?"]
    rows = [json.dumps({"image": "cat.png", "prompt": prompt}) for prompt in prompts]
    (tmp_path / "rows.jsonl").write_text("\n".join(rows))
    status, out, errors = command("detect", f"--input={tmp_path / 'rows.jsonl'}")
    assert status == 0
    assert [json.loads(line)["unit"] for line in out.splitlines()] == ["mention", "answer"]
    assert errors.count("80 kinds of object") == 1


def test_another_model_needs_a_probe(model):
    with pytest.raises(rb.RoleBreakError, match="Name one with --probe"):
        rb.detect(model("gpt2"), image="a cat.")
