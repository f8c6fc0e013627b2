import sys
import types
from pathlib import Path

import pytest
from absl import flags

import rolebreak_jax as rb
from rolebreak_jax import demo
from rolebreak_jax.demo.datasets import write_datasets
from rolebreak_jax.experiments.train import train
from rolebreak_jax.launch import settings
from rolebreak_jax.launch.main import main
from tests.extraction.samples import extract


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs `rolebreak` in this process, and gives its status, output and errors."""

    defined, define = [], settings.flag
    monkeypatch.setattr(settings, "flag", lambda *a: (defined.append(a[0]), define(*a)))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["rolebreak", *map(str, arguments)])
        capsys.readouterr()
        status = 0
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
        finally:
            while defined:
                delattr(flags.FLAGS, defined.pop())
            flags.FLAGS.unparse_flags()
        out, errors = capsys.readouterr()
        return (1, out, errors + status) if isinstance(status, str) else (status, out, errors)

    return run


@pytest.fixture(scope="session")
def scenes(tmp_path_factory):
    """The demo's model, some scenes, and workdirs with a probe for answers and for mentions."""
    root, folder = tmp_path_factory.mktemp("scenes"), Path(demo.__file__).parent / "model"
    files = write_datasets(root / "data", questions=32, captions=192)
    for benchmark in ("pope", "coco"):
        annotations = tuple(files.annotations[benchmark])
        inputs = {"benchmark": benchmark, "annotations": annotations, "images": files.images}
        extract(**inputs, model=folder, workdir=root / benchmark, max_new_tokens=80)
        train(root / benchmark)
    return types.SimpleNamespace(root=root, files=files, folder=folder, model=rb.load_model(folder))
