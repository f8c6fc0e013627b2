"""Interruptions and bad input cost no finished work."""

import errno
import json
import os
import shutil
import signal
import socket
import types
from unittest import mock

import fsspec.implementations.memory
import numpy as np
import pytest
from etils import epath
from etils.epath import gpath

import rolebreak_jax as rb
from rolebreak_jax.engine import batching
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.evaluate import evaluate
from rolebreak_jax.experiments.train import train
from rolebreak_jax.models import memory
from rolebreak_jax.models.loading.weights import Weights
from rolebreak_jax.parallel import Devices
from rolebreak_jax.store.shards import Store
from tests.extraction.samples import (
    as_flags,
    assert_same_rows,
    extract,
    finish,
    start,
    write_inputs,
    write_lines,
)
from tests.models.checkpoints import picture


@pytest.fixture(scope="module")
def settings(tmp_path_factory, checkpoint):
    inputs = write_inputs(tmp_path_factory.mktemp("inputs"), 40)["pope"]
    return inputs | {"model": checkpoint("llava"), "batch_size": 4, "channels": ("head_outputs",)}


@pytest.fixture(scope="module")
def whole(tmp_path_factory, settings):
    workdir = tmp_path_factory.mktemp("whole")
    extract(**settings, workdir=workdir)
    return workdir


@pytest.fixture
def workdir(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "work")


@pytest.fixture
def no_weights(monkeypatch):
    monkeypatch.setattr(Weights, "load", lambda *_: pytest.fail("The weights were read."))


def shards(workdir):
    return {path.name: path.stat().st_ino for path in (workdir / "features").glob("shard-*")}


def assert_whole(workdir, whole):
    ours, theirs = rb.load_features(workdir), rb.load_features(whole)
    assert_same_rows(ours, theirs)
    wide = [features.channel("head_outputs")[:] for features in (ours, theirs)]
    np.testing.assert_allclose(*wide, atol=4e-3)


def test_a_finished_store_is_left_alone_even_if_the_model_has_moved(
    settings, workdir, tmp_path, no_weights
):
    before = shards(workdir)
    extract(
        **settings | {"model": shutil.copytree(settings["model"], tmp_path / "moved")},
        workdir=workdir,
    )
    assert shards(workdir) == before
    assert len(before) == 3


@pytest.mark.parametrize("damage", ["cut", "flipped bits", "cut wide file", "wide bits"])
def test_a_damaged_shard_is_named_and_redone_alone(settings, workdir, whole, damage):
    (path,) = workdir.glob(
        "features/head_outputs/00001*" if "wide" in damage else "features/shard-00001*"
    )
    content = path.read_bytes()
    half = len(content) // 2
    path.write_bytes(
        content[:half] + (b"" if "cut" in damage else b"\xff" * 8 + content[half + 8 :])
    )
    with pytest.raises(RoleBreakError, match=r"shard-00001\.parquet is damaged"):
        features = rb.load_features(workdir)
        [features.channel(name)[:] for name in features.manifest.channels]
    before = shards(workdir)
    extract(**settings, workdir=workdir)
    assert [name for name, inode in shards(workdir).items() if inode != before[name]] == [
        "shard-00001.parquet"
    ]
    assert_whole(workdir, whole)


def test_an_unfinished_store_is_refused_unless_asked_for(workdir):
    (workdir / "features/shard-00002.parquet").unlink()
    for read in (rb.load_features, train, evaluate):
        with pytest.raises(RoleBreakError, match=r"2 of 3 shards.*--allow_partial"):
            read(workdir)
    assert len(set(rb.load_features(workdir, allow_partial=True).image_ids)) == 32


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"dtype": "bfloat16"}, "settings.dtype: 'float32', not 'bfloat16'"),
        ({"system_prompt": ""}, "prompt.options.system_prompt"),
        ({"limit": 20}, "settings.limit"),
        ({"channels": ()}, "channels.head_outputs"),
    ],
)
def test_resuming_with_other_settings_is_refused(settings, workdir, no_weights, change, named):
    before = shards(workdir)
    with pytest.raises(RoleBreakError, match=f"other settings.*{named}"):
        extract(**settings | change, workdir=workdir)
    assert shards(workdir) == before


def test_bad_images_are_all_named_before_the_model_is_opened(settings, tmp_path):
    images = shutil.copytree(settings["images"], tmp_path / "images")
    (images / "000000000003.png").unlink()
    (images / "000000000031.png").write_bytes((images / "000000000031.png").read_bytes()[:200])
    with pytest.raises(RoleBreakError, match=r"(?s)2 of the 40 images.*03\.png.*31\.png"):
        extract(**settings | {"images": images, "model": "absent"}, workdir=tmp_path / "work")


def test_a_long_prompt_is_found_before_any_work_starts(settings, tmp_path, no_weights):
    rows = [{"image": f"{n:012d}.png", "question": "A dog?", "label": "yes"} for n in range(1, 41)]
    rows[38]["question"] = "Is there a dog? " * 300
    changes = {"benchmark": "custom", "annotations": (write_lines(tmp_path / "own.jsonl", rows),)}
    with pytest.raises(RoleBreakError, match=r"own\.jsonl, line 39: .*context length is 1024"):
        extract(**settings | changes, workdir=tmp_path / "work")
    assert not (tmp_path / "work").exists()


def test_a_run_that_cannot_fit_starts_no_store(model, checkpoint, settings, tmp_path, monkeypatch):
    """Its remedy changes the settings, which an existing store would refuse."""
    images = shutil.copytree(settings["images"], tmp_path / "images")
    picture(0, 320, 320).save(images / "000000000039.png")
    family = model("qwen3_vl").family
    room = memory.weight_bytes(family, "float32", 1)
    room += memory.cache_bytes(family.decoder_config, "float32", 1, 150)
    monkeypatch.setattr(Devices, "capacity", lambda _: room)
    changes = {"model": checkpoint("qwen3_vl"), "images": images, "batch_size": None}
    with pytest.raises(RoleBreakError, match="needs at least"):
        extract(**settings | changes, workdir=tmp_path / "work")
    assert not (tmp_path / "work").exists()


def test_a_nan_stops_the_run_and_keeps_the_finished_shards(settings, tmp_path, whole, monkeypatch):
    fetch, calls = batching.fetch, iter(range(100))

    def poisoned(readings):
        arrays = fetch(readings)
        return arrays | (
            {"allocations": arrays["allocations"] * np.nan} if next(calls) == 8 else {}
        )

    with monkeypatch.context() as patch, pytest.raises(RoleBreakError, match="gave NaN"):
        patch.setattr(batching, "fetch", poisoned)
        extract(**settings, workdir=tmp_path)
    assert len(shards(tmp_path)) == 2
    extract(**settings, workdir=tmp_path)
    assert_whole(tmp_path, whole)


def test_a_full_disk_is_named_and_costs_one_shard(settings, tmp_path, whole, monkeypatch):
    synced = iter(range(100))

    def sync(_):
        if next(synced) == 6:  # The manifest, then a wide file and a shard for each of three.
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        with pytest.raises(RoleBreakError, match=r"shard-00002\.parquet: No space left on device"):
            extract(**settings, workdir=tmp_path)
    assert len(shards(tmp_path)) == 2
    assert not list(tmp_path.rglob("*.partial"))
    extract(**settings, workdir=tmp_path)
    assert_whole(tmp_path, whole)


# Dies with the second shard's bytes half on disk.
KILLED_MID_WRITE = """
import os, runpy, signal
calls = iter(range(100))
def sync(descriptor):
    if next(calls) == 4:
        os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = sync
runpy.run_path("launch/extract.py", run_name="__main__")
"""


def test_a_killed_run_resumes_on_other_devices(settings, tmp_path, whole):
    process = start(
        ["-c", KILLED_MID_WRITE, *as_flags(settings | {"workdir": tmp_path})], devices=2
    )
    assert finish(process)[0] == -signal.SIGKILL
    assert list(shards(tmp_path)) == ["shard-00000.parquet"]
    assert list(tmp_path.rglob(".shard-00001*.partial"))
    extract(**settings, workdir=tmp_path)
    assert_whole(tmp_path, whole)


# Gets SIGTERM while the second shard is being written.
TERMINATED_MID_WRITE = """
import os, runpy, signal, time
calls = iter(range(100))
def sync(descriptor):
    if next(calls) == 3:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.5)
os.fsync = sync
runpy.run_path("launch/extract.py", run_name="__main__")
"""


def test_sigterm_lets_a_finished_shard_reach_the_disk(settings, tmp_path, whole):
    flags = as_flags(settings | {"workdir": tmp_path})
    status, _, errors = finish(start(["-c", TERMINATED_MID_WRITE, *flags]))
    assert status == 143, errors
    assert len(shards(tmp_path)) >= 2
    assert not list(tmp_path.rglob("*.partial"))
    extract(**settings, workdir=tmp_path)
    assert_whole(tmp_path, whole)


def test_two_runs_at_once_leave_one_whole_store(settings, tmp_path, whole):
    flags = as_flags(settings | {"workdir": tmp_path})
    processes = [start(["launch/extract.py", *flags]) for _ in range(2)]
    assert [finish(process)[0] for process in processes] == [0, 0]
    assert_whole(tmp_path, whole)


def test_two_hosts_with_two_devices_each(settings, tmp_path, whole):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = as_flags(
        settings | {"workdir": tmp_path, "coordinator_address": address, "num_processes": 2}
    )
    hosts = [
        start(
            ["launch/extract.py", *flags, f"--process_id={n}"],
            2,
            JAX_COORDINATOR_BIND_ADDRESS=address,
        )
        for n in range(2)
    ]
    (lead, lead_out, lead_errors), (other, other_out, other_errors) = map(finish, hosts)
    assert (lead, other) == (0, 0), lead_errors + other_errors
    assert "24/24 images" in lead_errors
    assert "16/16 images" in other_errors
    assert "The features are in" in lead_out
    assert "The features are in" not in other_out
    assert_whole(tmp_path, whole)


class Bucket(fsspec.implementations.memory.MemoryFileSystem):
    protocol = ("gs", "gcs")

    @classmethod
    def _strip_protocol(cls, path):
        return "/" + os.fspath(path).removeprefix("gs://").strip("/")


@pytest.fixture
def bucket(monkeypatch):
    """Stands in for gs://, on a machine where etils believes that TensorFlow is installed."""
    monkeypatch.setattr(gpath, "_is_tf_installed", lambda: True)
    monkeypatch.setattr(gpath, "_is_zonal_gcs_bucket", lambda _: False, raising=False)
    used = property(lambda _: pytest.fail("A file was opened with TensorFlow."))
    monkeypatch.setattr(type(epath.backend.tf_backend), "tf", used)
    backend = type(epath.backend.fsspec_backend)
    local, bucket = backend._get_filesystem, Bucket()
    monkeypatch.setattr(
        backend,
        "_get_filesystem",
        lambda self, name: local(self, name) if name == "file" else bucket,
    )
    return bucket


def test_a_workdir_on_object_storage(settings, whole, bucket):
    extract(**settings, workdir="gs://bucket/run")
    assert_whole("gs://bucket/run", whole)
    trained = train("gs://bucket/run")
    np.testing.assert_array_equal(rb.load_probe("gs://bucket/run/probe").weights, trained.weights)
    results = evaluate("gs://bucket/run", methods=["role_break"])
    assert json.loads(bucket.cat("/bucket/run/results.json")) == results


@pytest.mark.parametrize("room", [True, False])
def test_small_reads_fetch_each_remote_file_once(workdir, bucket, monkeypatch, caplog, room):
    for path in (workdir / "features").rglob("*.*"):
        bucket.pipe(f"/bucket/copy/{path.relative_to(workdir)}", path.read_bytes())
    if not room:
        monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=0))
    local, remote = (
        rb.load_features(place).channel("head_outputs") for place in (workdir, "gs://bucket/copy")
    )
    with mock.patch.object(bucket, "_open", wraps=bucket._open) as opened:
        for rows in np.random.default_rng(0).integers(0, len(local), (20, 8)):
            part = local[rows].reshape(8, -1)[:, 5:9]
            np.testing.assert_array_equal(remote.columns(rows, 5, 9), part)
            np.testing.assert_array_equal(remote[rows], local[rows])
    assert (opened.call_count == len(shards(workdir))) == room
    assert ("Set TMPDIR" in caplog.text) != room


def test_captions_keep_their_ids_even_without_mentions(model, checkpoint, tmp_path):
    inputs = write_inputs(tmp_path / "inputs", 3)["coco"]
    extract(**inputs, model=checkpoint("llava"), workdir=tmp_path, max_new_tokens=6, batch_size=2)
    responses = rb.load_features(tmp_path).responses.values()
    assert len(responses) == 3
    for response in responses:
        image = f"{inputs['images']}/{response.image_id}"
        alone = rb.generate(model("llava"), image, response.prompt, max_new_tokens=6)
        assert response.token_ids == alone.token_ids[alone.sources == 3].tolist()


def test_a_newer_format_is_refused(workdir):
    path = workdir / "features/manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(RoleBreakError, match=r"format version 99.*Upgrade"):
        Store(workdir)
