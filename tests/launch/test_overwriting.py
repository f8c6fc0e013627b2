"""No output of a command replaces one of its inputs."""

import os
import shutil
from pathlib import Path

import pytest

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import swatch, write

INPUT = "--input=in.jsonl"


@pytest.mark.parametrize(
    "flags",
    [
        (INPUT, "--output=in.jsonl"),
        (INPUT, "--output=./new/../in.jsonl"),
        (INPUT, "--output=~/in.jsonl"),
        (INPUT, "--output=soft.jsonl"),
        (INPUT, "--output=hard.jsonl"),
        ("--input=other.jsonl,in.jsonl", "--output=in.jsonl"),
        (INPUT, "--output=a.png"),
        (INPUT, "--output=probe/probe.json"),
        (INPUT, "--output=model/config.json"),
        (INPUT, "--config=mine.py", "--output=mine.py"),
        ("--input=data", "--output=data/metadata.jsonl"),
        ("--image=picture", "--html=./picture"),
        ("--image=picture", "--html=probe/probe.json"),
    ],
)
def test_detect(command, cases, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    shutil.copy(cases / "01-caption-lines.jsonl", "in.jsonl")
    os.symlink("in.jsonl", "soft.jsonl")
    os.link("in.jsonl", "hard.jsonl")
    for name in (
        "a.png",
        "picture",
        "probe/probe.json",
        "model/config.json",
        "data/metadata.jsonl",
    ):
        write(Path(name), swatch(1))
    write(Path("mine.py"), "def get_config(): return {}")

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = contents()
    status, _, errors = command("detect", "--model=model", "--probe=probe", *flags)
    assert (status, contents()) == (1, before)
    assert "would overwrite" in errors


def test_files_under_a_workdir(tmp_path, monkeypatch):
    path = write(tmp_path / "results.json", "mine")
    monkeypatch.setitem(storage.INPUTS, path, "--annotations")
    with pytest.raises(RoleBreakError, match="would overwrite the input --annotations"):
        storage.write_json(tmp_path / "results.json", {})
    assert Path(path).read_text() == "mine"


def test_a_file_with_a_comma_in_its_name(command, cases, tmp_path):
    path = shutil.copy(cases / "12-subset-case.csv", tmp_path / "cats, dogs.csv")
    assert command("check", "--benchmark=custom", f"--annotations={path}")[0] == 0
