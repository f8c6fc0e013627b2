import functools
import os
from pathlib import Path

import pytest

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["HF_DATASETS_OFFLINE"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
# On a busy machine, torch's threads spin while they wait for each other.
os.environ["OMP_NUM_THREADS"] = "1"

SHARED = Path(__file__).resolve().parents[2] / "shared"
_SMALL_MODELS = ("models", "engine", "extraction")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Commands run by the tests share compiled programs, but not with the user's own."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def _quick_compiling(request):
    """The small models' tests spend their time compiling, and run for an instant."""
    import jax

    quick = request.path.relative_to(Path(__file__).parent).parts[0] in _SMALL_MODELS
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)


@pytest.fixture(scope="session")
def shared():
    """Real benchmark files and checkpoint metadata, which are not ours to redistribute."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the third-party files in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def checkpoint(tmp_path_factory):
    """A family's name -> the folder of a small random checkpoint. Copy it before changing it."""
    from tests.models.checkpoints import write_checkpoint

    return functools.cache(lambda family: write_checkpoint(tmp_path_factory.mktemp(family), family))


@pytest.fixture(scope="session")
def model(checkpoint):
    """A family's name -> that checkpoint, loaded."""
    from rolebreak_jax import load_model

    return functools.cache(lambda family: load_model(checkpoint(family)))
