"""Trains the demo model in LLaVA's order: a vision tower, then a decoder that reads it frozen."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import safetensors.numpy
from absl import logging
from flax import nnx

from rolebreak_jax import storage
from rolebreak_jax.demo import batches
from rolebreak_jax.demo.blueprint import write_blueprint
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Family, Network
from rolebreak_jax.models.families.llava import LlavaEncoder
from rolebreak_jax.models.loading import weights
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import read_family
from rolebreak_jax.models.nn.decoder import Decoder
from rolebreak_jax.models.nn.layers import MLP, Linear, ModuleT, is_parameter
from rolebreak_jax.models.nn.sequence import NONE
from rolebreak_jax.models.towers.vision import ClipTower

_REPORT_EVERY = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stage:
    name: str
    steps: int
    batch_size: int
    learning_rate: float


TOWER = Stage(name="tower", steps=400, batch_size=64, learning_rate=6e-3)
DECODER = Stage(name="decoder", steps=2600, batch_size=8, learning_rate=3e-3)


def train(output: storage.PathLike, tower: Stage = TOWER, decoder: Stage = DECODER) -> None:
    """Writes a checkpoint to a new local folder, and updates its weights as training goes on."""
    folder = Path(output).expanduser()
    if storage.is_remote(output) or folder.is_file() or any(folder.glob("*")):
        raise RoleBreakError(f"Cannot write the model to {output}: name a new, local folder.")
    for stage in (tower, decoder):
        if stage.steps < 1:
            raise RoleBreakError(f"The {stage.name} needs at least one step, not {stage.steps}.")
    write_blueprint(folder)
    family = read_family(ModelFiles(folder), {})
    rng = np.random.default_rng(0)
    network = _initialised(family.network, rng)
    encoder = network.encoder
    assert isinstance(encoder, LlavaEncoder)

    # Trained end to end from the start, so small a model long ignores the image.
    width = family.config.vision_config.hidden_size
    head = _initialised(Linear(width, sum(batches.PATCH_CLASSES)), rng)
    *_, (encoder.tower, _) = _fit(
        _patch_loss, (encoder.tower, head), batches.patch_rows(family), tower
    )

    def loss(trained: tuple[MLP, Decoder], batch: batches.DialogueRow) -> jax.Array:
        return _dialogue_loss(frozen, *trained, batch)

    frozen, rows = encoder.tower, batches.dialogue_rows(family)
    for trained in _fit(loss, (encoder.projector, network.decoder), rows, decoder):
        encoder.projector, network.decoder = trained
        _save(network, family)


def _initialised(module: ModuleT, rng: np.random.Generator) -> ModuleT:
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


def _patch_loss(trained: tuple[ClipTower, Linear], batch: batches.PatchRow) -> jax.Array:
    tower, head = trained
    logits = head(jax.nn.standardize(tower(batch.pixels)[:, 1:]))
    parts = jnp.split(logits, np.cumsum(batches.PATCH_CLASSES)[:-1], -1)
    losses = [
        optax.softmax_cross_entropy_with_integer_labels(part, batch.labels[..., index])
        for index, part in enumerate(parts)
    ]
    return jnp.stack(losses).mean()


def _dialogue_loss(
    tower: ClipTower, projector: MLP, decoder: Decoder, batch: batches.DialogueRow
) -> jax.Array:
    evidence = projector(tower(batch.pixels)[:, 1:])[:, :, None]
    hidden = decoder.extend(None, batch.tokens, evidence, batch.tree, batch.rows).hidden
    losses = optax.softmax_cross_entropy_with_integer_labels(decoder.logits(hidden), batch.targets)
    return losses.mean(where=batch.targets != NONE)


def _fit(
    loss: Callable[[Any, Any], jax.Array], modules: Any, rows: Iterator[Any], stage: Stage
) -> Iterator[Any]:
    """Yields the modules every so often, and after the last step. No row is seen twice."""
    params, structure = jax.tree.flatten(modules)
    rebuild = functools.partial(jax.tree.unflatten, structure)
    optimiser = _optimiser(params, stage)

    @jax.jit
    def step(params: list[jax.Array], state: Any, batch: Any) -> tuple[Any, Any, jax.Array]:
        value, grads = jax.value_and_grad(lambda p: loss(rebuild(p), batch))(params)
        updates, state = optimiser.update(grads, state, params)
        return optax.apply_updates(params, updates), state, value

    state, recent = optimiser.init(params), []
    for count in range(1, stage.steps + 1):
        batch = jax.tree.map(lambda *row: np.stack(row), *itertools.islice(rows, stage.batch_size))
        params, state, value = step(params, state, batch)
        recent.append(value)
        if count % _REPORT_EVERY == 0 or count == stage.steps:
            logging.info("%s %d/%d: loss %.4f", stage.name, count, stage.steps, np.mean(recent))
            recent.clear()
            yield rebuild(params)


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


def _save(network: Network, family: Family) -> None:
    tensors = dict(weights.export(network, family.naming()))
    # LLaVA never uses CLIP's last norm, but transformers expects it in a checkpoint.
    width = family.config.vision_config.hidden_size
    last_norm = "vision_tower.vision_model.post_layernorm"
    tensors |= {f"{last_norm}.weight": np.ones(width), f"{last_norm}.bias": np.zeros(width)}
    halved = {name: values.astype(np.float16) for name, values in tensors.items()}
    with storage.writing(family.folder / "model.safetensors") as file:
        file.write(safetensors.numpy.save(halved, metadata={"format": "pt"}))
