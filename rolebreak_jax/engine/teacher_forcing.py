"""Teacher forcing: the model reads a given response as if it had written it.

Every distinct token is computed once. The turns about one image are packed into the prefix that
they share and a tree of the tokens that follow it, and the whole tree runs in a single pass.
"""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from rolebreak_jax.engine import batching, programs
from rolebreak_jax.engine.batching import cut
from rolebreak_jax.engine.capacities import Capacities, smallest
from rolebreak_jax.engine.prefixes import run_prefixes, with_embeddings
from rolebreak_jax.engine.programs import TokenTree
from rolebreak_jax.engine.turns import Turn, make_trace, shareable
from rolebreak_jax.measurements import Channel
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.sequence import NONE, Tokens, Tree
from rolebreak_jax.padding import pad_to, power_of_two
from rolebreak_jax.traces import Trace

# The most tokens in a tree, since attention's cost is quadratic in them. An image with more text is
# split into several packs, and its prefix runs once for each.
_LARGEST_TREE = 2048


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Pack:
    """Turns about one image, as their shared prefix and a tree of the tokens that follow it.

    The arrays have no batch axis and no padding.
    """

    prefix: Tokens
    suffixes: TokenTree
    turns: list[Turn]
    # For each turn, the indices in `suffixes.rows` of its last prompt token and its response's
    # tokens.
    paths: list[np.ndarray]

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.prefix.ids), len(self.suffixes.tokens.ids)


def pack(family: Family, turns: Sequence[Turn]) -> list[Pack]:
    """Arranges turns that have their responses for `teacher_force`.

    Turns that hold the same `PreparedImage` objects share a pack, unless they have too many tokens
    for one tree.
    """
    by_images = collections.defaultdict(list)
    for turn in turns:
        # All that comes before the last image must be the same, for it to be a shared prefix.
        lead = turn.prompt.ids[: shareable(family, turn.prompt)]
        is_usual = turn.conversation.is_single_turn
        by_images[turn.conversation.images, is_usual or lead.tobytes()].append(turn)
    return [_pack(family, group) for same in by_images.values() for group in _groups(family, same)]


def _groups(family: Family, turns: Sequence[Turn]) -> Iterator[list[Turn]]:
    group: list[Turn] = []
    parts: dict[object, int] = {}  # The lengths of the group's distinct prompts and responses.
    for turn in turns:
        own: dict[object, int] = {
            turn.conversation: len(turn.prompt.ids) - shareable(family, turn.prompt),
            (turn.conversation, tuple(turn.ids)): len(turn.ids),
        }
        if group and sum((parts | own).values()) > _LARGEST_TREE:
            yield group
            group, parts = [], {}
        group.append(turn)
        parts |= own
    yield group


def _pack(family: Family, turns: list[Turn]) -> Pack:
    questions = list(dict.fromkeys(turn.question for turn in turns))
    sequences = [turn.tokens() for turn in turns]
    if family.reads_question:
        # The encoder returns a set of image tokens for each question, one set after another. Point
        # each turn's tokens at the set for its own question.
        for turn, tokens in zip(turns, sequences, strict=True):
            in_image = tokens.embedding_ids != NONE
            tokens.embedding_ids[in_image] += questions.index(turn.question) * in_image.sum()
    # A key combines a token's slot, source and id. Two sequences can share their tokens for as long
    # as their keys are equal.
    keys = [(t.embedding_ids + 1) << 34 | t.sources << 32 | t.ids for t in sequences]
    # The keys are compared too, because a passage's end and a question's start can be merged into
    # one token, which then differs between questions.
    shared = min(
        min(shareable(family, turn.prompt), len(turn.prompt.ids) - 1, _common(keys[0], key))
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
        prefix=cut(sequences[0], slice(shared)),
        suffixes=TokenTree(tokens, tree, rows, predictors),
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


_FEWEST_ROWS = 64


def teacher_force(
    model: Model,
    packs: Sequence[Pack],
    channels: Sequence[Channel] = (),
    batch_size: int | None = None,
    capacities: Capacities | None = None,
) -> Iterator[tuple[Turn, Trace]]:
    """Measures the response of every turn in `packs`.

    Args:
      model: The model to run.
      packs: The turns, grouped by image by `pack`.
      channels: What to measure beside the allocations, from the names in `traces.py`.
      batch_size: The packs for each group of devices. None chooses it from the memory.
      capacities: Fixed shapes to use. Each pack must then have one turn, and each group runs one.

    Yields:
      Each turn and its `Trace`, whose allocations are [T, L, H, 4]. They do not come in the order
      of the packs.
    """
    sizes = [sum(pack.sizes) for pack in packs]
    if capacities:
        batch_size = 1
        for each in packs:
            capacities.check(*each.turns)
    running = None
    for chosen, width in batching.batches(model, sizes, channels, batch_size):
        # This batch is started before the previous one's results are read, to keep the devices
        # busy.
        batch = [packs[i] for i in chosen]
        filled = batching.fill(batch, width)
        started = batch, _start(model, filled, channels, len(packs), capacities)
        if running is not None:
            yield from _finish(*running)
        running = started
    if running is not None:
        yield from _finish(*running)


def _start(
    model: Model,
    packs: list[Pack],
    channels: Sequence[Channel],
    total: int,
    capacities: Capacities | None,
) -> programs.Readings:
    family = model.family
    turns, prefixes = [pack.turns for pack in packs], [pack.prefix for pack in packs]
    cache, image_embeddings = run_prefixes(model, turns, prefixes, total, capacities)
    longest = max(pack.sizes[1] for pack in packs)
    if capacities:
        length = smallest(capacities.forced, longest)
        rows = power_of_two(length)
    else:
        length = batching.padded_length(model, longest)
        rows = power_of_two(max(len(pack.suffixes.rows) for pack in packs))
        rows = rows if batching.padding_is_costly(model) else max(rows, _FEWEST_ROWS)
    suffixes = batching.stack(model, [_pad(pack.suffixes, length, rows) for pack in packs])
    if capacities and family.reads_question:  # Its image tokens come after the prefix.
        tokens, image_embeddings = with_embeddings(model, turns, suffixes.tokens, capacities)
        suffixes = dataclasses.replace(suffixes, tokens=tokens)
    return model.devices.run(
        programs.score,
        model.network,
        (cache, image_embeddings if (suffixes.tokens.embedding_ids != NONE).any() else None),
        suffixes,
        channels=("allocations", *channels),
        cell_count=family.cell_count,
    )


def _pad(suffixes: programs.TokenTree, length: int, rows: int) -> programs.TokenTree:
    # Each padding token is a leaf of its own.
    ends = np.maximum(pad_to(suffixes.tree.ends, [length]), np.arange(length) + 1)
    return programs.TokenTree(
        tokens=batching.pad_tokens(suffixes.tokens, length),
        tree=Tree(pad_to(suffixes.tree.parents, [length], NONE), ends),
        rows=pad_to(suffixes.rows, [rows]),
        predictors=pad_to(suffixes.predictors, [rows]),
    )


def _finish(packs: list[Pack], readings: programs.Readings) -> Iterator[tuple[Turn, Trace]]:
    arrays = batching.fetch(readings)
    logprobs = arrays.pop("logprobs", None)
    for index, pack in enumerate(packs):
        for turn, path in zip(pack.turns, pack.paths, strict=True):
            measured = {name: array[index, path] for name, array in arrays.items()}
            own = None if logprobs is None else logprobs[index, path[1:]]
            yield turn, make_trace(turn, own, measured)
