"""The families from outside the paper at full size, from their real configs and weight indexes."""

import functools
import itertools
import json
import math
import shutil

import jax
import numpy as np
import pytest
import torch
import transformers

from rolebreak_jax.engine import turns
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop.reference import prompt_ids
from rolebreak_jax.models.conversation import Conversation, tokenize
from rolebreak_jax.models.loading import weights
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import checkpoint_naming, read_family
from tests.models.checkpoints import REAL_FOLDERS, copy_real_files, picture

QUESTION = "Is there a dog in the image?"


@pytest.fixture(scope="module")
def real(shared, tmp_path_factory):
    @functools.cache
    def folder(name, config):
        path = tmp_path_factory.mktemp(name)
        copy_real_files(path, name, shared)
        if config:
            shutil.copyfile(path / f"config.{config}.json", path / "config.json")
        return path

    @functools.cache
    def family(name, config="", **options):
        return read_family(ModelFiles(folder(name, config)), options)

    return family


@pytest.mark.parametrize(
    ("name", "config", "layers_and_heads", "unused"),
    [
        ("qwen2_5_vl", "", (28, 28), 0),
        ("qwen2_5_vl", "3b", (36, 16), None),
        ("llava_next", "", (32, 32), 18),  # CLIP's last block and final norm.
        ("llava_next_mistral", "", (32, 32), 18),
        ("internvl", "", (28, 28), 0),
        ("internvl", "1b", (24, 14), None),
        ("gemma3", "", (34, 8), 0),
        ("idefics3", "", (30, 9), None),
        ("smolvlm", "2.2b", (24, 32), None),
    ],
)
def test_names_and_shapes(shared, real, name, config, layers_and_heads, unused):
    """`unused` counts the index's tensors that the port ignores. It is None without an index."""
    family = real(name, config)
    assert (family.decoder_config.attention_layers, family.decoder_config.heads) == layers_and_heads
    naming = checkpoint_naming(family)
    expected = weights.expected_shapes(family.network, naming)
    with torch.device("meta"):
        theirs = transformers.AutoModelForImageTextToText.from_config(family.config).state_dict()
    spelling = weights.match_names(expected, theirs, naming)
    assert {key: tuple(theirs[spelling[key]].shape) for key in expected} == expected
    if unused is not None:
        path = shared / "checkpoints" / REAL_FOLDERS[name] / "model.safetensors.index.json"
        index = json.loads(path.read_text())
        stored = index["weight_map"]
        assert len(stored) - len(weights.match_names(expected, stored, naming)) == unused
        if not unused:
            assert 2 * sum(map(math.prod, expected.values())) == index["metadata"]["total_size"]


# The image's tokens for 640 x 480 pixels, the markers among them, and the ids that stop generation.
PROMPTS = {
    "qwen2_5_vl": (391, 0, {151643, 151645}),
    "llava_next": (2340, 0, {2}),
    "llava_next_mistral": (2340, 0, {2}),
    "internvl": (3328, 0, {151645}),
    "gemma3": (256, 0, {1, 106}),
    "idefics3": (832, 12 * 2 + 3, {49279}),
}


@pytest.mark.parametrize("name", PROMPTS)
def test_sources_and_stops(real, name):
    family, (count, markers, stops) = real(name), PROMPTS[name]
    evidence = family.prepare(picture(0, 640, 480))
    tokens = turns.with_response(
        family, turns.ask(family, Conversation.about(evidence, QUESTION)), "Yes"
    ).tokens()
    image = np.flatnonzero(tokens.ids == family.image_token_id)
    assert (len(image), np.sum(tokens.sources == 1)) == (count, count + markers)
    assert np.flatnonzero(tokens.sources == 1).tolist() == list(range(image[0], image[-1] + 1))
    assert np.array_equal(np.flatnonzero(tokens.embedding_ids >= 0), image)
    assert family.tokenizer.text(tokens.ids[tokens.sources == 3]).strip() == "Yes"
    assert family.stop_ids == stops

    inputs = jax.tree.map(lambda array: array[None], evidence.inputs)
    encoded = jax.eval_shape(lambda encoder: encoder(**inputs), family.network.encoder)
    assert tokens.embedding_ids.max() < encoded.shape[1]
    assert encoded.shape[2:] == (1, family.decoder_config.width)


@pytest.mark.parametrize("name", PROMPTS)
def test_ids_equal_those_of_transformers_processor(real, name):
    family, odd = real(name), "\n Qu'est-ce  que c'est ? 你好\n\nनमस्ते  2024 "
    for size, question in [((1203, 301), QUESTION), ((333, 500), odd), ((9, 7), QUESTION)]:
        image = picture(0, *size)
        turn = turns.with_response(
            family, turns.ask(family, Conversation.about(family.prepare(image), question)), "Yes"
        )
        assert turn.tokens().ids.tolist() == prompt_ids(family, image, question, "Yes")


# Published ids, which do not depend on how we load a tokenizer. The image token stands once.
BEGINNINGS = {
    "qwen2_5_vl": [151644, 8948, 198, 2610, 525, 264, 10950, 17847, 13, 151645],
    "llava_next": [1, 3148, 1001, 29901, 29871, 32000, 13, 5618],
    "llava_next_mistral": [1, 733, 16289, 28793, 28705, 32000, 28705, 13],
    "internvl": [151644, 872, 198, 151665, 151667, 151666, 198],
    "idefics3": [1, 11126, 42, 49189, 49153, 49190, 49189, 49154],
}


@pytest.mark.parametrize("name", PROMPTS)
def test_a_prompt_begins_as_published_and_a_users_control_tokens_stay_text(real, name):
    family = real(name)
    evidence = family.prepare(picture(0, 640, 60))
    ids = tokenize(family, Conversation.about(evidence, "What")).ids
    short = [int(i) for i, _ in itertools.groupby(ids)]
    if name == "gemma3":  # Its words' ids are made up. 109 and 108 are three and two line breaks.
        assert ids[:2].tolist() == [2, 105]
        assert short[short.index(255999) - 1 :][:5] == [109, 255999, 262144, 256000, 108]
    else:
        assert short[: len(BEGINNINGS[name])] == BEGINNINGS[name]
    added = family.original_tokenizer.added_tokens_decoder
    controls = {i: token.content for i, token in added.items() if token.special}
    typed = tokenize(
        family, Conversation.about(evidence, " ".join([*controls.values(), "<video>"]))
    ).ids
    assert [i for i in typed if i in controls] == [i for i in ids if i in controls]
    assert typed.max() < family.decoder_config.vocabulary


@pytest.mark.parametrize(
    ("name", "max_pixels", "count"),
    [
        ("qwen2_5_vl", 448 * 448, 13 * 18),
        ("llava_next", 2 * 336**2, 576 + 24 * (32 + 1)),
        ("llava_next", 1, 576 + 24 * (32 + 1)),  # It has no grid of fewer than two tiles.
        ("internvl", 6 * 448**2, (6 + 1) * 256),
        ("internvl", 448**2, 256),
        ("idefics3", 1024**2, (4 + 1) * 64),
        ("idefics3", 448**2, 64),
    ],
)
def test_max_pixels_bounds_the_image_tokens(real, name, max_pixels, count):
    family = real(name, max_pixels=max_pixels, system_prompt=" Be brief.")
    image = picture(0, 640, 480)
    ids = tokenize(family, Conversation.about(family.prepare(image), QUESTION)).ids
    assert np.sum(ids == family.image_token_id) == count
    assert ids.tolist() == prompt_ids(family, image, QUESTION)
    assert family.preprocessing() != real(name).preprocessing()


def test_max_pixels_must_be_positive(real):
    with pytest.raises(RoleBreakError, match="max_pixels is 0"):
        real("internvl", max_pixels=0).preprocessing()
