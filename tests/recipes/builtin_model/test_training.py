"""The whole trainer, on small random frozen parts and the demo's drawn scenes."""

import dataclasses
import random

import jax
import numpy as np
import optax
import pytest
import safetensors.numpy

import rolebreak_jax as rb
from rolebreak_jax.data.benchmarks.coco import read_photographs
from rolebreak_jax.data.formats.evidence import Images
from rolebreak_jax.demo.datasets import write_datasets
from rolebreak_jax.recipes import training
from rolebreak_jax.recipes.builtin_model import lora
from rolebreak_jax.recipes.builtin_model.data import Teacher
from rolebreak_jax.recipes.builtin_model.train import Recipe, hold_back, train
from rolebreak_jax.recipes.training import Packer, Stage, cross_entropy, dialogue_logits
from tests.models.checkpoints import picture, write_frozen_parts


@pytest.fixture(scope="module")
def adam():
    """Muon takes a minute to compile for so many matrices. The demo's trainer tests it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "_optimiser", lambda _, stage: optax.adam(stage.learning_rate))
        yield


@pytest.fixture(scope="module")
def run(tmp_path_factory, adam):
    root = tmp_path_factory.mktemp("training")
    files = write_datasets(root / "data", questions=2, captions=120)
    own, held_back = hold_back(read_photographs(files.annotations["coco"]), 0)
    recipe = Recipe(
        **write_frozen_parts(root),
        image_size=56,
        cells_across=2,
        lora_rank=4,
        head=Stage(name="head", steps=25, batch_size=8, learning_rate=1e-2),
        adapter=Stage(name="adapter", steps=30, batch_size=2, learning_rate=1e-2),
        refinement=Stage(name="refinement", steps=30, batch_size=2, learning_rate=1e-2),
        dtype="float32",
    )
    arguments = own, Images(files.images), root / "work", recipe
    return train(*arguments), arguments, held_back, files.images


def test_the_saved_model_has_learnt_its_captions(run):
    folder, (own, images, *_), *_ = run
    caption = own[0].captions[0]
    trace = rb.trace(rb.load_model(folder), images(own[0].name), "Describe this image.", caption)
    # Random weights cannot beat the uniform distribution over the 400 tokens.
    assert trace.logprobs.mean() > 0.5 - np.log(400)


def test_an_interrupted_run_ends_with_the_same_weights(run, tmp_path, monkeypatch):
    folder, (own, images, _, recipe), *_ = run

    save = training._save

    def save_and_interrupt(path, progress):
        save(path, progress)
        if path.stem == "adapter":
            raise KeyboardInterrupt

    monkeypatch.setattr(training, "_STEPS_BETWEEN_SAVES", 20)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training, "_save", save_and_interrupt)
        train(own, images, tmp_path, recipe)
    assert safetensors.numpy.load_file(tmp_path / "adapter.safetensors")["0"] == 20
    resumed = train(own, None, tmp_path, recipe)  # No image is read again.
    assert (resumed / "model.safetensors").read_bytes() == (
        folder / "model.safetensors"
    ).read_bytes()


def test_a_workdir_of_another_run_is_refused(run, tmp_path):
    _, (own, images, workdir, recipe), *_ = run
    with pytest.raises(rb.RoleBreakError, match=r"other settings \(seed, photographs\)"):
        train(own[1:], images, workdir, dataclasses.replace(recipe, seed=1))
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(rb.RoleBreakError, match="holds other files"):
        train(own, images, tmp_path, recipe)


def test_the_probes_photographs_are_kept_from_the_model(run):
    _, (own, *_), held_back, _ = run
    assert (len(own), len(held_back)) == (96, 24)
    assert not {p.id for p in own} & {p.id for p in held_back}


def test_the_training_loss_and_gradient_are_those_of_the_merged_adapter(run):
    folder, (own, *_), *_ = run
    trained = rb.load_model(folder, unroll=True)
    family, decoder, rng = trained.family, trained.network.decoder, np.random.default_rng(0)
    adapter = jax.tree.map(
        lambda a: rng.normal(0, 0.1, a.shape).astype(np.float32), lora.new_adapter(decoder, 3, rng)
    )
    dialogues = Teacher(own).dialogues(own[0], random.Random(0))
    row = Packer(family, 128, 56).pack(family.prepare(picture(0)), dialogues)
    batch, image = jax.tree.map(lambda a: a[None], row), rng.normal(size=(1, 5, 48))

    def dialogue_loss(decoder, image, batch):
        return cross_entropy(dialogue_logits(decoder, image, batch), batch.targets)

    def beside(adapter):
        return dialogue_loss(
            lora.adapted(decoder, adapter, 2.0, np.arange(400), "float32"), image, batch
        )

    def merged(adapter):
        copy = jax.tree.map(lambda leaf: leaf, decoder)
        for number, block in enumerate(copy.layers):
            for name, linear in lora._matrices(block):
                down, up = (factor[number] for factor in adapter[name])
                linear.weight = linear.weight.replace(linear.weight.get_value() + 2.0 * up @ down)
        return dialogue_loss(copy, image, batch)

    ours, theirs = (jax.jit(jax.value_and_grad(loss))(adapter) for loss in (beside, merged))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), ours, theirs)
