import dataclasses
import importlib.resources
import itertools
import random

import jax
import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.demo import scenes
from rolebreak_jax.models.nn.sequence import NONE
from rolebreak_jax.recipes.demo_model import data
from rolebreak_jax.recipes.demo_model.data import ROW_LENGTH, TARGETS
from rolebreak_jax.recipes.demo_model.dialogues import Dialogue, dialogues
from rolebreak_jax.recipes.demo_model.train import DECODER, TOWER, _dialogue_loss, train
from rolebreak_jax.recipes.training import Packer

SCENES = list(itertools.islice(scenes.scenes("test"), 200))


@pytest.fixture(scope="module")
def model():
    return rb.load_model(importlib.resources.files("rolebreak_jax.demo") / "model")


def pack(model, image, conversations):
    return Packer(model.family, ROW_LENGTH, TARGETS).pack(
        model.family.prepare(image), conversations
    )


def test_every_false_mention_in_the_training_text_is_marked_as_a_slip():
    rng, seen = random.Random(0), set()
    for scene in SCENES:
        for dialogue in dialogues(scene, rng):
            for mention in rb.find_mentions(dialogue.response):
                slip = any(start <= mention.start < end for start, end in dialogue.slips)
                assert slip == (mention.category not in scene.categories)
                seen.add(slip)
    assert seen == {True, False}


def test_a_slip_is_read_but_never_a_target(model):
    conversations = [
        Dialogue("Is there a dog in the image?", "Yes"),
        Dialogue("Is there a dog in the image?", "No, or rather yes", ((0, 2),)),
    ]
    row = pack(model, scenes.draw(SCENES[0]), conversations)
    spell = model.family.original_tokenizer.decode
    learnt = [
        (spell(row.tokens.ids[index]), spell(target))
        for index, target in zip(row.rows, row.targets, strict=True)
        if target != NONE
    ]
    assert learnt == [
        (" ASSISTANT:", " Yes"),
        (" Yes", "</s>"),
        (" No", ", or rather"),
        (", or rather", " yes"),
        (" yes", "</s>"),
    ]


def test_the_packed_loss_equals_tracing_each_dialogue_alone(model):
    image = scenes.draw(SCENES[0])
    conversations = [
        Dialogue("Describe this image.", "A park scene with a red car on the left."),
        Dialogue("Is there a dog in the image?", "Yes"),
        Dialogue("Is there a cat in the image?", "No"),
    ]
    row = pack(model, image, conversations)
    # A trace does not score the end of a response.
    ends = row.targets == model.family.original_tokenizer.eos_token_id
    row = row.replace(targets=np.where(ends, NONE, row.targets))
    encoder, decoder = model.network.encoder, model.network.decoder
    batch = jax.tree.map(lambda array: array[None], row)
    loss = jax.jit(_dialogue_loss)((encoder.projector, decoder), encoder.tower, batch)
    logprobs = [rb.trace(model, image, d.prompt, d.response).logprobs for d in conversations]
    np.testing.assert_allclose(loss, -np.concatenate(logprobs).mean(), rtol=1e-4)


def test_patch_labels_put_a_group_where_it_is_drawn():
    car = scenes.Figure("car", "blue", 60, False, x=130, y=156)
    scene = scenes.Scene("park", (scenes.Group("car", "blue", 1, "on the right"),), (car,))
    labels = data._patch_labels(scene).reshape(6, 6, 5)
    assert (labels[..., 0] == 1).all()
    assert (labels[5, 4:, 1:] == [3, 4, 1, 3]).all()
    assert not labels[:4, :, 1:].any()
    assert not labels[:, :4, 1:].any()


def test_a_short_run_learns_and_leaves_a_checkpoint_that_loads(tmp_path):
    short = {"steps": 25, "batch_size": 1}
    train(
        tmp_path,
        dataclasses.replace(TOWER, **short),
        dataclasses.replace(DECODER, **short),
    )
    trained = rb.load_model(tmp_path)
    trace = rb.trace(trained, scenes.draw(SCENES[0]), "Describe this image.", "A park scene with")
    assert trace.logprobs.mean() > 2 - np.log(trained.identity["vocabulary"])


def test_training_does_not_overwrite_a_folder(tmp_path):
    (tmp_path / "config.json").write_text("mine")
    with pytest.raises(rb.RoleBreakError, match="new, local folder"):
        train(tmp_path)
    assert (tmp_path / "config.json").read_text() == "mine"
