"""A model of the first layers leaves the later shards on the hub, here a local stand-in."""

import json

import huggingface_hub
import pytest

from rolebreak_jax.models.model import Model


@pytest.fixture(autouse=True)
def _published(server, checkpoint):
    server.publish("someone/small", checkpoint("llama"))


def open_front():
    model = Model("someone/small", "float32", {}, layers=1)
    assert model.network is not None
    return model.identity["fingerprint"]


def test_later_shards_are_not_downloaded_and_the_fingerprint_is_the_same(
    server, model, checkpoint, monkeypatch
):
    index = checkpoint("llama") / "model.safetensors.index.json"
    shards = json.loads(index.read_text())["weight_map"]
    needed = {file for name, file in shards.items() if ".layers.0." in name or "embed" in name}
    assert needed < set(shards.values())
    assert open_front() == model("llama").identity["fingerprint"]
    assert server.sent & set(shards.values()) == needed
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    assert open_front() == model("llama").identity["fingerprint"]


def test_a_server_without_ranges_sends_the_shards_whole(server, model):
    server.serves_ranges = False
    assert open_front() == model("llama").identity["fingerprint"]
