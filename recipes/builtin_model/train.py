"""Trains an object head on the frozen tower, then a projector and an adapter, then the probes."""

import dataclasses
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy

from rolebreak_jax import pipeline, storage
from rolebreak_jax.configs import builtin
from rolebreak_jax.data.benchmarks.coco import Photograph, shuffled
from rolebreak_jax.data.formats.evidence import Images
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import save_probe
from rolebreak_jax.models.families.family import Family, Network
from rolebreak_jax.models.loading import weights
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import checkpoint_naming, read_family
from rolebreak_jax.models.nn.decoder import Decoder
from rolebreak_jax.models.nn.layers import Linear
from rolebreak_jax.models.nn.sequence import NONE
from rolebreak_jax.models.towers.object_encoder import ObjectEncoder, ObjectHead
from rolebreak_jax.parallel import Devices
from rolebreak_jax.recipes.builtin_model import lora, object_head
from rolebreak_jax.recipes.builtin_model.data import (
    dialogue_rows,
    repeat_penalty,
    response_vocabulary,
    with_tokens_to_avoid,
)
from rolebreak_jax.recipes.training import DialogueRow, Stage, cross_entropy, dialogue_logits, fit
from rolebreak_jax.shipped import ANSWERS, CAPTIONS


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe:
    """The defaults made the shipped model."""

    tower: str = "facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"
    decoder: str = "distilbert/distilgpt2@2290a62682d06624634c1f46a6ad5be0f47f38aa"
    image_size: int = 224
    cells_across: int = 4
    lora_rank: int = 32
    lora_scale: float = 2.0
    head: Stage = Stage(name="object head", steps=600, batch_size=32, learning_rate=3e-3)
    adapter: Stage = Stage(name="adapter", steps=900, batch_size=4, learning_rate=3e-3)
    refinement: Stage = Stage(name="refinement", steps=1300, batch_size=4, learning_rate=2e-3)
    least_listed: float = 0.75  # The head's probability of an object that the refinement lists.
    repeat_weight: float = 8.0  # Of the penalty on repeats.
    dtype: str = "bfloat16"  # Of the frozen parts' matrix products.
    seed: int = 0


def train(photographs: Sequence[Photograph], images: Images, workdir: Path, recipe: Recipe) -> Path:
    """Writes the model to `workdir/builtin`. Run again, it goes on from where it stopped."""
    objects = sorted({box.category for photograph in photographs for box in photograph.boxes})
    family = _start(photographs, objects, workdir, recipe)
    encoder, rng = family.network.encoder, np.random.default_rng(recipe.seed)
    assert isinstance(encoder, ObjectEncoder)

    features = object_head.tower_features(
        _frozen(family, recipe.dtype).encoder.tower,
        lambda name: family.prepare(images(name)).inputs["pixels"],
        [photograph.name for photograph in photographs],
        workdir / "tower_features",
    )
    labels = [object_head.cell_labels(p, objects, recipe.cells_across) for p in photographs]
    *_, head = fit(
        object_head.head_loss,
        object_head.first_head(encoder.head),
        None,
        object_head.head_rows(features, labels, recipe.seed),
        recipe.head,
        workdir / "object_head.safetensors",
    )
    describe = jax.jit(lambda head, image: head.describe(image[None].astype(jnp.float32))[0])
    described = np.stack([describe(head, image) for image in features])

    def loss(
        trained: tuple[Linear, lora.Adapter], frozen: Decoder, batch: DialogueRow
    ) -> jax.Array:
        projector, adapter = trained
        decoder = lora.adapted(frozen, adapter, recipe.lora_scale, vocabulary, recipe.dtype)
        logits = dialogue_logits(decoder, projector(batch.inputs["described"]), batch)
        places = jnp.where(batch.targets == NONE, NONE, jnp.searchsorted(vocabulary, batch.targets))
        penalty = repeat_penalty(logits, batch.inputs["avoid"], batch.targets)
        return cross_entropy(logits, places) + recipe.repeat_weight * penalty

    vocabulary = response_vocabulary(family, photographs)
    decoder = _frozen(family, "float32").decoder
    trained = _first_projector(family, decoder), lora.new_adapter(decoder, recipe.lora_rank, rng)
    # The model first learns to write, and to name every object. It then learns to list only what
    # its head sees clearly: a model that is always asked for more than it can see learns to guess.
    writing = recipe.adapter
    plan = (writing, 0.0, writing.steps // 3), (recipe.refinement, recipe.least_listed, 0)
    for number, (stage, least_listed, steps_spared) in enumerate(plan):
        stream = dialogue_rows(family, photographs, described, least_listed, recipe.seed + number)
        stream = with_tokens_to_avoid(stream, vocabulary, steps_spared * stage.batch_size)
        *_, trained = fit(
            loss, trained, decoder, stream, stage, workdir / f"{stage.name}.safetensors"
        )
    _save(family, head, *trained)
    return family.folder


def _start(
    photographs: Sequence[Photograph], objects: list[str], workdir: Path, recipe: Recipe
) -> Family:
    """Writes the model's config.json, unless the workdir holds something else than this run."""
    record = dataclasses.asdict(recipe)
    record["photographs"] = hashlib.sha256(repr(list(photographs)).encode()).hexdigest()
    if (workdir / "recipe.json").exists():
        earlier = storage.read_json(workdir / "recipe.json")
        if changed := [name for name in record if record[name] != earlier.get(name)]:
            raise RoleBreakError(
                f"{workdir} was started with other settings ({', '.join(changed)}). Repeat those "
                "to resume it, or choose another --workdir."
            )
    elif workdir.is_file() or any(workdir.glob("*")):
        raise RoleBreakError(f"{workdir} holds other files. Choose a new --workdir.")
    storage.write_json(workdir / "recipe.json", record)
    sizes = ("image_size", "cells_across", "lora_rank", "lora_scale")
    config = {"model_type": "builtin"} | {
        name: record[name] for name in ("tower", "decoder", *sizes)
    }
    storage.write_json(workdir / "builtin" / "config.json", config | {"objects": objects})
    family = read_family(ModelFiles(workdir / "builtin"), {})
    family.unroll()
    return family


def _frozen(family: Any, dtype: str) -> Any:
    """The network with only its frozen parts: the tower and the decoder."""
    encoder = jax.tree.map(lambda leaf: leaf, family.network.encoder)
    del encoder.head, encoder.projector
    network = Network(encoder, family.network.decoder)
    checked = weights.Weights(network, checkpoint_naming(family), family.tensors({}))
    return checked.load(network, dtype, Devices())


def _first_projector(family: Any, decoder: Decoder) -> Linear:
    """It starts by writing each object's probability times the embedding of that object's name."""
    table = np.asarray(decoder.embed_tokens.weight.get_value())
    projector = family.network.encoder.projector
    weight = np.zeros(projector.weight.shape, np.float32)
    for column, name in enumerate(family.config.objects):
        ids = family.tokenizer.encode(f" {name}")[0]
        weight[:, column] = (table[ids] - table.mean(0)).sum(0) / len(ids) ** 0.5
    return jax.tree.unflatten(
        jax.tree.structure(projector), [jnp.asarray(table.mean(0)), jnp.asarray(weight)]
    )


def _save(family: Family, head: ObjectHead, projector: Linear, adapter: lora.Adapter) -> None:
    parts: Any = {"head": head, "projector": projector}
    tensors = {**weights.export(parts, family.naming()), **lora.export(adapter)}
    halved = {name: values.astype(np.float16) for name, values in tensors.items()}
    with storage.writing(family.folder / "model.safetensors") as file:
        file.write(safetensors.numpy.save(halved))


_SHARE_HELD_BACK = 0.2


def hold_back(
    photographs: Sequence[Photograph], seed: int
) -> tuple[list[Photograph], list[Photograph]]:
    """The photographs for the model, and a fifth for its probes.

    On its own training photographs the model would make too few mistakes, and of another kind.
    """
    order = shuffled((photograph.id for photograph in photographs), seed)
    held = set(order[: round(_SHARE_HELD_BACK * len(order))])
    return [p for p in photographs if p.id not in held], [p for p in photographs if p.id in held]


def train_probes(
    model: Path, photographs: Sequence[Photograph], images: str, workdir: Path
) -> None:
    """Saves both probes in the model's folder. Their features and figures stay in `workdir`."""
    annotations = workdir / "held_back.json"
    storage.write_json(annotations, _as_coco(photographs))
    for benchmark, name in (("pope", ANSWERS), ("coco", CAPTIONS)):
        config = builtin.get_config(f"builtin_{benchmark}")
        config.update(model=str(model), images=images, annotations=(str(annotations),), channels=())
        # The config's float32 stays, whatever the model was trained in, because `detect` uses it.
        config.workdir = str(workdir / benchmark)
        pipeline.extract(config)
        save_probe(model / name, pipeline.train(config))


def _as_coco(photographs: Sequence[Photograph]) -> dict[str, object]:
    """Which objects each photograph holds, and its captions. The benchmarks need no boxes."""
    names = sorted({box.category for photograph in photographs for box in photograph.boxes})
    annotations: list[dict[str, object]] = []
    for p in photographs:
        annotations += [{"image_id": p.id, "category_id": names.index(b.category)} for b in p.boxes]
        annotations += [{"image_id": p.id, "caption": caption} for caption in p.captions]
    return {
        "images": [{"id": p.id, "file_name": p.name} for p in photographs],
        "categories": [{"id": index, "name": name} for index, name in enumerate(names)],
        "annotations": annotations,
    }
