"""SmolVLM on its real weights, and the probes that come with it."""

import json
import shutil

import huggingface_hub
import numpy as np
import pytest
import skimage.data
import transformers
from PIL import Image

import rolebreak_jax as rb
from rolebreak_jax import shipped
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.interop.verify import verify
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import Model, read_family
from tests.models.parity import assert_matches
from tests.models.test_conversations import transformers_ids, two_turns

CAT = Image.fromarray(skimage.data.cat())
QUESTION = "Is there a cat in the image?"


@pytest.fixture(scope="module")
def folder(hub):
    """A model's short name -> its downloaded folder."""

    def download(name):
        alias = shipped.ALIASES[name]
        try:
            huggingface_hub.model_info(alias.hub_id, revision=alias.commit, timeout=30)
        except huggingface_hub.errors.HfHubHTTPError as error:
            pytest.skip(f"the hub refuses {alias.hub_id}: {error.response.status_code}")
        return ModelFiles(name).weight_files()[0].parent

    return download


@pytest.mark.parametrize(("name", "least"), [("smolvlm", 1000), ("smolvlm-500m", 600)])
def test_both_probes_ship_tuned_and_calibrated(name, least):
    alias = shipped.ALIASES[name]
    for task, unit in (("captions", "mention"), ("answers", "answer")):
        probe = rb.load_probe(f"{name}/{task}")
        info = probe.info
        assert (info.unit, info.model["fingerprint"]) == (unit, alias.fingerprint)
        assert alias.options.items() <= info.prompt["options"].items()
        assert info.training["extraction"]["num_images"] >= least
        assert info.training["tuning"]
        assert probe.calibration.rescales
        assert probe.familiar


@pytest.mark.parametrize("name", shipped.ALIASES)
def test_a_word_probe_ships_with_its_accuracy_for_each_kind(name):
    probe = rb.load_probe(f"{name}/words")
    assert (probe.info.unit, probe.info.model["fingerprint"]) == (
        "word",
        shipped.ALIASES[name].fingerprint,
    )
    assert probe.calibration.rescales
    card = (shipped.folder_of(f"{name}/words") / "README.md").read_text()
    for claims in ("objects", "colours", "counts", "attributes", "relations"):
        assert f"| {claims} |" in card
    assert "model-labelled" in card


def test_a_workdir_does_not_hide_a_short_name_but_a_checkpoint_does(tmp_path, monkeypatch):
    (tmp_path / "smolvlm" / "captions").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    assert shipped.find_alias("smolvlm")
    assert rb.load_probe("smolvlm/captions").info.unit == "mention"
    rb.save_probe("smolvlm/captions", rb.load_probe("builtin/answers"))
    assert rb.load_probe("smolvlm/captions").info.unit == "answer"
    (tmp_path / "smolvlm" / "config.json").write_text("{}")
    assert not shipped.find_alias("smolvlm")


def test_a_mistyped_probe_lists_those_that_ship():
    with pytest.raises(rb.RoleBreakError, match="These ship: smolvlm/captions"):
        rb.load_probe("smolvlm/caption")


def test_another_hub_model_gets_the_recipe_before_any_download(command):
    status, _, errors = command("detect", "--model=someone/some-vlm", "--image=photo.jpg")
    assert status == 1
    assert "rolebreak extract --model=someone/some-vlm" in errors
    assert "rolebreak train --tune" in errors


@pytest.mark.parametrize(("name", "tiles"), [("smolvlm", 1), ("smolvlm", 3), ("smolvlm-500m", 1)])
def test_the_real_weights_match_transformers(folder, name, tiles):
    model = Model(folder(name), "float32", {"max_pixels": 512**2 if tiles == 1 else 1024**2})
    image = CAT.resize((400, 180))
    assert len(model.family.prepare(image).inputs["tiles"]) == tiles
    assert model.identity["fingerprint"] == shipped.ALIASES[name].fingerprint
    verdict = verify(model, image, "Describe this image.", None, 6)
    assert not verdict.token_difference
    assert verdict.same_greedy_tokens == verdict.tokens == 6
    assert verdict.allocation_error < 1e-4
    assert verdict.logprob_error < 1e-3


def test_a_folder_gets_the_shipped_probes_and_their_tile(folder):
    model = rb.load_model(folder("smolvlm"))
    caption = rb.detect(model, image=CAT, response="A cat sits next to a bicycle.", unit="mention")
    assert np.sum(caption.trace.sources == 1) == 64
    assert [(s.text, s.flagged) for s in caption.spans] == [("cat", False), ("bicycle", True)]
    assert model.prompt_identity["options"]["max_pixels"] is None  # The user's model is unchanged.
    right, wrong = (rb.detect(model, None, CAT, QUESTION, answer) for answer in ("Yes", "No"))
    assert (right.unit, right.spans[0].flagged, wrong.spans[0].flagged) == ("answer", False, True)
    assert rb.detect(model, None, CAT, QUESTION, "Yes, a cat.", unit="mention").calibrated

    words = rb.detect(model, image=CAT, response="A brown cat sits next to a bicycle.")
    flags = {span.text: span.flagged for span in words.spans}
    assert (words.unit, words.calibrated, words.unchecked) == ("word", True, [])
    assert (flags["brown"], flags["cat"], flags["bicycle"]) == (False, False, True)
    assert "Measured only in its short answers: colours, counts." in words.notice
    count = rb.detect(model, None, CAT, "How many cats are there?", "2.")
    assert ([span.text for span in count.spans], count.calibrated) == (["2"], False)
    stream = rb.stream(model, None, CAT, "What colour is the cat? Answer with one word.")
    assert [span.calibrated for span in stream] == [False]

    larger = Model(folder("smolvlm"), "float32", {"max_pixels": 1024**2})
    with pytest.raises(rb.RoleBreakError, match="max_pixels: 262144, not 1048576"):
        rb.detect(larger, image=CAT)


def test_the_model_or_the_probe_alone_is_enough(folder, command, tmp_path):
    folder("smolvlm")
    CAT.save(tmp_path / "cat.png")
    rest = f"--image={tmp_path / 'cat.png'}", "--prompt=Describe this image briefly.", "--json"
    results = [
        command("detect", flag, *rest) for flag in ("--model=smolvlm", "--probe=smolvlm/words")
    ]
    assert [status for status, _, _ in results] == [0, 0]
    by_model, by_probe = (json.loads(out) for _, out, _ in results)
    assert by_model == by_probe
    assert by_model["calibrated"]
    assert "cat" in [span["category"] for span in by_model["spans"]]


def test_a_checkpoint_that_turns_resizing_off_gets_transformers_tiles(folder, tmp_path):
    for file in folder("smolvlm").glob("*.json"):
        shutil.copyfile(file, tmp_path / file.name)
    settings = tmp_path / "preprocessor_config.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"do_resize": False}))
    family = read_family(ModelFiles(tmp_path), {})
    # These are the counts that transformers' AutoProcessor gives.
    assert [len(family.prepare(CAT.resize(s)).cells) for s in ((320, 213), (640, 480))] == [64, 320]


def test_two_turns_with_two_images_match_transformers(folder):
    model, images = rb.load_model(folder("smolvlm"), max_pixels=512**2), [CAT, CAT.rotate(90)]
    ours = rb.generate(model, messages=(messages := two_turns(*images)), max_new_tokens=5)
    assert ours.token_ids[ours.sources != 3].tolist() == transformers_ids(
        model.family, messages, images
    )
    assert_matches(Reference(model.family), images, "", ours)


def test_watching_transformers_gives_detects_verdicts(folder):
    processor = transformers.AutoProcessor.from_pretrained(folder("smolvlm"))
    network = transformers.AutoModelForImageTextToText.from_pretrained(
        folder("smolvlm"), dtype="float32"
    )
    parts = [{"type": "image"}, {"type": "text", "text": "Describe this image briefly."}]
    text = processor.apply_chat_template(
        [{"role": "user", "content": parts}], add_generation_prompt=True
    )
    with rb.watch(network, processor) as watching:
        with pytest.raises(rb.RoleBreakError, match=r"size=\{'longest_edge': 512\}"):
            network.generate(**processor(text=text, images=[CAT], return_tensors="pt"))
        inputs = processor(text=text, images=[CAT], size={"longest_edge": 512}, return_tensors="pt")
        network.generate(**inputs, max_new_tokens=12)
    (found,) = watching.detections
    expected = rb.detect(
        rb.load_model(folder("smolvlm")), None, CAT, parts[1]["text"], max_new_tokens=12
    )
    assert (found.text, found.calibrated, found.truncated) == (
        expected.text,
        True,
        expected.truncated,
    )
    assert found.spans
    np.testing.assert_allclose(
        *([s.probability for s in d.spans] for d in (found, expected)), atol=0.005
    )
