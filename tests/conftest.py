import os
from pathlib import Path

import pytest

os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["HF_DATASETS_OFFLINE"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Real benchmark files and checkpoint metadata, which are not ours to redistribute."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the third-party files in ../shared")
    return SHARED
