"""Packs all dialogues about an image into one training row.

The prompts are built by the same code that builds them when the trained model is run.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import flax.struct
import jax
import numpy as np
import optax

from rolebreak_jax.method.sources import TEXT
from rolebreak_jax.models.families.family import Evidence, Family
from rolebreak_jax.models.nn.decoder import Decoder
from rolebreak_jax.models.nn.sequence import NONE, Tokens, Tree


@dataclasses.dataclass(frozen=True)
class Dialogue:
    prompt: str
    response: str
    # Character ranges of wrong words in the response. The model reads them, and learns to
    # correct them, but is never trained to write them.
    slips: tuple[tuple[int, int], ...] = ()


@flax.struct.dataclass
class DialogueRow:
    """All dialogues about one image, as a tree in which they share their common beginnings."""

    inputs: dict[str, Any]  # What the encoder reads of the image.
    tokens: Tokens  # [T]
    tree: Tree  # [T]
    rows: Any  # [R]: the indices of the tokens at which the model learns to predict the next token.
    targets: Any  # [R]: the ids to predict there. NONE is padding.


def dialogue_logits(decoder: Decoder, image_tokens: jax.Array, batch: DialogueRow) -> jax.Array:
    """The logits [B, R, V] of a batch's targets, given its image tokens [B, tokens, D]."""
    evidence = image_tokens[:, :, None]
    hidden = decoder.extend([], batch.tokens, evidence, batch.tree, batch.rows).hidden
    return decoder.logits(hidden)


def cross_entropy(logits: jax.Array, targets: jax.Array) -> jax.Array:
    """The mean over the targets that are not padding."""
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, targets)
    return losses.mean(where=targets != NONE)


@dataclasses.dataclass
class _Node:
    children: dict[int, "_Node"] = dataclasses.field(default_factory=dict)  # By token id.
    target: int = NONE


class Packer:
    """Makes training rows of `length` tokens, with at most `targets` tokens to predict in each."""

    def __init__(self, family: Family, length: int, targets: int):
        self._family, self._length, self._targets = family, length, targets
        self._prompts: dict[str, Tokens] = {}
        # Cached, because the same questions and answers recur for many images.
        self._response = functools.lru_cache(1 << 14)(self._encode_response)

    def pack(self, evidence: Evidence, conversations: Iterable[Dialogue]) -> DialogueRow:
        """Merges an image's dialogues into one row, leaving out those that do not fit."""
        root, size = _Node(), 0
        for dialogue in conversations:
            if dialogue.prompt not in self._prompts:
                self._prompts[dialogue.prompt] = self._family.encode_prompt(
                    dialogue.prompt, evidence
                )
            prompt = self._prompts[dialogue.prompt]
            response, targets = self._response(dialogue)
            ids = prompt.ids.tolist() + response
            if size + (added := len(ids) - _shared(root, ids)) <= self._length:
                size += added
                _insert(root, ids, [NONE] * (len(prompt.ids) - 1) + targets)

        ids, depths, parents, ends, targets = _flatten(root, self._length).T
        # Every prompt has the image in the same place, before the tree first branches.
        slots = np.full(self._length, NONE)
        slots[: len(prompt.slots)] = prompt.slots
        # Training measures no allocations, so a source only has to tell a token from padding.
        sources = np.where(np.arange(self._length) < size, TEXT, NONE)
        tokens = Tokens(ids, sources, np.repeat(depths[:, None], 3, 1), slots, slots)
        rows = np.argsort(targets == NONE, kind="stable")[: self._targets]
        return DialogueRow(evidence.inputs, tokens, Tree(parents, ends), rows, targets[rows])

    def _encode_response(self, dialogue: Dialogue) -> tuple[list[int], list[int]]:
        """Returns the response's T ids, and the T + 1 targets: those ids, then the end token.

        The target is NONE for a token that is part of a slip.
        """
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


def _flatten(root: _Node, length: int) -> np.ndarray:
    """Lists the nodes depth first, as [T, 5]: id, depth, parent, end of the subtree, and target."""
    table: list[list[int]] = []

    def visit(node: _Node, parent: int, depth: int) -> None:
        for token, child in node.children.items():
            index = len(table)
            table.append([token, depth, parent, 0, child.target])
            visit(child, index, depth + 1)
            table[index][3] = len(table)

    visit(root, NONE, 0)
    return np.array(table + [[0, 0, NONE, 0, NONE]] * (length - len(table)), np.int32)
