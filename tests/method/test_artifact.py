import dataclasses
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import fsspec
import jax
import numpy as np
import pytest
from etils import epath
from scipy.special import expit

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import Probe, ProbeInfo, Role, load_probe, predict, save_probe
from rolebreak_jax.method.calibration import Calibration
from rolebreak_jax.method.probe import Plus
from tests.method import reference

VERSION_1 = Path(__file__).parent / "probe_v1"
INFO = ProbeInfo(
    model={"name": "modèle", "family": "llava", "fingerprint": "aaaa", "layers": 1, "heads": 2},
    prompt={"template": "USER: {}", "options": {}},
    unit="mention",
    scored_token="last",
    eps=1e-5,
    synonyms="dog, puppy\n",
    training={"benchmark": "coco", "seed": 42, "C": 1.0},
    metrics={"auroc": 0.75, "auprc": 0.5},
)


def make_probe(bias=0.25, info=INFO):
    """With its defaults, the probe that `probe_v1` holds."""
    ramp = np.arange(6, dtype=np.float32).reshape(1, 2, 3)
    role = Role(mean=ramp / 4 - 1, std=ramp / 2)
    return Probe(
        role=role,
        weights=1 - ramp / 4,
        bias=np.float32(bias),
        plus=Plus(Role(*np.float32([[-1, 1, 8], [0.5, 2, 4]])), np.float32([-0.5, 0.25, 1])),
        calibration=Calibration(slope=np.float32(0.5), intercept=np.float32(-1), cut=np.float32(3)),
        eps=1e-5,
        info=info,
    )


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)
    assert (first.info, first.eps) == (second.info, second.eps)


def edit_index(folder, **changes):
    index = folder / "probe.json"
    index.write_text(json.dumps(json.loads(index.read_bytes()) | changes))


@pytest.fixture
def saved(tmp_path):
    save_probe(tmp_path / "probe", make_probe())
    return tmp_path / "probe"


@pytest.mark.parametrize("info", [INFO, None])
def test_round_trip_through_a_relative_path_and_a_move(tmp_path, monkeypatch, info):
    monkeypatch.chdir(tmp_path)
    save_probe("runs/my probe", make_probe(info=info))
    os.rename("runs/my probe", "moved")
    assert_same(load_probe("moved"), make_probe(info=info))


def test_format_version_1_still_loads():
    probe, known = load_probe(VERSION_1), make_probe()
    assert_same(probe, known)
    shares = np.array([[0.1, 0.2, 0.3, 0.4], [0, 0.5, 0.25, 0.25]])
    deviations = (reference.balances(shares, 1e-5) - known.role.mean).ravel()
    residuals = deviations[1:] / known.role.std.ravel()[1:]
    # The statistics lie -2, 1 and -1 deviations from their role.
    logit, statistics = residuals @ known.weights.ravel()[1:] + 0.25 + 0.25, [-2.0, 3.0, 4.0]
    inputs = probe, shares[None], np.array(statistics)
    assert predict(*inputs) == pytest.approx(expit(logit), abs=1e-5)
    assert predict(*inputs, calibrated=True) == pytest.approx(expit(logit / 2 - 1), abs=1e-5)
    assert probe.threshold == pytest.approx(expit(0.5))


def test_the_optional_parts_can_be_absent_but_not_unsound(saved):
    probe = make_probe()
    falling = dataclasses.replace(probe.calibration, slope=np.float32(-1))
    with pytest.raises(RoleBreakError, match="positive slope"):
        save_probe(saved, dataclasses.replace(probe, calibration=falling))
    bare = dataclasses.replace(probe, plus=None, calibration=None)
    save_probe(saved, bare)
    assert_same(load_probe(saved), bare)


def test_replacing_leaves_one_checkpoint_and_the_users_files(saved):
    (saved / "notes.txt").write_text("mine")
    save_probe(saved, make_probe(bias=2))
    assert load_probe(saved).bias == 2
    assert len(list(saved.glob("checkpoint-*"))) == 1
    assert (saved / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("failing", ["_METADATA", "probe.json"])
def test_a_failed_save_keeps_the_old_probe(saved, monkeypatch, failing):
    writing = storage.writing

    def full_disk(path, **options):
        if path.name == failing:
            raise OSError(28, "No space left on device")
        return writing(path, **options)

    monkeypatch.setattr(storage, "writing", full_disk)
    with pytest.raises(RoleBreakError, match="No space left"):
        save_probe(saved, make_probe(bias=2))
    assert_same(load_probe(saved), make_probe())
    assert len(list(saved.glob("checkpoint-*"))) == 1


@pytest.mark.parametrize("name", ["thesis.tex", "probe.json"])
def test_a_folder_of_something_else_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(RoleBreakError, match=f"not a probe.*{name}"):
        save_probe(tmp_path, make_probe())
    with pytest.raises(RoleBreakError, match="is a file"):
        save_probe(tmp_path / name, make_probe())
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "{}")]


def test_a_broken_probe_is_not_saved(saved):
    with pytest.raises(RoleBreakError, match="NaN"):
        save_probe(saved, make_probe(bias=np.nan))
    with pytest.raises(RoleBreakError, match="its info says"):
        save_probe(saved, dataclasses.replace(make_probe(), eps=1e-3))
    assert_same(load_probe(saved), make_probe())


def test_damage_to_any_file_is_noticed_and_can_be_overwritten(saved):
    for file in [file for file in saved.rglob("*") if file.is_file()]:
        content = file.read_bytes()
        file.write_bytes(content[:-5] or b"?")
        with pytest.raises(RoleBreakError, match=r"damaged|not valid JSON"):
            load_probe(saved)
        file.unlink()
        with pytest.raises(RoleBreakError, match=r"damaged|not a probe"):
            load_probe(saved)
        file.write_bytes(content)
    (saved / "probe.json").write_text("{")
    save_probe(saved, make_probe(bias=2))
    assert load_probe(saved).bias == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "version 2.*Upgrade"),
        ({"parts": ["forest", "linear", "role"]}, "forest.*Upgrade"),
        ({"format": "other"}, "does not describe"),
        ({"eps": "small"}, "damaged.*eps"),
        ({"info": {"unit": "answer"}}, "damaged"),
        ({"sha256": {}}, "damaged"),
        ({"sha256": {"../probe.json": ""}}, "outside"),
        ({"checkpoint": ".."}, "not a checkpoint's name"),
    ],
)
def test_a_newer_or_edited_index_is_named(saved, changes, message):
    edit_index(saved, **changes)
    with pytest.raises(RoleBreakError, match=message):
        load_probe(saved)


def test_a_workdir_given_for_its_probe_gets_a_hint(saved):
    with pytest.raises(RoleBreakError, match="Did you mean"):
        load_probe(saved.parent)


ONE_HOST_OF_TWO = """
import sys, jax
host, address, source, target = int(sys.argv[1]), *sys.argv[2:]
jax.distributed.initialize(address, 2, host, coordinator_bind_address=address)
assert len(jax.devices()) == 4
if host == 1:
    from rolebreak_jax.method import load_probe, save_probe
    save_probe(target, load_probe(source))
"""


def test_any_host_of_a_job_loads_and_saves_alone(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    hosts = [
        subprocess.Popen(
            [sys.executable, "-c", ONE_HOST_OF_TWO, host, address, VERSION_1, tmp_path / "copy"],
            env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        )
        for host in "01"
    ]
    try:
        assert [host.wait(timeout=240) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    assert_same(load_probe(tmp_path / "copy"), make_probe())


def test_object_storage(monkeypatch):
    bucket = fsspec.filesystem("memory")
    monkeypatch.setattr(type(epath.backend.fsspec_backend), "fs", lambda self, path: bucket)
    path = "gs://stand-in/run/probe"
    save_probe(path, make_probe())
    save_probe(path, make_probe(bias=2))
    assert_same(load_probe(path), make_probe(bias=2))
    assert len(bucket.ls(path)) == 2
