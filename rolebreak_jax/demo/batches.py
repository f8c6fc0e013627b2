"""Scenes as training arrays, made by the same image and prompt code that runs the model later."""

import random
from collections.abc import Iterator
from typing import Any

import flax.struct
import numpy as np

from rolebreak_jax.demo.blueprint import GRID
from rolebreak_jax.demo.dialogues import dialogues
from rolebreak_jax.demo.scenes import (
    CATEGORIES,
    MAX_COUNT,
    PLACES,
    SETTINGS,
    SIZE,
    Scene,
    draw,
    owners,
    scenes,
)
from rolebreak_jax.demo.sprites import PAINTS
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.nn.sequence import NONE
from rolebreak_jax.training.dialogues import DialogueRow, Packer

# What the tower learns to say of each patch: the setting, and the category, colour, count and
# place of the group that it shows most of. For those four, 0 means that it shows none.
PATCH_CLASSES = (
    len(SETTINGS),
    len(CATEGORIES) + 1,
    len(PAINTS) + 1,
    MAX_COUNT + 1,
    len(PLACES) + 1,
)
_LEAST_COVER = 0.07  # Of a patch, for it to show a group.
ROW_LENGTH, TARGETS = 192, 96


@flax.struct.dataclass
class PatchRow:
    pixels: Any  # [3, height, width]
    labels: Any  # [patches, len(PATCH_CLASSES)]


def patch_rows(family: Family) -> Iterator[PatchRow]:
    for scene in scenes("train tower"):
        yield PatchRow(family.prepare(draw(scene)).inputs["pixels"], _patch_labels(scene))


def _patch_labels(scene: Scene) -> np.ndarray:
    side = SIZE // GRID
    seen = np.asarray(owners(scene)).reshape(GRID, side, GRID, side).swapaxes(1, 2)
    group_of = {name: index for index, name in enumerate(scene.categories)}
    groups = np.array([NONE, *(group_of.get(f.name, NONE) for f in scene.figures)], np.int8)
    pixels = groups[seen.reshape(GRID**2, -1)]
    cover = np.stack([(pixels == index).mean(1) for index in group_of.values()], 1)
    described = 1 + np.array(
        [
            [
                list(CATEGORIES).index(group.category),
                list(PAINTS).index(group.colour),
                group.count - 1,
                PLACES.index(group.place),
            ]
            for group in scene.groups
        ]
    )
    labels = described[cover.argmax(1)] * (cover.max(1, keepdims=True) >= _LEAST_COVER)
    return np.insert(labels, 0, list(SETTINGS).index(scene.setting), axis=1)


def dialogue_rows(family: Family) -> Iterator[DialogueRow]:
    rng, packer = random.Random(0), Packer(family, ROW_LENGTH, TARGETS)
    for scene in scenes("train decoder"):
        yield packer.pack(family.prepare(draw(scene)), list(dialogues(scene, rng)))
