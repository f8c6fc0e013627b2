"""What the two small models' trainers share: dialogues packed into rows, and a resumable loop."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
import optax
import safetensors.numpy
from absl import logging
from flax import nnx

from rolebreak_jax import progress, storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.sources import TEXT
from rolebreak_jax.models.conversation import Conversation, PreparedImage, tokenize
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.nn.decoder import Decoder
from rolebreak_jax.models.nn.layers import ModuleT, is_parameter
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
    embeddings = image_tokens[:, :, None]
    hidden = decoder.extend([], batch.tokens, embeddings, batch.tree, batch.rows).hidden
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

    def pack(self, image: PreparedImage, dialogues: Iterable[Dialogue]) -> DialogueRow:
        """Merges an image's dialogues into one row, leaving out those that do not fit."""
        root, size = _Node(), 0
        for dialogue in dialogues:
            if dialogue.prompt not in self._prompts:
                self._prompts[dialogue.prompt] = tokenize(
                    self._family, Conversation.about(image, dialogue.prompt)
                )
            prompt = self._prompts[dialogue.prompt]
            response, targets = self._response(dialogue)
            ids = prompt.ids.tolist() + response
            if size + (added := len(ids) - _shared(root, ids)) <= self._length:
                size += added
                _insert(root, ids, [NONE] * (len(prompt.ids) - 1) + targets)

        ids, depths, parents, ends, targets = _flatten(root, self._length).T
        # Every prompt has the image in the same place, before the tree first branches.
        embedding_ids = np.full(self._length, NONE)
        embedding_ids[: len(prompt.embedding_ids)] = prompt.embedding_ids
        # Training measures no allocations, so a source only has to tell a token from padding.
        sources = np.where(np.arange(self._length) < size, TEXT, NONE)
        tokens = Tokens(
            ids, sources, np.repeat(depths[:, None], 3, 1), embedding_ids, embedding_ids
        )
        rows = np.argsort(targets == NONE, kind="stable")[: self._targets]
        return DialogueRow(image.inputs, tokens, Tree(parents, ends), rows, targets[rows])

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


_STEPS_BETWEEN_SAVES = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stage:
    name: str
    steps: int
    batch_size: int
    learning_rate: float

    def __post_init__(self) -> None:
        if self.steps < 1:
            raise RoleBreakError(f"The {self.name} needs at least one step, not {self.steps}.")


def initialised(module: ModuleT, rng: np.random.Generator) -> ModuleT:
    """The module with random matrices, norms of 1 and biases of 0."""

    def fill(path: jax.tree_util.KeyPath, param: nnx.Param) -> nnx.Variable:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not param.large:
            return param.replace(jnp.full(param.shape, float(name.endswith(".weight"))))
        inputs = np.prod(param.shape[2 if param.layers else 1 :])
        if "embed_tokens" in name or "position_embedding" in name:
            scale = 0.3
        elif any(part in name for part in (".out.", ".fc2.", ".o_proj.", ".down_proj.")):
            scale = 0.3 / np.sqrt(inputs)  # Each block starts close to the identity.
        else:
            scale = 1 / np.sqrt(inputs)
        return param.replace(jnp.asarray(rng.normal(0, scale, param.shape), jnp.float32))

    return jax.tree.map_with_path(fill, module, is_leaf=is_parameter)


def fit(
    loss: Callable[[Any, Any, Any], jax.Array],
    trained: Any,
    frozen: Any,
    rows: Iterator[Any],
    stage: Stage,
    snapshot: Path | None = None,
) -> Iterator[Any]:
    """Trains some modules, and yields them every so often and after the last step.

    Args:
      loss: A function of the trained modules, the frozen ones and a batch.
      trained: A pytree of the modules to train.
      frozen: A pytree of the modules that the loss reads but that do not change.
      rows: An endless stream of pytrees of arrays, which is the same on every run.
      stage: The number of steps, their size and the peak learning rate.
      snapshot: A file that keeps the progress. If it exists, training goes on from there, and ends
        with the same weights as a run that was never interrupted.
    """
    params, structure = jax.tree.flatten(trained)
    rebuild = functools.partial(jax.tree.unflatten, structure)
    optimiser = _optimiser(params, stage)

    @jax.jit
    def step(params: Any, state: Any, frozen: Any, batch: Any) -> tuple[Any, Any, jax.Array]:
        value, grads = jax.value_and_grad(lambda p: loss(rebuild(p), frozen, batch))(params)
        updates, state = optimiser.update(grads, state, params)
        return optax.apply_updates(params, updates), state, value

    done, state, recent = 0, optimiser.init(params), []
    if snapshot and snapshot.exists():
        done, params, state = _restore(snapshot, (done, params, state))
        rows = itertools.islice(rows, int(done) * stage.batch_size, None)
        yield rebuild(params)
    with progress.bar(f"Training the {stage.name}", stage.steps, "steps") as advance:
        advance(int(done))
        for count in range(int(done) + 1, stage.steps + 1):
            chosen = itertools.islice(rows, stage.batch_size)
            batch = jax.tree.map(lambda *row: np.stack(row), *chosen)
            params, state, value = step(params, state, frozen, batch)
            recent.append(float(value))
            advance(1)
            if count % _STEPS_BETWEEN_SAVES == 0 or count == stage.steps:
                if not np.isfinite(mean := np.mean(recent)):
                    raise RoleBreakError(f"The {stage.name}'s loss is {mean} by step {count}.")
                logging.info("%s %d/%d: loss %.4f", stage.name, count, stage.steps, mean)
                recent.clear()
                if snapshot:
                    _save(snapshot, (count, params, state))
                yield rebuild(params)


def _save(path: Path, tree: Any) -> None:
    leaves = {str(index): np.asarray(leaf) for index, leaf in enumerate(jax.tree.leaves(tree))}
    with storage.writing(path) as file:
        file.write(safetensors.numpy.save(leaves))


def _restore(path: Path, like: Any) -> Any:
    leaves = safetensors.numpy.load_file(path)
    ordered = [leaves[str(index)] for index in range(len(leaves))]
    return jax.tree.unflatten(jax.tree.structure(like), ordered)


def _optimiser(params: list[jax.Array], stage: Stage) -> optax.GradientTransformation:
    """Muon for the blocks' matrices, which are stacked by layer, and Adam for the rest."""
    schedule = optax.warmup_cosine_decay_schedule(
        0, stage.learning_rate, stage.steps // 25, stage.steps
    )
    matrix = optax.contrib.MuonDimensionNumbers(reduction_axis=2, output_axis=1)
    muon = optax.contrib.muon(
        schedule,
        weight_decay=0.05,
        adam_b2=0.98,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=[matrix if param.ndim == 3 else None for param in params],
    )
    return optax.chain(optax.clip_by_global_norm(1.0), muon)
