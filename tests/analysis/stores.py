"""Small stores in which a few heads, or none, respond to hallucination."""

import dataclasses
import tempfile

import numpy as np
from scipy.special import softmax

from rolebreak_jax import load_features
from rolebreak_jax.store.shards import Store
from tests.experiments.synthetic import make_store

LAYERS, HEADS = 4, 6
MARKUP = "<script>alert(1)</script> $x_$ [bold] " + "and so on " * 6


def planted_store(workdir, *, effect=1.0, images=80, edit=None, shards=1, **options):
    """Two heads of the last layer move in opposite ways between img and slf, so pooling loses both.

    The other channels are noise. `edit(rows, channels)` may change any array in place.
    """
    with tempfile.TemporaryDirectory() as folder:
        options = {"subsets": ("",), "layers": LAYERS, "heads": HEADS} | options
        rows = load_features(make_store(folder, images=images, **options))
    rng, shape = np.random.default_rng(1), (len(rows), LAYERS, HEADS)
    logits, roles = 0.3 * rng.normal(size=(*shape, 4)), rng.normal(size=(LAYERS, HEADS, 4))
    roles[-1, :2] = 0
    logits[:, -1, :2] += np.multiply.outer(rows.labels * effect / 4, [[0, -1, 0, 1], [0, 1, 0, -1]])
    rows = dataclasses.replace(rows, allocations=softmax(logits + roles, axis=-1))
    channels = {name: rng.random(shape) for name in ("image_entropy", "image_peak", "value_norm")}
    channels["head_outputs"] = rng.random((*shape, 2))
    if edit:
        edit(rows, channels)
    shapes = {name: list(values.shape[1:]) for name, values in channels.items()}
    store = Store.create(
        workdir, dataclasses.replace(rows.manifest, channels=shapes, shards=shards)
    )
    responses = [dataclasses.replace(response, text=MARKUP) for response in rows.responses.values()]
    store.write_shard(0, rows, channels, responses)
    return workdir
