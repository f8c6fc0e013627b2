"""Trains the demo model as LLaVA was trained: first a tower, then a decoder on the frozen tower."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import safetensors.numpy

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Family, Network
from rolebreak_jax.models.families.llava import LlavaEncoder
from rolebreak_jax.models.loading import weights
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import read_family
from rolebreak_jax.models.nn.decoder import Decoder
from rolebreak_jax.models.nn.layers import MLP, Linear
from rolebreak_jax.models.towers.vision import ClipTower
from rolebreak_jax.recipes.demo_model.blueprint import write_blueprint
from rolebreak_jax.recipes.demo_model.data import PATCH_CLASSES, PatchRow, dialogue_rows, patch_rows
from rolebreak_jax.recipes.training import (
    DialogueRow,
    Stage,
    cross_entropy,
    dialogue_logits,
    fit,
    initialised,
)

TOWER = Stage(name="tower", steps=400, batch_size=64, learning_rate=6e-3)
DECODER = Stage(name="decoder", steps=2600, batch_size=8, learning_rate=3e-3)


def train(output: storage.PathLike, tower: Stage = TOWER, decoder: Stage = DECODER) -> None:
    """Writes a checkpoint to a new local folder, and updates its weights as training goes on."""
    folder = Path(output).expanduser()
    if storage.is_remote(output) or folder.is_file() or any(folder.glob("*")):
        raise RoleBreakError(f"Cannot write the model to {output}: name a new, local folder.")
    write_blueprint(folder)
    family = read_family(ModelFiles(folder), {})
    rng = np.random.default_rng(0)
    network = initialised(family.network, rng)
    encoder = network.encoder
    assert isinstance(encoder, LlavaEncoder)

    # The tower is first trained alone to label patches. A model this small, if trained end to end
    # from the start, ignores the image for a long time.
    width = family.config.vision_config.hidden_size
    head = initialised(Linear(width, sum(PATCH_CLASSES)), rng)
    rows = patch_rows(family)
    *_, (encoder.tower, _) = fit(_patch_loss, (encoder.tower, head), None, rows, tower)

    modules, dialogues = (encoder.projector, network.decoder), dialogue_rows(family)
    for trained in fit(_dialogue_loss, modules, encoder.tower, dialogues, decoder):
        encoder.projector, network.decoder = trained
        _save(network, family)


def _patch_loss(trained: tuple[ClipTower, Linear], _: None, batch: PatchRow) -> jax.Array:
    tower, head = trained
    logits = head(jax.nn.standardize(tower(batch.pixels)[:, 1:]))
    parts = jnp.split(logits, np.cumsum(PATCH_CLASSES)[:-1], -1)
    losses = [
        optax.softmax_cross_entropy_with_integer_labels(part, batch.labels[..., index])
        for index, part in enumerate(parts)
    ]
    return jnp.stack(losses).mean()


def _dialogue_loss(trained: tuple[MLP, Decoder], tower: ClipTower, batch: DialogueRow) -> jax.Array:
    projector, decoder = trained
    image_tokens = projector(tower(**batch.inputs)[:, 1:])
    return cross_entropy(dialogue_logits(decoder, image_tokens, batch), batch.targets)


def _save(network: Network, family: Family) -> None:
    tensors = dict(weights.export(network, family.naming()))
    # LLaVA never uses CLIP's last norm, but transformers expects it in a checkpoint.
    width = family.config.vision_config.hidden_size
    last_norm = "vision_tower.vision_model.post_layernorm"
    tensors |= {f"{last_norm}.weight": np.ones(width), f"{last_norm}.bias": np.zeros(width)}
    halved = {name: values.astype(np.float16) for name, values in tensors.items()}
    with storage.writing(family.folder / "model.safetensors") as file:
        file.write(safetensors.numpy.save(halved, metadata={"format": "pt"}))
