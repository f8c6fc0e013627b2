"""A damaged or read-only cache, a full disk, and escape codes in a name."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from rolebreak_jax.launch import compilation_cache

COMPILE = """
import jax
from rolebreak_jax.launch import compilation_cache
compilation_cache.use()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
assert jax.config.jax_persistent_cache_enable_xla_caches == "none"
print(jax.jit(jax.numpy.sin)(0.0))
"""


def test_a_truncated_cache_is_replaced_without_a_word(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def run():
        options = {"env": environment | {"XDG_CACHE_HOME": str(tmp_path)}, "capture_output": True}
        done = subprocess.run([sys.executable, "-c", COMPILE], **options, text=True, check=True)
        assert "Warning" not in done.stderr
        return list(tmp_path.glob("rolebreak-jax/*sin*-cache"))

    (entry,) = run()
    entry.write_bytes(entry.read_bytes()[:20])
    assert run() == [entry]
    assert entry.stat().st_size > 20


def test_a_home_that_cannot_be_written_gets_no_cache(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert compilation_cache.writable_folder() is None


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's /dev/full")
def test_a_full_disk_is_one_message(cases):
    flags = "check", "--benchmark=custom", f"--annotations={cases}/55-lmms-eval-doc.jsonl"
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "rolebreak_jax.launch.main", *flags]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.splitlines()[1:] == [
        "Error: Cannot write the output: No space left on device."
    ]


def test_escape_codes_in_a_workdir_are_not_printed(scenes, command, tmp_path):
    files = (
        f"--annotations={scenes.files.annotations['pope'][0]}",
        f"--images={scenes.files.images}",
    )
    flags = f"--model={scenes.folder}", "--benchmark=pope", "--limit=1", *files
    status, out, errors = command("extract", *flags, f"--workdir={tmp_path}/a\x1b[31m")
    assert (status, "\x1b" in out + errors) == (0, False)
