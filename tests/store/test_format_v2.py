"""A store written in format version 2 must keep opening. Never regenerate it.

It captioned one image, and then two, with the people taken out of the annotations.
"""

from pathlib import Path

import numpy as np

import rolebreak_jax as rb


def test_it_opens_with_its_selection_applied():
    features = rb.load_features(Path(__file__).parent / "store_v2")
    assert features.manifest.format_version == 2
    assert " ".join(features.texts) == "people dog trucks bird cat car bicycles kite"
    assert features.labels.tolist() == [1, 0, 0, 0, 0, 0, 0, 0]  # Its shard says 0 for "people".
    assert features.responses["1554"].objects == ["bird", "dog", "truck"]
    expected = [0.07355944, 0.21024218, 0.26214856, 0.45404977]
    np.testing.assert_allclose(features.allocations[-1, 0, 0], expected, atol=1e-7)
    assert features.channel("head_outputs")[-1][0, 0, 0] == 0.18115234375
    for name, shape in features.manifest.channels.items():
        assert features.channel(name)[:].shape == (8, *shape)
