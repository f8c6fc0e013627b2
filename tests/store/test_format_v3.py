"""A store written in format version 3 must keep opening. Never regenerate it.

It holds one image's six questions, through the first 2 of the demo model's 5 layers.
"""

from pathlib import Path

import numpy as np

import rolebreak_jax as rb


def test_it_opens_as_the_first_layers_of_a_deeper_model():
    features = rb.load_features(Path(__file__).parent / "store_v3")
    manifest = features.manifest
    assert (manifest.format_version, manifest.all_layers, manifest.has_logprobs) == (3, 5, False)
    assert " ".join(features.categories[::2]) == "person truck kite cat dog bird"
    assert features.labels.tolist() == [0, 1, 1, 0] * 3
    assert features.allocations.shape == (12, 2, 8, 4)
    expected = [0.03434195, 0.62419927, 0.32582787, 0.01563101]
    np.testing.assert_allclose(features.allocations[-1, 1, 0], expected, atol=1e-7)
    assert np.isnan(features.logprobs).all()
    assert "hidden" not in manifest.channels
    for name in manifest.channels:
        assert features.channel(name).shape == (12, 2, 8)
