"""The paper's models at full size, from their real configs, tokenizers and weight indexes."""

import functools
import json
import shutil

import jax
import numpy as np
import pytest
import torch
import transformers

from rolebreak_jax.engine import turns
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop import convert
from rolebreak_jax.models.conversation import Conversation, tokenize
from rolebreak_jax.models.loading import weights
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import Model, checkpoint_naming, read_family
from rolebreak_jax.models.nn.sequence import Tree
from rolebreak_jax.traces import token_range
from tests.data.mhalo import official_records
from tests.models.checkpoints import copy_real_files, picture

QUESTION = "Is there a dog in the image?"


def read(path):
    return json.loads(path.read_text("utf-8"))


@pytest.fixture(scope="module")
def real(shared, tmp_path_factory):
    @functools.cache
    def family(name):
        folder = tmp_path_factory.mktemp(name)
        copy_real_files(folder, name.removesuffix("_13b"), shared)
        if name == "llava_13b":
            derived = shared / "checkpoints/llava-1.5-13b-hf/config.derived.json"
            shutil.copyfile(derived, folder / "config.json")
        if name == "minigpt4":
            text = read(folder / "config.json")
            config = {"model_type": "blip-2", "rolebreak_family": name, "text_config": text}
            for file, content in {
                "config.json": config | {"tie_word_embeddings": False},
                "tokenizer_config.json": convert._TOKENIZER,
                "preprocessor_config.json": convert._PREPROCESSOR | {"size": 224},
            }.items():
                (folder / file).write_text(json.dumps(content))
        return read_family(ModelFiles(folder), {})

    return family


def stored_names(shared, name):
    """The names in the real index, or None where there is no copy of it."""
    root = shared / "checkpoints"
    if name == "minigpt4":
        blip2 = read(root / "minigpt4-7b/blip2-flan-t5-xl/model.safetensors.index.json")
        llm = read(root / "minigpt4-7b/vicuna-7b-delta-v0/pytorch_model.bin.index.json")
        names = [n for n in blip2["weight_map"] if not n.startswith("language_model.")]
        return names + [f"language_model.{n}" for n in llm["weight_map"]]
    folders = {
        "llava": "llava-1.5-7b-hf",
        "qwen3_vl": "qwen3-vl-8b-instruct",
        "qwen3_5": "qwen3.5-9b",
    }
    return name in folders and list(
        read(root / folders[name] / "model.safetensors.index.json")["weight_map"]
    )


# The feature size, and how many stored tensors go unused: CLIP's last block and final norm,
# Qwen3.5's `mtp` head, and Vicuna v0's rotary buffers.
PAPER = {
    "llava": (3072, 18),
    "llava_13b": (4800, None),
    "qwen3_vl": (3456, 0),
    "qwen3_5": (384, 15),
    "instructblip": (3072, None),
    "minigpt4": (3072, 32),
}


@pytest.mark.parametrize("name", PAPER)
def test_names_shapes_and_feature_sizes(shared, real, name):
    family, (features, unused) = real(name), PAPER[name]
    naming = checkpoint_naming(family)
    expected = weights.expected_shapes(family.network, naming)
    if stored := stored_names(shared, name):
        assert len(stored) - len(weights.match_names(expected, stored, naming)) == unused

    with torch.device("meta"):
        theirs = transformers.AutoModelForImageTextToText.from_config(family.config).state_dict()
    spelling = weights.match_names(expected, theirs, naming)
    assert {key: tuple(theirs[spelling[key]].shape) for key in expected} == expected

    evidence = family.prepare(picture(0, 640, 427))
    prompt = tokenize(family, Conversation.about(evidence, QUESTION))
    inputs, tokens = jax.tree.map(
        lambda a: a[None], (family.encoder_inputs(evidence, [QUESTION]), prompt)
    )

    def allocations(network, inputs, tokens):
        cache = network.decoder.prefill(tokens, network.encoder(**inputs), 1024)
        new = jax.tree.map(lambda a: a[:, -1:], tokens)
        extension = network.decoder.extend(
            [cache], new, None, Tree.chain(1, 1), None, ("allocations",)
        )
        return extension.statistics.allocations

    _, _, layers, heads, sources = jax.eval_shape(allocations, family.network, inputs, tokens).shape
    assert (3 * layers * heads, sources) == (features, 4)


def test_qwen3_5_shapes_equal_the_real_shard_headers(shared, real):
    listed = read(shared / "checkpoints/qwen3.5-9b/tensor_shapes.json")
    listed = listed.get("tensors", listed)
    family = real("qwen3_5")
    expected = weights.expected_shapes(family.network, family.naming())
    assert expected == {k: tuple(v["shape"]) for k, v in listed.items() if not k.startswith("mtp.")}


# Tokens before the image, its length for 640 x 427 pixels, the prompt's end, Yes, No, and stops.
PROMPTS = {
    "llava": (35, 576, [319, 1799, 9047, 13566, 29901], 3869, 1939, {2}),
    "qwen3_vl": (4, 260, [151645, 198, 151644, 77091, 198], 9454, 2753, {151643, 151645}),
    "qwen3_5": (4, 260, [198, 248068, 271, 248069, 271], 9175, 2665, {248044, 248046}),
    "instructblip": (0, 32, [278, 1967, 29973], 3869, 1939, {0, 2}),
    "minigpt4": (42, 32, [2277, 29937, 7900, 22137, 29901], 3869, 1939, {2}),
}


@pytest.mark.parametrize("name", PROMPTS)
def test_sources_answers_and_stops(real, name):
    family, (system, image, ending, yes, no, stops) = real(name), PROMPTS[name]
    asked = turns.ask(family, Conversation.about(family.prepare(picture(0, 640, 427)), QUESTION))
    assert asked.prompt.ids[-len(ending) :].tolist() == ending
    text = len(asked.prompt.ids) - system - image
    for word, token in (("Yes", yes), ("No", no)):
        tokens = turns.with_response(family, asked, word).tokens()
        assert tokens.ids[-1] == token
        assert family.original_tokenizer.decode([token]) == word
        assert tokens.sources.tolist() == [0] * system + [1] * image + [2] * text + [3]
        assert np.array_equal(tokens.ids == family.image_token_id, tokens.sources == 1)
    assert family.stop_ids == stops


@pytest.mark.parametrize("name", ["llava", "qwen3_vl", "qwen3_5"])
@pytest.mark.parametrize("question", [QUESTION, "  Qu'est-ce que c'est ? 你好\n\nनमस्ते  "])
def test_ids_equal_the_chat_templates(real, name, question):
    family = real(name)
    tokenizer, system = family.original_tokenizer, family.options["system_prompt"]
    messages = [{"role": "system", "content": [{"type": "text", "text": system}]}] if system else []
    messages += [
        {"role": "user", "content": [{"type": "image"}, {"type": "text", "text": question}]}
    ]
    text = tokenizer.apply_chat_template(
        messages, tokenize=False, add_generation_prompt=True, enable_thinking=False
    )
    assert family.prompt_format.encode(question)[0] == tokenizer(text).input_ids


@pytest.mark.parametrize("name", PROMPTS)
def test_pixels_equal_those_of_the_processor_that_transformers_picks(real, name):
    family, image = real(name), picture(0, 640, 427)
    theirs = transformers.AutoImageProcessor.from_pretrained(family.folder, backend="pil")
    ours = family.image_processor(image, return_tensors="np")["pixel_values"]
    np.testing.assert_array_equal(ours, theirs(image, return_tensors="np")["pixel_values"])


def test_qwen3_5_splits_words_by_its_own_pattern(real):
    family = real("qwen3_5")
    pattern = read(family.folder / "tokenizer_config.json")["pretokenize_regex"]
    backend = json.loads(family.original_tokenizer.backend_tokenizer.to_str())
    assert backend["pre_tokenizer"]["pretokenizers"][0]["pattern"]["Regex"] == pattern


def test_ids_equal_those_of_the_original_code(real):
    ids = real("llava").prompt_format.encode("What")[0]
    assert ids[0] == 1
    assert ids[31:39] == [3148, 1001, 29901, 29871, 32000, 29871, 13, 5618]

    ids = real("instructblip").prompt_format.encode("Write a short description for the image.")[0]
    assert ids == [32001, 2, 14350, 263, 3273, 6139, 363, 278, 1967, 29889]
    assert real("instructblip")._words("A dog?").tolist() == [101, 1037, 3899, 1029, 102]

    ids = real("minigpt4").prompt_format.encode("What is this?")[0]
    assert ids[0] == 1
    assert ids[34:42] == [2277, 29937, 29950, 7889, 29901, 529, 25518, 29958]
    assert ids[43:] == [1533, 25518, 29958, 1724, 338, 445, 29973, 2277, 29937, 7900, 22137, 29901]


@pytest.mark.parametrize("name", PROMPTS)
def test_control_tokens_in_a_users_text_stay_text(real, name):
    family = real(name)
    added = family.original_tokenizer.added_tokens_decoder
    controls = {token.content: i for i, token in added.items() if token.special}
    typed = "a " + " ".join(controls) + " b"
    evidence = family.prepare(picture(0))
    plain, hostile = (
        turns.with_response(family, turns.ask(family, Conversation.about(evidence, text)), text)
        for text in ("a b", typed)
    )
    found = [[i for i in turn.tokens().ids if i in controls.values()] for turn in (plain, hostile)]
    assert found[0] == found[1]
    assert family.tokenizer.decode(hostile.ids)[0] == typed


@pytest.mark.parametrize("name", ["llava", "qwen3_vl", "qwen3_5"])
def test_every_mhaldetect_span_maps_to_its_tokens(shared, real, name):
    family, checked = real(name), 0
    for record in official_records(shared):
        response = record["response"]
        ids, offsets = family.prompt_format.encode_response("Describe this image.", response)
        assert family.tokenizer.text(ids) == response
        for span in record["annotations"]:
            tokens = token_range(offsets, span["start"], span["end"])
            # By decoding, not by offsets: the tokens cover the span, and neither end one is spare.
            lengths = [
                len(family.tokenizer.text(ids[:count]))
                for count in (tokens[0], tokens[0] + 1, tokens[-1], tokens[-1] + 1)
            ]
            assert lengths[0] <= span["start"] < lengths[1]
            assert lengths[2] < span["end"] <= lengths[3]
            checked += 1
    assert checked > 1000


def test_the_original_llava_format_is_refused(shared):
    with pytest.raises(RoleBreakError, match=r"original LLaVA format.*llava-hf/llava-1\.5-7b-hf"):
        Model(shared / "checkpoints/llava-v1.5-7b", "float32", {})
