"""`rolebreak doctor` on one host. tests/test_hosts.py runs it on two."""

import re
import sys

import pytest

from rolebreak_jax import doctor
from rolebreak_jax.models import model as models
from rolebreak_jax.models.testing import checkpoints
from rolebreak_jax.parallel import Devices
from rolebreak_jax.store.wide_channels import write_wide_file

pytestmark = pytest.mark.slow


def marks(out, check):
    return re.findall(rf"^(ok|FAILED) +{check} ", out, re.MULTILINE)


def test_there_is_a_small_checkpoint_of_every_family(tmp_path):
    folders = [checkpoints.write_checkpoint(tmp_path / name, name) for name in checkpoints.FAMILIES]
    opened = {type(models.Model(folder, "float32", {}).family) for folder in folders}
    assert opened == set(models._FAMILIES.values())


def test_a_device_that_is_one_percent_wrong_or_gives_nan_fails(command, monkeypatch):
    factors, place, write = [1, 1.01, float("nan")], Devices.place, doctor.write_checkpoint
    used = []
    monkeypatch.setattr(doctor, "write_checkpoint", lambda *a: used.append(write(*a)))
    monkeypatch.setattr(Devices, "place", lambda *a: place(*a) * factors[len(used) - 1])
    status, out, errors = command("doctor", "--families=gpt2,gpt2,gpt2")
    assert marks(out, "gpt2") == ["ok", "FAILED", "FAILED"], out
    assert re.search(r"The wrong results are from \S*cpu", out, re.IGNORECASE)
    assert (status, errors) == (1, "Error: These checks failed: gpt2.\n")


def test_without_the_cpus_result_nothing_passes(command, monkeypatch):
    monkeypatch.setattr(sys, "executable", "false")
    status, out, _ = command("doctor", "--families=gpt2")
    assert (status, marks(out, "gpt2")) == (1, ["FAILED"])
    assert "The CPU's run ended with status 1." in out


def test_a_sound_workdir_is_left_as_it_was(command, tmp_path):
    (tmp_path / "mine").write_text("kept")
    status, out, _ = command("doctor", "--families=", f"--workdir={tmp_path}")
    assert (status, marks(out, "workdir")) == (0, ["ok", "ok"])
    assert "Give --model to check more." in out
    assert [path.name for path in tmp_path.iterdir()] == ["mine"]


def test_a_workdir_that_cannot_be_written_or_changes_its_files(command, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    status, out, _ = command("doctor", "--families=", f"--workdir={tmp_path}/file/run")
    assert (status, marks(out, "workdir")) == (1, ["FAILED"])

    def write_badly(path, values):
        checksums = write_wide_file(path, values)
        path.write_bytes(path.read_bytes()[:-1] + b"\0")
        return checksums

    monkeypatch.setattr(doctor, "write_wide_file", write_badly)
    status, out, _ = command("doctor", "--families=", f"--workdir={tmp_path}")
    assert (status, marks(out, "workdir")) == (1, ["ok", "FAILED"])


def test_whether_llava_7b_fits_is_known_without_its_weights(command, shared, monkeypatch):
    """It has 7.06 billion parameters, and half of its decoder's layers have 3.24 billion."""
    monkeypatch.setattr(Devices, "capacity", lambda _: 24e9)
    flags = "doctor", "--families=", f"--model={shared}/checkpoints/llava-1.5-7b-hf"
    status, out, _ = command(*flags)
    assert status == 1 and "Use --dtype=bfloat16." in out
    status, out, _ = command(*flags, "--dtype=bfloat16")
    assert status == 0 and "fits in bfloat16. Of a device's 24 GB, its weights take 14.1" in out
    status, out, _ = command(*flags, "--layers=16", "--benchmark=pope")
    assert status == 0 and "its weights take 14.7" in out


def test_an_unknown_family_is_refused(command):
    status, out, errors = command("doctor", "--families=lava")
    assert (status, out) == (1, "") and "not lava" in errors
