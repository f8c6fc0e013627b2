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

# A tree's attention is quadratic in its size. An image with more text than this takes several
# packs, and is encoded for each; no benchmark of the paper's has such an image.
_LARGEST_TREE = 2048


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Pack:
    """A prefix and the tree that follows it, unbatched and unpadded."""

    inputs: dict[str, np.ndarray]  # For the encoder.
    prefix: Tokens
    branches: Branches
    turns: list[Turn]
    paths: list[np.ndarray]  # For each turn, its rows: the last prompt token, then the response.

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.prefix.ids), len(self.branches.tokens.ids)


def pack(family: Family, evidence: Evidence, turns: Sequence[Turn]) -> list[Pack]:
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
    """The length of the beginning that does not depend on the question."""
    image = np.flatnonzero(prompt.sources == IMAGE)
    return int(image[0] if family.reads_question else image[-1] + 1)


def _pack(family: Family, evidence: Evidence, turns: list[Turn]) -> Pack:
    questions = list(dict.fromkeys(turn.question for turn in turns))
    sequences = [turn.tokens() for turn in turns]
    if family.reads_question:
        # The encoder lays one set of image tokens after another, a set for each question.
        for turn, tokens in zip(turns, sequences, strict=True):
            tokens.slots[tokens.slots != NONE] += questions.index(turn.question) * len(
                evidence.cells
            )
    # Two tokens at the end of equal beginnings are the same token if these numbers are equal.
    keys = [(t.slots + 1) << 34 | t.sources << 32 | t.ids for t in sequences]
    # A passage's last token can merge with a question's first characters, hence the comparison.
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
    """Each sequence's nodes, their tree, and where the nodes come from: (sequence, first token).

    In sorted order a sequence shares most with the one before it, and the nodes come depth first.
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
