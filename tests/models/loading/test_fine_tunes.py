"""LoRA adapters against PEFT, and the advice for weights in .bin files."""

import json
import shlex
import shutil
import sys

import jax
import numpy as np
import peft
import pytest
import safetensors.torch
import torch
import transformers

import rolebreak_jax as rb
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.interop.verify import verify
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.testing.vocabularies import CHAT_TEMPLATE
from tests.models.checkpoints import picture, write_checkpoint
from tests.models.parity import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")
TEXT_MODELS = ("llama", "gpt2")


def opened(folder, **options):
    return Model(folder, "float32", {}, **options)


def load_in_torch(base):
    is_text = json.loads((base / "config.json").read_text())["model_type"] in TEXT_MODELS
    kind = "AutoModelForCausalLM" if is_text else "AutoModelForImageTextToText"
    return getattr(transformers, kind).from_pretrained(base)


def write_adapter(folder, base, vocabulary=None, **settings):
    """Saves a PEFT adapter in which every trained value is random, and returns PEFT's model."""
    network = load_in_torch(base)
    torch.manual_seed(0)
    if vocabulary:
        network.resize_token_embeddings(vocabulary, mean_resizing=False)
    settings = {"r": 3, "lora_alpha": 5, "target_modules": "all-linear"} | settings
    tuned = peft.get_peft_model(network, peft.LoraConfig(**settings))
    for param in tuned.parameters():
        if param.requires_grad:
            param.data = param.data + 0.1 * torch.randn(param.shape)
    tuned.save_pretrained(folder, save_embedding_layers=bool(vocabulary))
    return tuned


def merged_by_peft(folder, base, tuned):
    shutil.copytree(base, folder, ignore=shutil.ignore_patterns("model*"))
    tuned.merge_and_unload().save_pretrained(folder)
    return opened(folder)


def assert_same_weights(ours, theirs):
    pairs = zip(*(jax.tree.leaves(model.network) for model in (ours, theirs)), strict=True)
    for mine, other in pairs:
        np.testing.assert_allclose(mine, other, atol=2e-6)


def edit(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


@pytest.fixture(scope="module")
def saved(checkpoint, tmp_path_factory):
    write_adapter(folder := tmp_path_factory.mktemp("adapter"), checkpoint("llama"))
    return folder


@pytest.fixture
def adapter(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "adapter")


def test_allocations_equal_those_of_pefts_merged_model(model, checkpoint, tmp_path):
    tuned = write_adapter(tmp_path / "adapter", checkpoint("llava"))
    reference = Reference(merged_by_peft(tmp_path / "merged", checkpoint("llava"), tuned).family)
    ours, turn = rb.load_model(tmp_path / "adapter"), (picture(0), "Describe.", "A cat.")
    assert_matches(reference, *turn[:2], rb.trace(ours, *turn))
    assert verify(ours, *turn).passed
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_matches(reference, *turn[:2], rb.trace(model("llava"), *turn))


FAMILIES = "qwen3_vl qwen3_5 instructblip minigpt4 qwen2_5_vl llava_next internvl gemma3 idefics3"
SETTINGS = {
    "rslora": {"use_rslora": True},
    "dora": {"use_dora": True},
    "patterns": {"rank_pattern": {"v_proj": 2}, "alpha_pattern": {r"layers\.1\..*": 11}},
    "whole-modules": {"target_modules": ["q_proj"], "modules_to_save": ["lm_head", "norm"]},
    "embeddings": {"target_modules": ["embed_tokens", "lm_head"]},
    "new-tokens": {"vocabulary": 420, "trainable_token_indices": [7, 419]},
}


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        *(pytest.param(family, {}, id=family) for family in FAMILIES.split()),
        *(pytest.param("llama", settings, id=name) for name, settings in SETTINGS.items()),
        pytest.param("gpt2", {"lora_bias": True}, id="gpt2-lora-bias"),
        pytest.param("llava", {"target_modules": ["patch_embedding"], "bias": "all"}, id="conv"),
    ],
)
def test_weights_equal_those_that_peft_merges(checkpoint, tmp_path, family, settings):
    tuned = write_adapter(tmp_path / "adapter", checkpoint(family), **settings)
    merged = merged_by_peft(tmp_path / "merged", checkpoint(family), tuned)
    assert_same_weights(opened(tmp_path / "adapter"), merged)


def test_a_tied_layer_that_was_trained_alone_changes_alone(tmp_path):
    base = write_checkpoint(tmp_path / "base", "llama", tie_word_embeddings=True)
    tuned = write_adapter(tmp_path / "adapter", base, modules_to_save=["lm_head"])
    decoder = opened(tmp_path / "adapter").network.decoder
    with torch.no_grad():
        head = tuned.get_output_embeddings()(torch.eye(48)).T
        table = tuned.get_input_embeddings().weight.detach()
    assert not torch.allclose(head, table)
    np.testing.assert_array_equal(decoder.lm_head.weight.get_value(), head)
    np.testing.assert_array_equal(decoder.embed_tokens.weight.get_value(), table)


def test_the_fingerprint_tells_an_adapter_from_its_base_and_from_another_scale(model, adapter):
    fingerprints = {m.identity["fingerprint"] for m in (model("llama"), opened(adapter))}
    edit(adapter / "adapter_config.json", lora_alpha=6)
    assert len({*fingerprints, opened(adapter).identity["fingerprint"]}) == 3


def test_an_adapter_in_its_bases_folder_is_not_ignored(checkpoint, saved, adapter):
    shutil.copytree(checkpoint("llama"), adapter, dirs_exist_ok=True)
    edit(adapter / "adapter_config.json", base_model_name_or_path="/gone")
    assert_same_weights(opened(adapter), opened(saved))


def test_an_adapter_brings_its_own_template(adapter):
    (adapter / "chat_template.jinja").write_text(CHAT_TEMPLATE + "Well,")
    assert opened(adapter).prompt_identity["template"].endswith("Well,")


def test_an_adapter_and_its_base_on_the_hub(server, checkpoint, saved, adapter):
    base = server.publish("someone/base", checkpoint("llama"), "v1")
    edit(adapter / "adapter_config.json", base_model_name_or_path="someone/base", revision="v1")
    origin = {"commit": server.publish("me/tuned", adapter), "base_model": f"someone/base@{base}"}
    assert opened("me/tuned").record == opened(saved).record | origin | {"name": "me/tuned"}
    in_a_cache = f"/home/other/.cache/huggingface/hub/models--someone--base/snapshots/{base}"
    edit(adapter / "adapter_config.json", base_model_name_or_path=in_a_cache, revision=None)
    assert opened(adapter).record["base_model"] == origin["base_model"]


def test_a_base_that_has_moved_can_be_named(checkpoint, saved, adapter):
    edit(adapter / "adapter_config.json", base_model_name_or_path="/gone/base")
    with pytest.raises(RoleBreakError, match=r"Cannot open the base.*/gone/base.*--base_model"):
        opened(adapter)
    assert_same_weights(opened(adapter, base_model=checkpoint("llama")), opened(saved))
    with pytest.raises(RoleBreakError, match=r"match nothing in its base.*--base_model"):
        opened(adapter, base_model=checkpoint("gpt2"))
    with pytest.raises(RoleBreakError, match="--base_model is for an adapter"):
        opened(checkpoint("llama"), base_model=checkpoint("llama"))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"peft_type": "IA3"}, "peft_type='IA3'.*merge_and_unload"),
        ({"init_lora_weights": "pissa"}, "init_lora_weights='pissa'"),
        ({"layer_replication": [[0, 2], [1, 3]]}, "layer_replication"),
        ({"a_later_setting": True}, "a_later_setting=True"),
        ({"r": 4}, "the rank 4, but its tensors have rank 3"),
        ({"lora_alpha": "much"}, "lora_alpha or alpha_pattern that is not valid"),
        ({"base_model_name_or_path": None}, "does not name its base"),
    ],
)
def test_an_adapter_that_cannot_be_merged_exactly_is_refused(adapter, fields, message):
    edit(adapter / "adapter_config.json", **fields)
    with pytest.raises(RoleBreakError, match=message):
        opened(adapter)


@pytest.mark.parametrize("kind", ["adapter", "llama", "llava"])
def test_the_advice_for_bin_files_converts_them(checkpoint, saved, tmp_path, monkeypatch, kind):
    """The text model is one file, and the model of images is sharded."""
    original = saved if kind == "adapter" else checkpoint(kind)
    folder = shutil.copytree(original, tmp_path / "my model")
    shards, single = {}, "adapter_model.bin" if kind == "adapter" else "pytorch_model.bin"
    for path in folder.glob("*.safetensors"):
        name = f"pytorch_{path.stem}.bin" if kind == "llava" else single
        shards.setdefault(name, {}).update(safetensors.torch.load(path.read_bytes()))
    for path in folder.glob("*.safetensors*"):
        path.unlink()
    for name, tensors in shards.items():
        torch.save(tensors, folder / name)
    if kind == "llava":
        index = {"metadata": {}, "weight_map": {t: name for name in shards for t in shards[name]}}
        (folder / "pytorch_model.bin.index.json").write_text(json.dumps(index))

    with pytest.raises(RoleBreakError, match=r"weights in \.bin files") as refusal:
        opened(folder)
    _, _, code, argument = shlex.split(str(refusal.value).splitlines()[-1])
    monkeypatch.setattr(sys, "argv", ["-c", argument])
    exec(code, {})
    assert opened(folder).identity["fingerprint"] == opened(original).identity["fingerprint"]


def test_bin_files_on_the_hub_are_not_downloaded(server, checkpoint, tmp_path):
    ignore = shutil.ignore_patterns("model*")
    folder = shutil.copytree(checkpoint("llama"), tmp_path / "old", ignore=ignore)
    (folder / "pytorch_model.bin").write_text("Never read.")
    commit = server.publish("someone/old", folder)
    with pytest.raises(RoleBreakError, match=f"hf download someone/old --revision {commit}"):
        opened("someone/old")
    assert "pytorch_model.bin" not in server.sent
