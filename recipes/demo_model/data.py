"""Turns scenes into training rows for the demo model's tower and decoder.

Images and prompts pass through the same code as when the trained model is run.
"""

import random
from collections.abc import Iterator
from typing import Any

import flax.struct
import numpy as np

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
from rolebreak_jax.recipes.demo_model.blueprint import GRID
from rolebreak_jax.recipes.demo_model.dialogues import dialogues
from rolebreak_jax.recipes.training import DialogueRow, Packer

# The tower learns five labels for each patch, with these numbers of classes: the scene's setting,
# and the category, colour, count and place of the group that covers most of the patch. For the last
# four, class 0 means that the patch shows no group.
PATCH_CLASSES = (
    len(SETTINGS),
    len(CATEGORIES) + 1,
    len(PAINTS) + 1,
    MAX_COUNT + 1,
    len(PLACES) + 1,
)
_LEAST_COVER = 0.07  # A patch shows a group if the group covers at least this share of it.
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
