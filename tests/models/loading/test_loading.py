import fnmatch
import json
import re
import shutil

import huggingface_hub
import numpy as np
import pytest
import safetensors.numpy
import torch
import transformers

import rolebreak_jax as rb
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop.verify import verify
from rolebreak_jax.models.model import Model
from tests.models.checkpoints import picture, write_checkpoint

PROJECTION = "language_model.model.layers.1.self_attn.q_proj.weight"


@pytest.fixture
def folder(checkpoint, tmp_path):
    return shutil.copytree(checkpoint("llava"), tmp_path / "copy")


def rewrite_tensors(folder, change):
    """Replaces the shards by one file of `change(tensors)`, given under the hub's names."""
    tensors = {}
    for path in folder.glob("model*.safetensors*"):
        tensors |= safetensors.numpy.load_file(path) if path.suffix == ".safetensors" else {}
        path.unlink()
    old = {
        re.sub(r"^vision_tower\.(?!vision_model)", "vision_tower.vision_model.", k): v
        for k, v in tensors.items()
    }
    safetensors.numpy.save_file(change(old), folder / "model.safetensors")


def rewrite_config(folder, section=None, **fields):
    config = json.loads((folder / "config.json").read_text())
    (config[section] if section else config).update(fields)
    (folder / "config.json").write_text(json.dumps(config))


def new_name(name, keep_vision_model):
    name = name.replace("language_model.lm_head", "lm_head").replace("model.model.", "model.")
    name = name if keep_vision_model else name.replace("vision_model.", "")
    return name if name.startswith("lm_head") else f"model.{name}"


@pytest.mark.parametrize(
    "rename",
    [str, lambda k: new_name(k, True), lambda k: new_name(k, False)],
    ids=["4.36", "4.52", "5"],
)
def test_names_shards_and_place_change_neither_results_nor_identity(checkpoint, folder, rename):
    assert len(list(folder.glob("*.safetensors"))) > 1
    rewrite_tensors(folder, lambda tensors: {rename(k): v for k, v in tensors.items()})
    # The shared model may have its system text cached, which rounds differently.
    moved, original = rb.load_model(folder), rb.load_model(checkpoint("llava"))
    assert moved.identity | {"name": ""} == original.identity | {"name": ""}
    ours, theirs = (rb.trace(m, picture(0), "A dog?", "Yes").allocations for m in (moved, original))
    np.testing.assert_array_equal(ours, theirs)


def test_other_weights_of_the_same_shape_have_another_identity(model, folder):
    rewrite_tensors(folder, lambda tensors: tensors | {PROJECTION: tensors[PROJECTION] + 1e-3})
    assert rb.load_model(folder).identity["fingerprint"] != model("llava").identity["fingerprint"]


@pytest.mark.parametrize("stored", [torch.float16, torch.bfloat16])
def test_half_precision_files(checkpoint, tmp_path, stored):
    folder = shutil.copytree(
        checkpoint("llama"), tmp_path / "copy", ignore=shutil.ignore_patterns("model*")
    )
    network = transformers.AutoModelForCausalLM.from_pretrained(checkpoint("llama"), dtype=stored)
    network.save_pretrained(folder)
    loaded = rb.load_model(folder).network.decoder.lm_head.weight.get_value()
    np.testing.assert_array_equal(loaded, network.lm_head.weight.detach().float().numpy())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: {k: v for k, v in t.items() if k != PROJECTION},
            f"missing tensors: {PROJECTION}",
        ),
        (lambda t: t | {"lora.a": t[PROJECTION]}, "unexpected tensors: lora.a"),
        (
            lambda t: t | {PROJECTION: t[PROJECTION][1:]},
            rf"{PROJECTION} is \[63, 48\], not \[64, 48\]",
        ),
        (lambda t: t | {new_name(PROJECTION, True): t[PROJECTION]}, f"{PROJECTION} twice"),
        (lambda t: t | {PROJECTION: t[PROJECTION] * np.nan}, f"{PROJECTION} has NaN"),
        (lambda t: t | {PROJECTION: t[PROJECTION].astype(np.int8)}, f"{PROJECTION} .* has type I8"),
    ],
    ids=["missing", "unexpected", "misshapen", "twice", "nan", "quantised"],
)
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_bad_tensor_is_named(folder, change, message, dtype):
    rewrite_tensors(folder, change)
    with pytest.raises(RoleBreakError, match=message):
        rb.load_model(folder, dtype)


def test_a_head_of_its_own_is_not_passed_over(folder):
    rewrite_config(folder, tie_word_embeddings=True)
    with pytest.raises(RoleBreakError, match=r"ties the embeddings, but .*lm_head\.weight differs"):
        rb.load_model(folder)
    table = "language_model.model.embed_tokens.weight"
    rewrite_tensors(folder, lambda t: t | {"language_model.lm_head.weight": t[table].copy()})
    assert rb.load_model(folder).network.decoder.lm_head is None


def test_small_files_saved_on_windows(model, folder):
    for name in ("config.json", "preprocessor_config.json", "chat_template.jinja"):
        text = (folder / name).read_text()
        (folder / name).write_text(text, "utf-8-sig", newline="\r\n")
    assert Model(folder, "float32", {}).prompt_identity == model("llava").prompt_identity


def test_a_truncated_or_missing_shard_is_named(folder):
    shard = sorted(folder.glob("*.safetensors"))[1]
    shard.write_bytes(shard.read_bytes()[:-100])
    with pytest.raises(RoleBreakError, match=f"{shard.name} is cut short"):
        rb.load_model(folder)
    shard.unlink()
    with pytest.raises(RoleBreakError, match=f"{shard.name} is missing"):
        rb.load_model(folder)


YARN = {"rope_type": "yarn", "rope_theta": 1e4, "factor": 2.0}


@pytest.mark.parametrize(
    ("section", "fields", "message"),
    [
        (None, {"quantization_config": {"quant_method": "awq"}}, "quantised. Use the checkpoint"),
        (None, {"model_type": "qwen3_vl_moe"}, "mixture of experts.*Qwen3-VL-8B"),
        (None, {"mm_vision_tower": "clip"}, "original LLaVA format.*llava-hf"),
        (None, {"model_type": "paligemma"}, "model_type 'paligemma'. Use .*llava, qwen3_vl"),
        (None, {"model_type": "blip-2"}, "rolebreak convert"),
        (None, {"vision_feature_layer": [-2, -1]}, r"vision_feature_layer=\[-2, -1\]"),
        ("text_config", {"model_type": "phi3"}, "model_type='phi3'"),
        ("text_config", {"hidden_act": "relu"}, "hidden_act='relu'"),
        ("text_config", {"rope_parameters": YARN}, "rope_type='yarn'"),
        ("text_config", {"hidden_size": "wide"}, "config.json is not valid.*hidden_size"),
        ("vision_config", {"model_type": "siglip_vision_model"}, "siglip_vision_model"),
    ],
)
def test_what_is_not_implemented_is_refused_before_any_weight_is_read(
    folder, section, fields, message
):
    for path in folder.glob("*.safetensors"):
        path.unlink()
    rewrite_config(folder, section, **fields)
    with pytest.raises(RoleBreakError, match=message):
        rb.load_model(folder)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("config.json", "no config.json"),
        ("tokenizer*", "tokenizer"),
        ("preprocessor*", "preprocessor_config"),
    ],
)
def test_a_missing_small_file_is_named(folder, pattern, message):
    for path in folder.glob(pattern):
        path.unlink()
    with pytest.raises(RoleBreakError, match=message):
        rb.load_model(folder)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dtype": "float64"}, "not 'float64'"),
        ({"preprocessing": "stretch"}, "not 'stretch'"),
        ({"max_pixels": 10000}, "max_pixels does not apply to the llava family"),
    ],
)
def test_bad_options(checkpoint, options, message):
    with pytest.raises(RoleBreakError, match=message):
        rb.load_model(checkpoint("llava"), **options)


def test_a_hub_id_is_read_from_the_hubs_cache(model, checkpoint, tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--someone--small-llava", "a" * 40
    shutil.copytree(checkpoint("llava"), repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    identity = rb.load_model("someone/small-llava").identity
    assert identity == model("llava").identity | {"name": "someone/small-llava"}
    with pytest.raises(
        RoleBreakError, match="someone/else is not a folder and is not in the hub's cache"
    ):
        rb.load_model("someone/else")


def test_only_the_indexed_weights_are_downloaded_and_only_for_a_usable_config(folder, monkeypatch):
    asked = []

    def download(name, *, revision, allow_patterns):
        asked.append((revision, allow_patterns))
        return str(folder)

    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    Model("someone/small-llava", "float32", {})
    assert asked[1] == (folder.name, sorted(path.name for path in folder.glob("*.safetensors")))
    asked.clear()
    rewrite_config(folder, quantization_config={"bits": 4})
    with pytest.raises(RoleBreakError, match="quantised"):
        Model("someone/small-llava", "float32", {})
    assert len(asked) == 1
    for weights in ("model.safetensors", "model-00001-of-00002.safetensors", "pytorch_model.bin"):
        assert not any(fnmatch.fnmatch(weights, pattern) for pattern in asked[0][1])


def test_the_context_length_is_enforced(tmp_path):
    model = rb.load_model(write_checkpoint(tmp_path, "llama", max_position_embeddings=64))
    with pytest.raises(RoleBreakError, match=r"prompt takes \d+ tokens.*context length is 64"):
        rb.trace(model, "a dog", "Is there a dog? " * 20, "Yes")
    with pytest.raises(RoleBreakError, match=r"and the response \d+.*context length is 64"):
        rb.trace(model, "a dog", "A dog?", "Yes, there is. " * 20)
    assert len(rb.generate(model, "a dog", "A dog?", 10**12).token_ids) == 64


def test_a_question_too_long_for_the_qformer(model):
    with pytest.raises(RoleBreakError, match="Q-Former, whose context length is 512"):
        rb.trace(model("instructblip"), picture(0), "dog " * 200, "Yes")


def test_an_internvl_that_was_saved_tied_needs_no_output_layer(checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint("internvl"), tmp_path / "tied")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"tie_word_embeddings": True}))
    assert rb.load_model(folder).network.decoder.lm_head is not None
    kept = {}
    for shard in list(folder.glob("*.safetensors")):
        kept |= {k: v for k, v in safetensors.numpy.load_file(shard).items() if "lm_head" not in k}
        shard.unlink()
    (folder / "model.safetensors.index.json").unlink()
    safetensors.numpy.save_file(kept, folder / "model.safetensors")
    assert verify(rb.load_model(folder), picture(0, 70, 64), "Hi.", "A dog.").passed
