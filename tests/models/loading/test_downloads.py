"""Revisions, refusals, probes and broken downloads, against a stand-in for the hub."""

import dataclasses
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models import memory
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import Model
from rolebreak_jax.parallel import Devices
from rolebreak_jax.store.format import read_manifest
from tests.extraction.samples import as_flags, write_inputs
from tests.models.checkpoints import write_checkpoint

NAME = "someone/small-model"


def opened(name=NAME, dtype="float32", **options):
    return Model(name, dtype, {}, **options)


def test_a_revision_chooses_the_weights_and_its_commit_is_recorded(server, checkpoint, tmp_path):
    other = write_checkpoint(tmp_path / "other", "llama", seed=1)
    latest, first = server.publish(NAME, checkpoint("llama")), server.publish(NAME, other, "v1")
    assert opened().record["commit"] == latest
    expected = opened(other).record | {"name": NAME, "commit": first}
    assert expected["fingerprint"] != opened().record["fingerprint"]
    for model in (opened(revision="v1"), opened(f"{NAME}@v1"), rb.load_model(NAME, revision=first)):
        assert model.record == expected
    for name, revision, message in [
        (NAME, "v2", "has no branch, tag or commit 'v2'"),
        (f"{NAME}@main", "v1", "disagree"),
        (other, "v1", "is for a hub id, but .* is a folder"),
    ]:
        with pytest.raises(RoleBreakError, match=message):
            opened(name, revision=revision)


def test_a_probe_is_trained_at_a_revision_shared_and_used_as_its_card_says(
    server, checkpoint, command, tmp_path, monkeypatch
):
    commit, workdir = server.publish(NAME, checkpoint("llava"), "v1"), tmp_path / "run"
    flags = as_flags(write_inputs(tmp_path, 5)["pope"] | {"workdir": workdir})
    assert command("extract", *flags, f"--model={NAME}", "--revision=v1")[0] == 0
    assert command("train", f"--workdir={workdir}")[0] == 0
    assert rb.load_features(workdir).manifest.model["commit"] == commit
    server.publish("someone/probe", workdir / "probe")
    assert rb.load_probe("someone/probe").info.model["commit"] == commit

    use = (workdir / "probe/README.md").read_text().split("```")[1].replace("\\\n", "")
    assert f"--revision={commit}" in use
    monkeypatch.chdir(tmp_path)
    shutil.copy(next(Path("images").iterdir()), "photo.jpg")
    arguments = shlex.split(use.replace("PROBE", "someone/probe"))[2:]
    status, out, errors = command(*arguments, "--response=Yes", "--json")
    assert status == 0, errors
    assert [span["text"] for span in json.loads(out)["spans"]] == ["Yes"]


def test_a_store_takes_the_same_weights_from_another_commit():
    old = read_manifest(Path(__file__).parents[2] / "store/store_v1/features/manifest.json")
    first, second = (dataclasses.replace(old, model=old.model | {"commit": x}) for x in "ab")
    assert old.differences(first) == first.differences(second) == []


GATED, ABSENT = {"X-Error-Code": "GatedRepo"}, {"X-Error-Code": "RepoNotFound"}
EXPIRED = {"X-Error-Message": "Invalid credentials in Authorization header"}


@pytest.mark.parametrize(
    ("name", "refusal", "message"),
    [
        (
            NAME,
            (401, GATED),
            f"gated, and you are not logged in.*/{NAME}, then run `hf auth login`",
        ),
        (NAME, (403, GATED), f"gated, and your account has no access yet.*/{NAME}"),
        (NAME, (403, {}), "refused your token.*lack the permission"),
        ("someone/smal-model", (401, {}), rf"no such id\. Did you mean {NAME}\?"),
        ("someone/secret", (401, {}), r"Check its spelling\. If it is private, you are not logged"),
        ("someone/secret", (404, ABSENT), "If it is private, your token has no access"),
        ("someone/secret", (401, EXPIRED), "refused your token.*expired"),
        ("runs/models/mine", (401, {}), "not a folder, and does not have the form of a hub id"),
    ],
)
def test_a_refusal_says_why_and_what_to_do(server, checkpoint, name, refusal, message):
    server.publish(NAME, checkpoint("llama"))
    server.refusals[NAME] = server.hidden = refusal
    # The second attempt meets whatever the first one has left in the cache.
    for _ in range(2):
        with pytest.raises(RoleBreakError, match=message):
            opened(name)


def test_a_model_that_cannot_fit_is_not_downloaded(server, model, checkpoint, monkeypatch):
    server.publish(NAME, checkpoint("llama"))
    size = memory.weight_bytes(model("llama").family, "float32", 1)
    monkeypatch.setattr(Devices, "capacity", lambda _: size - 1)
    with pytest.raises(RoleBreakError, match=r"needs at least .* Use --dtype=bfloat16"):
        opened()
    assert not any(name.endswith(".safetensors") for name in server.sent)
    opened(dtype="bfloat16")
    assert any(name.endswith(".safetensors") for name in server.sent)


def test_a_probe_by_its_hub_id(server, checkpoint, tmp_path, monkeypatch):
    probes = {"main": rb.load_probe("builtin/captions"), "v1": rb.load_probe("builtin/answers")}
    for branch, probe in probes.items():
        rb.save_probe(tmp_path / branch, probe)
        server.publish("someone/probe", tmp_path / branch, branch)
    (tmp_path / "main/checkpoint-00000000").mkdir()
    (tmp_path / "main/checkpoint-00000000/earlier").touch()
    server.publish(NAME, checkpoint("llama"))
    for name, message in [
        (NAME, "on the hub, but is not a probe"),
        ("someone/prob", "Did you mean someone/probe"),
        ("builtin/caption", "is not a probe: it has no probe.json"),
    ]:
        with pytest.raises(RoleBreakError, match=message):
            rb.load_probe(name)
    for offline in (False, True):
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", offline)
        for suffix, probe in zip(("", "@v1"), probes.values(), strict=True):
            shared = rb.load_probe(f"someone/probe{suffix}")
            np.testing.assert_array_equal(shared.weights, probe.weights)
            assert shared.info == probe.info
    assert "checkpoint-00000000/earlier" not in server.sent


@pytest.fixture
def weights(server, tmp_path):
    """The content of a large file that the stand-in serves as a model's weights."""
    (folder := tmp_path / "large").mkdir()
    (folder / "config.json").write_text("{}")
    (folder / "model.safetensors").write_bytes(content := os.urandom(1 << 20))
    server.publish(NAME, folder)
    return content


def test_a_cut_connection_is_taken_up_again(server, weights):
    server.fault = "cut"
    assert ModelFiles(NAME).weight_files()[0].read_bytes() == weights
    assert server.fault is None


def test_a_killed_download_leaves_nothing_that_is_taken_for_the_weights(server, weights):
    server.fault = "stall"
    fetch = "from rolebreak_jax.models.loading.checkpoint import ModelFiles as Files;"
    with subprocess.Popen(
        [sys.executable, "-c", f"{fetch} Files({NAME!r}).weight_files()"]
    ) as first:
        stalled = server.stalled.wait(120)
        first.kill()
    assert stalled
    assert ModelFiles(NAME).weight_files()[0].read_bytes() == weights


def test_a_trainers_checkpoints_stay_on_the_hub(server, checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint("llama"), tmp_path / "trained")
    shutil.copytree(checkpoint("llama"), folder / "checkpoint-500")
    (folder / "trainer_state.json").write_text("{}")
    server.publish(NAME, folder)
    assert opened().identity["fingerprint"] == opened(folder).identity["fingerprint"]
    assert not [name for name in server.sent if "/" in name or name.startswith("trainer")]


def test_a_cached_model_loads_behind_a_proxy_that_refuses(server, checkpoint, monkeypatch):
    server.publish(NAME, checkpoint("llama"))
    record = opened().record

    client = type(huggingface_hub.get_session())
    http = sys.modules[client.__module__.partition(".")[0]]  # The hub has changed its library.

    def refuse(*_, **__):
        raise http.ProxyError("403 Forbidden")

    monkeypatch.setattr(client, "send", refuse)
    assert opened().record == record
    with pytest.raises(RoleBreakError, match="403 Forbidden"):
        opened("someone/other-model")
