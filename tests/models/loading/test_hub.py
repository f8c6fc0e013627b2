"""The real hub: downloads, the cache, revisions, and GPT-2's real weights."""

import huggingface_hub
import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.models.conversation import Conversation, tokenize
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from tests.models.parity import PASSAGES, check_forced, check_generated

pytestmark = pytest.mark.usefixtures("hub")
SMALLEST = "facebook/dinov2-small"


def test_gpt2_matches_transformers():
    model = rb.load_model("openai-community/gpt2")
    assert model.identity["family"] == "text"
    check_forced(model, PASSAGES[:1], ["Yes", "No, a man rides a red bus."])
    check_generated(model, PASSAGES)


def test_a_base_model_is_prompted_as_plain_text():
    family = rb.load_model("distilbert/distilgpt2").family
    prompt = tokenize(family, Conversation.about(family.prepare("a bus."), "Is it red?"))
    text = "The image shows: a bus.\nQuestion: Is it red?\nAnswer:"
    assert prompt.ids.tolist() == family.original_tokenizer(text).input_ids
    assert family.tokenizer.text(prompt.ids[prompt.sources == 1]) == " a bus."
    assert np.unique(prompt.sources).tolist() == [0, 1, 2]


def test_a_download_is_cached_by_commit_and_serves_offline(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    commit = huggingface_hub.model_info(SMALLEST).sha
    files = ModelFiles(SMALLEST)
    assert files.folder.name == commit
    assert not list(tmp_path.rglob("*.safetensors"))
    assert ModelFiles(f"{SMALLEST}@main").folder == files.folder

    with monkeypatch.context() as offline:
        offline.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
        with pytest.raises(rb.RoleBreakError, match="the hub cannot be reached"):
            ModelFiles(SMALLEST).weight_files()
    (weights,) = files.weight_files()
    assert weights.stat().st_size > 80e6

    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    for name in (SMALLEST, f"{SMALLEST}@{commit}"):
        assert ModelFiles(name).weight_files() == [weights]
        assert ModelFiles(name).name == SMALLEST
    with pytest.raises(rb.RoleBreakError, match="not in the hub's cache"):
        ModelFiles(f"{SMALLEST}@{'0' * 40}")
