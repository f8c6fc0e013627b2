"""Scenes as training arrays, made by the same image and prompt code that runs the model later."""

import dataclasses
import functools
import random
from collections.abc import Iterator
from typing import Any

import flax.struct
import numpy as np

from rolebreak_jax.demo.blueprint import GRID
from rolebreak_jax.demo.dialogues import Dialogue, dialogues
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
from rolebreak_jax.method.sources import TEXT
from rolebreak_jax.models.families.family import Evidence, Family
from rolebreak_jax.models.nn.sequence import NONE, Tokens, Tree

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
_ROW_LENGTH = 192
_TARGETS = 96


@flax.struct.dataclass
class PatchRow:
    pixels: Any  # [3, height, width]
    labels: Any  # [patches, len(PATCH_CLASSES)]


@flax.struct.dataclass
class DialogueRow:
    """All dialogues about one image, as a tree in which they share their common beginnings."""

    pixels: Any  # [3, height, width]
    tokens: Tokens  # [T]
    tree: Tree  # [T]
    rows: Any  # [R]: the tokens whose successor is learnt.
    targets: Any  # [R]: those successors. NONE is padding.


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
    rng, packer = random.Random(0), Packer(family)
    for scene in scenes("train decoder"):
        yield packer.pack(family.prepare(draw(scene)), list(dialogues(scene, rng)))


@dataclasses.dataclass
class _Node:
    children: dict[int, "_Node"] = dataclasses.field(default_factory=dict)  # By token id.
    target: int = NONE


class Packer:
    def __init__(self, family: Family):
        self._family = family
        self._prompts: dict[str, Tokens] = {}
        # Questions and their answers come up again and again.
        self._response = functools.lru_cache(1 << 14)(self._encode_response)

    def pack(self, evidence: Evidence, conversations: list[Dialogue]) -> DialogueRow:
        """Dialogues that do not fit in the row are left out."""
        root, size = _Node(), 0
        for dialogue in conversations:
            if dialogue.prompt not in self._prompts:
                self._prompts[dialogue.prompt] = self._family.encode_prompt(
                    dialogue.prompt, evidence
                )
            prompt = self._prompts[dialogue.prompt]
            response, targets = self._response(dialogue)
            ids = prompt.ids.tolist() + response
            if size + (added := len(ids) - _shared(root, ids)) <= _ROW_LENGTH:
                size += added
                _insert(root, ids, [NONE] * (len(prompt.ids) - 1) + targets)

        ids, depths, parents, ends, targets = _flatten(root).T
        # Every prompt has the image in the same place, before the tree first branches.
        slots = np.full(_ROW_LENGTH, NONE)
        slots[: len(prompt.slots)] = prompt.slots
        # Training measures no allocations, so a source only has to tell a token from padding.
        sources = np.where(np.arange(_ROW_LENGTH) < size, TEXT, NONE)
        tokens = Tokens(ids, sources, np.repeat(depths[:, None], 3, 1), slots, slots)
        rows = np.argsort(targets == NONE, kind="stable")[:_TARGETS]
        pixels = evidence.inputs["pixels"]
        return DialogueRow(pixels, tokens, Tree(parents, ends), rows, targets[rows])

    def _encode_response(self, dialogue: Dialogue) -> tuple[list[int], list[int]]:
        """The response's ids, and the targets from the prompt's last token to the response's."""
        ids, ranges = self._family.prompt_format.encode_response(dialogue.prompt, dialogue.response)
        targets = [
            NONE if any(start < last and first < end for first, last in dialogue.slips) else token
            for token, (start, end) in zip(ids, ranges.tolist(), strict=True)
        ]
        return ids, [*targets, self._family.original_tokenizer.eos_token_id]


def _shared(node: _Node, ids: list[int]) -> int:
    """How many of the first ids are in the tree already."""
    for count, token in enumerate(ids):
        if token not in node.children:
            return count
        node = node.children[token]
    return len(ids)


def _insert(node: _Node, ids: list[int], targets: list[int]) -> None:
    for token, target in zip(ids, targets, strict=True):
        node = node.children.setdefault(token, _Node())
        if target != NONE:
            node.target = target


def _flatten(root: _Node) -> np.ndarray:
    """[T, 5] in depth-first order: id, depth, parent, end of the subtree, and target."""
    table: list[list[int]] = []

    def visit(node: _Node, parent: int, depth: int) -> None:
        for token, child in node.children.items():
            index = len(table)
            table.append([token, depth, parent, 0, child.target])
            visit(child, index, depth + 1)
            table[index][3] = len(table)

    visit(root, NONE, 0)
    return np.array(table + [[0, 0, NONE, 0, NONE]] * (_ROW_LENGTH - len(table)), np.int32)
