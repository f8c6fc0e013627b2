"""`pytest --quick`, which `make quick` runs: only the tests that need no model run.

A test is left out if it uses a fixture that brings a model or a browser, lies under one of
`_SLOW_PATHS`, or is marked `slow`. Any other test is skipped at the moment that it reads a model's
weights or starts another Python process, so a new test cannot make the quick run slow in those
ways.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

_SLOW_FIXTURES = {"browser", "checkpoint", "hub", "model", "scenes"}
# The first four build models. The others fit many probes.
_SLOW_PATHS = (
    "models",
    "interop/test_convert.py",
    "recipes/builtin_model/test_training.py",
    "recipes/test_demo_model.py",
    "analysis/test_analyze.py",
    "experiments/test_evaluate.py",
    "experiments/test_methods.py",
    "experiments/test_plus.py",
    "experiments/test_sweeps.py",
    "experiments/test_tuning.py",
    "report/test_result_tables.py",
)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Run only tests that need no model run.")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes several seconds, so --quick leaves it out")
    for name in _SLOW_PATHS:
        if config.getoption("quick") and not (Path(__file__).parent / name).exists():
            raise pytest.UsageError(f"tests/quick.py lists tests/{name}, which does not exist.")


def pytest_ignore_collect(collection_path, config):
    slow = any(collection_path.is_relative_to(Path(__file__).parent / p) for p in _SLOW_PATHS)
    return True if slow and config.getoption("quick") else None


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=list(filter(_is_slow, items)))
        items[:] = [item for item in items if not _is_slow(item)]


def _is_slow(item):
    return bool(item.get_closest_marker("slow") or _SLOW_FIXTURES.intersection(item.fixturenames))


@pytest.fixture(scope="session", autouse=True)
def _skip_model_runs(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("quick"):
            from rolebreak_jax.models.loading.weights import Weights

            start = subprocess.Popen.__init__

            def start_unless_python(process, args, *more, **options):
                if isinstance(args, list | tuple) and os.fspath(args[0]) == sys.executable:
                    pytest.skip("--quick starts no other Python process")
                start(process, args, *more, **options)

            patch.setattr(Weights, "load", lambda *_, **__: pytest.skip("--quick runs no model"))
            patch.setattr(subprocess.Popen, "__init__", start_unless_python)
        yield
