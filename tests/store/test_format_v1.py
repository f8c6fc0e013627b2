"""A store written in format version 1 must keep opening, and resuming. Never regenerate it."""

from pathlib import Path

import numpy as np

import rolebreak_jax as rb
from rolebreak_jax import demo
from rolebreak_jax.models.model import Model

WORKDIR = Path(__file__).parent / "store_v1"


def test_it_opens_whole():
    features = rb.load_features(WORKDIR)
    assert " ".join(features.texts) == "dogs sheep horse birds bus cat people bird"
    assert features.labels.tolist() == [0, 0, 0, 1, 0, 0, 0, 0]
    assert features.responses["2"].objects == ["bird", "bus", "cat", "person"]
    assert features.responses["4"].token_ids[:3] == [269, 473, 388]
    expected = [0.0866605, 0.651974, 0.1052704, 0.1560951]
    np.testing.assert_allclose(features.allocations[0, 0, 0], expected, atol=1e-7)
    np.testing.assert_allclose(features.channel("hidden")[0, :2], [-1.4787916, -0.3227946], 1e-6)
    assert features.channel("head_outputs")[1][0, 0, 0] == -0.392822265625
    for name, shape in features.manifest.channels.items():
        assert features.channel(name)[:].shape == (8, *shape)


def test_its_model_is_still_recognised():
    """Otherwise every stored probe would refuse its own model."""
    manifest = rb.load_features(WORKDIR).manifest
    model = Model(Path(demo.__file__).parent / "model", "float32", {})
    assert (model.identity, model.prompt_identity) == (manifest.model, manifest.prompt)
