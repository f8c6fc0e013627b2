"""Qwen2.5-VL, LLaVA-NeXT, InternVL, Gemma 3 and SmolVLM, on small random checkpoints."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
import safetensors.numpy
from PIL import Image

import rolebreak_jax as rb
from rolebreak_jax.configs import paper
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.interop.verify import verify
from rolebreak_jax.method import Probe
from rolebreak_jax.method.role import Role
from rolebreak_jax.models.families import family as family_module
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn import decoder_config
from rolebreak_jax.models.testing.configs import GEMMA_WINDOW, TILE_TOWER
from rolebreak_jax.traces import WIDE_CHANNELS, token_range
from tests.models.checkpoints import picture, write_checkpoint
from tests.models.other_families import OTHER_FAMILIES
from tests.models.parity import (
    RESPONSES,
    assert_matches,
    check_forced,
    check_generated,
    evidence_for,
)

ANSWERS = RESPONSES[1:3]


def check_one(model, image, question="Describe.", response="A cat."):
    trace = rb.trace(model, image, question, response)
    assert_matches(Reference(model.family), image, question, trace)
    return trace


@pytest.mark.parametrize("name", OTHER_FAMILIES)
def test_parity_on_wide_tall_and_tiny_images(model, name):
    check_forced(model(name), evidence_for(name), ANSWERS)
    check_generated(model(name), evidence_for(name))


@pytest.mark.parametrize("name", ["qwen2_5_vl", "llava_next", "internvl", "gemma3", "idefics3"])
def test_verify_live_detection_and_the_baselines_channels(model, name):
    port = model(name)
    shape = port.identity["layers"], port.identity["heads"], 3
    role = Role(np.zeros(shape, np.float32), np.ones(shape, np.float32))
    weights = np.random.default_rng(0).normal(0, 0.02, shape).astype(np.float32)
    probe = Probe(role=role, weights=weights, bias=np.float32(0))
    # A random model may write no word at all, and so no sentence to score. Greedily, Gemma's tied
    # embeddings only repeat the line break that ends its prompt.
    image = picture(0, 130, 60)
    for seed in range(20):
        options = {"max_new_tokens": 9, "temperature": 3.0, "seed": seed}
        live = rb.stream(port, probe, image, "Describe.", unit="sentence", **options)
        if spans := list(live):
            break
        assert not any(map(str.isalpha, live.text))
    assert verify(port, image, "Describe.", max_new_tokens=9).passed
    assert spans and live.text == rb.generate(port, image, "Describe.", **options).text
    trace = live.result().trace
    for span in spans:
        shares = trace.allocations[token_range(trace.offsets, span.start, span.end)[-1]]
        np.testing.assert_allclose(span.probability, rb.predict(probe, shares[None]), atol=1e-5)

    asked = make_turn(port, image, "Describe.")
    turn = turns.with_response(port.family, asked, "A cat.")
    ((_, trace),) = teacher_force(port, pack(port.family, [turn]), WIDE_CHANNELS)
    maps = Reference(port.family).forward(image, "Describe.", trace.token_ids).attentions
    last = np.stack([layer[0, :, -1] for layer in maps])
    in_cell = turn.tokens().cells[:, None] == np.arange(port.family.cell_count)
    np.testing.assert_allclose(trace._readings["image_attention"][-1], last @ in_cell, atol=5e-4)


def in_order(evidence):
    return np.arange(len(evidence.cells))


# Each fault gives the image's tokens the wrong outputs of the encoder.
MISPLACED = {
    "qwen2_5_vl": in_order,  # The windows' order is not undone.
    "llava_next": lambda evidence: np.where(
        evidence.embedding_ids, evidence.embedding_ids, 1
    ),  # No row ends.
    "internvl": lambda evidence: np.roll(in_order(evidence), 9),  # The overview comes first.
    "idefics3": lambda evidence: in_order(evidence).reshape(-1, 3, 3).swapaxes(1, 2).ravel(),
}


@pytest.mark.parametrize("name", MISPLACED)
def test_misplaced_image_tokens_are_caught(model, monkeypatch, name):
    prepare = model(name).family.prepare

    def broken(image):
        return dataclasses.replace(
            evidence := prepare(image), embedding_ids=MISPLACED[name](evidence)
        )

    monkeypatch.setattr(model(name).family, "prepare", broken)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        check_forced(model(name), evidence_for(name), ANSWERS)


@pytest.mark.parametrize("fault", ["causal image", "window too long by one"])
def test_a_wrong_gemma_mask_is_caught(checkpoint, monkeypatch, fault):
    def broken(*arguments, **options):
        config = decoder_config.read_decoder_config(*arguments, **options)
        if fault == "causal image":
            return dataclasses.replace(config, two_way_image=False)
        window = dataclasses.replace(config.window, size=GEMMA_WINDOW + 1)
        return dataclasses.replace(config, window=window)

    monkeypatch.setattr(family_module, "read_decoder_config", broken)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        check_one(rb.load_model(checkpoint("gemma3")), picture(0))


def test_a_prompt_longer_than_gemmas_real_window(tmp_path, monkeypatch):
    monkeypatch.setattr(decoder_config, "_LARGE_WIDTH", 0)  # The last layer apart, as at full size.
    text = {"sliding_window": 1024, "max_position_embeddings": 2048}
    model = rb.load_model(write_checkpoint(tmp_path, "gemma3", text=text))
    trace = check_one(model, picture(0), "Is there a dog in the image? " * 130 + "Yes?")
    assert np.sum(trace.sources == 2) > 1024
    # Only the third layer has no window, and so can still see the image.
    assert (trace.allocations[..., 1] > 0).all((0, 2)).tolist() == [False, False, True, False]


LARGE_INTERNVIT = TILE_TOWER | {
    "norm_type": "rms_norm",
    "use_qk_norm": True,
    "attention_bias": False,
}


@pytest.mark.parametrize(
    ("name", "changes", "options"),
    [
        ("internvl", {"vision_config": LARGE_INTERNVIT}, {"system_prompt": "Be brief."}),
        ("llava_next_mistral", {"text": {"sliding_window": 30}}, {"max_pixels": 1}),
        ("qwen2", {}, {}),
        ("qwen3_5_text", {}, {}),
    ],
)
def test_other_sizes_and_text_models(tmp_path, name, changes, options):
    model = rb.load_model(write_checkpoint(tmp_path, name, **changes), **options)
    check_one(model, "a dog, a bus." if model.family.reads_text else picture(0, 200, 190))


@pytest.mark.parametrize("name", ["llava_next", "internvl", "idefics3"])
@pytest.mark.parametrize("size", [(330, 150), (70, 200), (200, 200)])
def test_each_token_is_pooled_into_the_cell_that_it_shows(model, name, size):
    """In this image, red grows evenly from top to bottom, and green from left to right."""
    rows, columns = np.meshgrid(*(np.linspace(0, 255, n) for n in size[::-1]), indexing="ij")
    image = Image.fromarray(np.stack([rows, columns, rows], -1).astype(np.uint8))
    evidence, side = model(name).family.prepare(image), 6 if name == "llava_next" else 3
    tiles = evidence.inputs["tiles"][:, :2]
    colours = tiles.reshape(len(tiles), 2, side, -1, side, tiles.shape[-1] // side).mean((3, 5))
    colours, cells = np.moveaxis(colours, 1, -1).reshape(-1, 2), evidence.cells
    if name == "llava_next":
        assert np.array_equal(cells == -1, evidence.embedding_ids == 0)
        colours, cells = colours[evidence.embedding_ids[cells >= 0] - 1], cells[cells >= 0]
    error = np.abs(colours * 12 / 255 - 0.5 - np.stack(np.divmod(cells, 12), 1))
    # LLaVA-NeXT's outer tokens are partly padding, which darkens them.
    assert np.quantile(error, 0.75 if name == "llava_next" else 1) < 1


def test_every_other_model_has_a_config_for_every_benchmark():
    configs = [paper.get_config(name) for name in paper.grid(paper.OTHER_MODELS)]
    assert len({(config.model, config.benchmark) for config in configs}) == 6 * 4
    assert paper.get_config("gemma3_amber").model == "google/gemma-3-4b-it"


def rename_tensors(folder, rename):
    tensors = {}
    for path in folder.glob("model*.safetensors*"):
        tensors |= safetensors.numpy.load_file(path) if path.suffix == ".safetensors" else {}
        path.unlink()
    renamed = {rename(name): tensor for name, tensor in tensors.items() if rename(name)}
    safetensors.numpy.save_file(renamed, folder / "model.safetensors")


@pytest.mark.parametrize(
    ("decoder", "tower"),
    [
        ("model.language_model.language_model.language_model.", "model.language_model.visual."),
        ("language_model.model.", "visual."),
        ("model.", "visual."),
        ("_orig_mod.model.language_model.", "module.model.visual."),
    ],
)
def test_the_prefixes_that_trainers_give_qwen3_5(model, checkpoint, tmp_path, decoder, tower):
    folder = shutil.copytree(checkpoint("qwen3_5"), tmp_path / "copy")
    rename_tensors(
        folder,
        lambda n: n.replace("model.language_model.", decoder).replace("model.visual.", tower),
    )
    expected = model("qwen3_5").identity["fingerprint"]
    assert Model(folder, "float32", {}).identity["fingerprint"] == expected


def test_a_text_only_save_that_keeps_qwen3_5s_whole_config(checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint("qwen3_5"), tmp_path / "copy")
    rename_tensors(folder, lambda name: "visual" not in name and name)
    config = json.loads((folder / "config.json").read_text())
    config["architectures"] = ["Qwen3_5ForCausalLM"]
    (folder / "config.json").write_text(json.dumps(config))
    check_one(rb.load_model(folder), "a dog, a bus.")


@pytest.mark.parametrize(
    ("name", "file", "fields", "message"),
    [
        ("gemma3", "preprocessor_config.json", {"do_pan_and_scan": True}, "do_pan_and_scan"),
        ("internvl", "config.json", {"model_type": "internvl_chat"}, "InternVL3-8B-hf"),
        ("internvl", "config.json", {"downsample_ratio": 0.25}, "downsample_ratio=0.25"),
    ],
)
def test_what_is_not_implemented_is_refused(checkpoint, tmp_path, name, file, fields, message):
    path = shutil.copytree(checkpoint(name), tmp_path / "copy") / file
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))
    with pytest.raises(RoleBreakError, match=message):
        Model(path.parent, "float32", {})
