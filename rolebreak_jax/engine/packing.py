"""Arranges one image's turns so that every distinct token is computed once."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from rolebreak_jax.engine.batching import cut
from rolebreak_jax.engine.programs import Branches
from rolebreak_jax.engine.turns import Turn
from rolebreak_jax.method.sources import IMAGE
from rolebreak_jax.models.families.family import Evidence, Family
from rolebreak_jax.models.nn.sequence import NONE, Tokens, Tree

# The most tokens in a tree, since attention's cost is quadratic in them. An image with more text is
# split into several packs, and is encoded once for each. None of the paper's benchmarks has one.
_LARGEST_TREE = 2048


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Pack:
    """Turns about one image, as their shared prefix and a tree of the tokens that follow it.

    The arrays have no batch axis and no padding.
    """

    inputs: dict[str, np.ndarray]  # For the encoder.
    prefix: Tokens
    branches: Branches
    turns: list[Turn]
    # For each turn, the indices in `branches.rows` of its last prompt token and its response's
    # tokens.
    paths: list[np.ndarray]

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.prefix.ids), len(self.branches.tokens.ids)


def pack(family: Family, evidence: Evidence, turns: Sequence[Turn]) -> list[Pack]:
    """Arranges the turns about one image for `forcing.force`.

    Args:
      family: The model's family.
      evidence: The image or passage that all the turns are about.
      turns: Prompts with their responses.

    Returns:
      One pack, or several if the turns have too many tokens for one tree.
    """
    return [_pack(family, evidence, group) for group in _groups(family, turns)]


def _groups(family: Family, turns: Sequence[Turn]) -> Iterator[list[Turn]]:
    group: list[Turn] = []
    parts: dict[object, int] = {}  # The lengths of the group's distinct prompts and responses.
    for turn in turns:
        own: dict[object, int] = {
            turn.question: len(turn.prompt.ids) - _shareable(family, turn.prompt),
            (turn.question, tuple(turn.ids)): len(turn.ids),
        }
        if group and sum((parts | own).values()) > _LARGEST_TREE:
            yield group
            group, parts = [], {}
        group.append(turn)
        parts |= own
    yield group


def _shareable(family: Family, prompt: Tokens) -> int:
    """Returns how many of a prompt's first tokens do not depend on the question."""
    image = np.flatnonzero(prompt.sources == IMAGE)
    return int(image[0] if family.reads_question else image[-1] + 1)


def _pack(family: Family, evidence: Evidence, turns: list[Turn]) -> Pack:
    questions = list(dict.fromkeys(turn.question for turn in turns))
    sequences = [turn.tokens() for turn in turns]
    if family.reads_question:
        # The encoder returns a set of image tokens for each question, one set after another. Point
        # each turn's slots at the set for its own question.
        for turn, tokens in zip(turns, sequences, strict=True):
            tokens.slots[tokens.slots != NONE] += questions.index(turn.question) * len(
                evidence.cells
            )
    # A key combines a token's slot, source and id. Two sequences can share their tokens for as long
    # as their keys are equal.
    keys = [(t.slots + 1) << 34 | t.sources << 32 | t.ids for t in sequences]
    # The keys are compared too, because a passage's end and a question's start can be merged into
    # one token, which then differs between questions.
    shared = min(
        min(_shareable(family, turn.prompt), len(turn.prompt.ids) - 1, _common(keys[0], key))
        for turn, key in zip(turns, keys, strict=True)
    )
    nodes, tree, novel = _trie([key[shared:] for key in keys])
    tokens = jax.tree.map(
        lambda *parts: np.concatenate(parts),
        *(cut(sequences[index], slice(shared + start, None)) for index, start in novel),
    )
    read = [path[len(t.prompt.ids) - shared - 1 :] for t, path in zip(turns, nodes, strict=True)]
    rows = np.unique(np.concatenate(read))
    predictors = np.searchsorted(rows, tree.parents[rows])
    return Pack(
        inputs=family.encoder_inputs(evidence, questions),
        prefix=cut(sequences[0], slice(shared)),
        branches=Branches(tokens, tree, rows, predictors),
        turns=turns,
        paths=[np.searchsorted(rows, path) for path in read],
    )


def _trie(keys: list[np.ndarray]) -> tuple[list[np.ndarray], Tree, list[tuple[int, int]]]:
    """Merges sequences into a tree in which they share their common beginnings.

    The sequences are added in sorted order. Each then shares the most with the one just before it,
    and the nodes are created in depth-first order.

    Returns:
      The nodes of each sequence; the tree; and, in the order in which they were added, each
      sequence's index with the position of its first token that made a new node.
    """
    paths = [np.zeros(0, int)] * len(keys)
    parents, ends = np.zeros((2, sum(map(len, keys))), int)
    novel, count, previous = [], 0, None
    for index in sorted(range(len(keys)), key=lambda i: keys[i].tolist()):
        kept = paths[index]
        if previous is not None:
            kept = paths[previous][: _common(keys[previous], keys[index])]
        fresh = count + np.arange(len(keys[index]) - len(kept))
        paths[index] = path = np.concatenate([kept, fresh])
        count, previous = count + len(fresh), index
        parents[path], ends[path] = np.append(NONE, path[:-1]), count
        novel.append((index, len(kept)))
    return paths, Tree(parents[:count], ends[:count]), novel


def _common(first: np.ndarray, second: np.ndarray) -> int:
    length = min(len(first), len(second))
    return int(np.argmax(np.append(first[:length] != second[:length], True)))
