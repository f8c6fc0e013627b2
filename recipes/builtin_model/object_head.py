"""The first two stages: the frozen tower's features, and a head that finds objects in them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from rolebreak_jax import progress, storage
from rolebreak_jax.data.benchmarks.coco import Photograph
from rolebreak_jax.models.towers.object_encoder import ObjectHead
from rolebreak_jax.models.towers.vision import VitTower

_IMAGES_PER_FILE = 256
# Present objects count for more, so that the head's even odds lie near the point at which a
# balanced question is best answered Yes.
_WEIGHT_OF_PRESENT = 4.0
# Without these L2 penalties the head learns its photographs by heart, and the decoder, which is
# trained on the same ones, learns to trust it too much.
_LOCAL_PENALTY, _WHOLE_PENALTY = 0.008, 0.15
_LEAST_OVERLAP = 0.25  # A cell holds a box if they overlap by this share of the smaller of them.


def tower_features(
    tower: VitTower, pixels: Callable[[str], np.ndarray], names: Sequence[str], folder: Path
) -> list[np.ndarray]:
    """Each image's features [1 + patches, D], computed once and then mapped from `folder`."""
    run, features = jax.jit(lambda tower, image: tower(image[None])[0].astype(jnp.float16)), []
    with progress.bar("Encoding the photographs", len(names), "images") as advance:
        for start in range(0, len(names), _IMAGES_PER_FILE):
            path, chosen = folder / f"{start:07d}.npy", names[start : start + _IMAGES_PER_FILE]
            if not path.exists():
                # One image at a time stays in a CPU's cache, and is faster than a batch.
                values = np.stack([run(tower, pixels(name)) for name in chosen])
                with storage.writing(path) as file:
                    np.save(file, values)
            features += list(np.load(path, mmap_mode="r"))
            advance(len(chosen))
    return features


def cell_labels(photograph: Photograph, objects: Sequence[str], cells_across: int) -> np.ndarray:
    """Whether the whole image, and then each cell, holds each object, [1 + cells, objects]."""
    labels = np.zeros((1 + cells_across**2, len(objects)), bool)
    edges = np.linspace(0, 1, cells_across + 1)
    for box in photograph.boxes:
        down, across = (
            np.diff(np.clip(edges, start, start + size))
            for start, size in ((box.y, box.height), (box.x, box.width))
        )
        overlaps = np.outer(down, across).ravel()
        inside = overlaps > _LEAST_OVERLAP * min(box.width * box.height, cells_across**-2)
        inside[overlaps.argmax()] = True
        labels[:, objects.index(box.category)] |= np.r_[True, inside]
    return labels


def first_head(head: ObjectHead) -> ObjectHead:
    """It starts by saying that every object is unlikely, as most are."""
    head = jax.tree.map(lambda param: jnp.zeros(param.shape), head)
    assert head.local.bias is not None
    head.local.bias.set_value(head.local.bias.get_value() - 5)
    return head


def head_rows(
    features: Sequence[np.ndarray], labels: Sequence[np.ndarray], seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The photographs, in a new order for each epoch."""
    rng = np.random.default_rng(seed)
    for _ in itertools.count():
        yield from ((features[i], labels[i]) for i in rng.permutation(len(labels)))


def head_loss(head: ObjectHead, _: None, batch: tuple[jax.Array, jax.Array]) -> jax.Array:
    """The whole image counts as much as all its cells together."""
    features, labels = batch
    losses = optax.sigmoid_binary_cross_entropy(head(features.astype(jnp.float32)), labels)
    losses = (jnp.where(labels, _WEIGHT_OF_PRESENT, 1) * losses).sum(-1)
    local, whole = (jnp.square(part.weight.get_value()).sum() for part in (head.local, head.whole))
    penalty = _LOCAL_PENALTY * local + _WHOLE_PENALTY * whole
    return losses[:, 0].mean() + losses[:, 1:].mean() + penalty
