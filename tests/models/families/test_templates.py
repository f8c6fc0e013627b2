"""Prompts' ids against those of transformers' processors, and of SentencePiece."""

import dataclasses
import json
import shutil
from pathlib import Path

import pytest
import sentencepiece
import transformers

import rolebreak_jax as rb
from rolebreak_jax.engine import turns
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop.reference import prompt_ids
from rolebreak_jax.interop.verify import verify
from rolebreak_jax.method import ProbeInfo, check_compatible
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.loading.tokenizer import Tokenizer
from rolebreak_jax.models.model import Model, read_family
from rolebreak_jax.models.testing.vocabularies import CHAT_TEMPLATE, LLAVA_TEMPLATE
from rolebreak_jax.store.format import read_manifest
from tests.models import checkpoints
from tests.models.checkpoints import picture

STRING_ONLY = "{% for m in messages %}{{ m.role + ': ' + m.content + '\n' }}{% endfor %}Reply:"
PRINTS_ANYTHING = "{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}Reply:"


@pytest.fixture
def copy(checkpoint, tmp_path):
    return lambda name: shutil.copytree(checkpoint(name), tmp_path / name)


def family_in(folder, **options):
    return read_family(ModelFiles(folder), options)


def add_tokens(folder, *tokens):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    tokenizer.add_tokens(list(tokens))
    tokenizer.save_pretrained(folder)
    return tokenizer


def test_a_thinking_checkpoint_answers_after_its_reasoning(copy):
    folder = copy("qwen3_vl")
    tokenizer = add_tokens(folder, "<think>", "</think>")
    (folder / "chat_template.jinja").write_text(CHAT_TEMPLATE + "{{ '<think>\n' }}")
    family = family_in(folder)
    turn = turns.with_response(
        family, turns.ask(family, Conversation.about(family.prepare(picture(0)), "A dog?")), "Yes"
    )
    ending = tokenizer("assistant\n<think>\n\n</think>\n\nYes").input_ids
    assert turn.tokens().ids[-len(ending) :].tolist() == ending


@pytest.mark.parametrize("name", ["llava", "qwen3_vl"])
def test_an_added_token_that_is_not_special_stays_whole(copy, name):
    tokenizer = add_tokens(folder := copy(name), "<box>", "zebrafish")
    text = "Is there a zebrafish in <box>the image?"
    ids = family_in(folder).tokenizer.encode(text)[0]
    assert ids == tokenizer(text, add_special_tokens=False).input_ids
    assert set(tokenizer.convert_tokens_to_ids(["<box>", "zebrafish"])) < set(ids)


def test_the_image_token_stays_text_even_if_it_is_not_marked_special(copy):
    path = copy("llava") / "tokenizer.json"
    state = json.loads(path.read_text())
    state["added_tokens"][-1]["special"] = False
    path.write_text(json.dumps(state))
    family = family_in(path.parent)
    assert family.prompt_format.encode("An <image>?")[0].count(family.image_token_id) == 1


@pytest.mark.parametrize(
    "files", [("processor_config.json", "chat_template.json"), ("chat_template.json",)]
)
def test_the_template_is_the_one_that_transformers_processor_picks(copy, files):
    folder = copy("llava")
    for name in files:
        (folder / name).write_text(json.dumps({"chat_template": LLAVA_TEMPLATE + name}))
    assert transformers.LlavaProcessor.from_pretrained(folder).chat_template.endswith(files[0])
    assert family_in(folder).prompt_format.describe().endswith(f"ASSISTANT:{files[0]}")


@pytest.mark.parametrize("template", [STRING_ONLY, PRINTS_ANYTHING])
@pytest.mark.parametrize(
    ("name", "image"),
    [("llava", "<image>\n"), ("qwen3_vl", "<|vision_start|><|image_pad|><|vision_end|>")],
)
def test_a_template_that_takes_only_strings(copy, name, image, template):
    (folder := copy(name)).joinpath("chat_template.jinja").write_text(template)
    family = family_in(folder, system_prompt="Be brief.")
    text = f"system: Be brief.\nuser: {image}A dog?\nReply:"
    assert family.prompt_format.encode("A dog?")[0] == family.original_tokenizer(text).input_ids


def test_a_template_that_trims_each_text(copy):
    template = CHAT_TEMPLATE.replace("else c.text", "else c.text | trim")
    (folder := copy("qwen3_vl")).joinpath("chat_template.jinja").write_text(template)
    padded, plain = (family_in(folder, system_prompt=s).prompt_format for s in (" Hi.\n", "Hi."))
    assert padded.encode("\n A dog? ") == plain.encode("A dog?")


@pytest.mark.parametrize(
    ("template", "message"),
    [("{{ raise_exception('No images.') }}", "failed: No images"), ("Hello", "drops or repeats")],
)
def test_a_template_that_cannot_be_used(copy, template, message):
    (folder := copy("llava")).joinpath("chat_template.jinja").write_text(template)
    with pytest.raises(RoleBreakError, match=message):
        Model(folder, "float32", {})


@pytest.mark.parametrize("name", ["minigpt4", "instructblip"])
def test_runs_of_spaces_are_tokenised_as_sentencepiece_does(copy, shared, name):
    folder, real = copy(name), shared / "checkpoints/llava-1.5-7b-hf/tokenizer.model"
    (folder / "tokenizer.json").unlink()
    shutil.copyfile(real, folder / "tokenizer.model")
    ours, theirs = family_in(folder).tokenizer, sentencepiece.SentencePieceProcessor(str(real))
    for text in ("A dog.  Is it   red?", " A dog", "</Img>  What is    this?\n\n "):
        assert ours.encode(text)[0] == theirs.encode(text)


def test_a_probe_refuses_the_same_weights_with_a_tokenizer_that_gives_other_ids(shared, tmp_path):
    folder = checkpoints.write_checkpoint(tmp_path, "llava", shared=shared)
    with_json = Model(folder, "float32", {})
    (folder / "tokenizer.json").unlink()
    without = Model(folder, "float32", {})
    ids = [m.family.prompt_format.encode("A dog?")[0] for m in (with_json, without)]
    assert len(ids[0]) == len(ids[1]) + 1

    def probe_for(identity):
        about = {"unit": "answer", "scored_token": "last", "eps": 1e-6}
        info = ProbeInfo(model=identity, prompt=with_json.prompt_identity, **about)
        probe = rb.load_probe("builtin/answers")
        return dataclasses.replace(probe, weights=probe.weights[:3, :4], info=info)

    check_compatible(probe_for(with_json.record), with_json.record, with_json.prompt_identity)
    with pytest.raises(RoleBreakError, match=r"other token ids.*tokenizer\.json"):
        check_compatible(probe_for(with_json.record), without.record, without.prompt_identity)
    check_compatible(probe_for(with_json.identity), without.record, without.prompt_identity)


@pytest.mark.parametrize(
    ("prompt", "response"), [("A zebrafish?", "Yes"), ("A dog?", "A zebrafish")]
)
def test_verify_sees_a_token_that_we_split(copy, monkeypatch, prompt, response):
    plain = transformers.AutoTokenizer.from_pretrained(folder := copy("llama"))
    add_tokens(folder, "zebrafish")
    assert verify(rb.load_model(folder), "a dog", prompt, response).passed
    build = Tokenizer.__init__
    monkeypatch.setattr(Tokenizer, "__init__", lambda self, *_: build(self, plain))
    verdict = verify(rb.load_model(folder), "a dog", prompt, response)
    assert verdict.allocation_error < 1e-4
    assert not verdict.passed
    assert "zebrafish" in verdict.token_difference


TEXTS = [("A dog?", "Yes"), ("  Qu'est-ce  que <think> ? 你好\n\n", " A  dog.\n")]


def assert_same_ids(family):
    image = "a dog, a bus. " if family.reads_text else picture(0, 130, 60)
    for question, response in TEXTS:
        asked = turns.ask(family, Conversation.about(family.prepare(image), question))
        ours = turns.with_response(family, asked, response).tokens().ids.tolist()
        assert ours == prompt_ids(family, image, question, response)


@pytest.mark.parametrize("name", [*checkpoints.FAMILIES, "gpt2", "builtin"])
def test_ids_equal_those_that_transformers_builds(checkpoint, name):
    assert_same_ids(family_in(checkpoint(name)))


@pytest.mark.parametrize("name", ["llava", "qwen3_5", "instructblip"])
def test_ids_equal_those_of_the_real_processors(shared, tmp_path, name):
    checkpoints.copy_real_files(tmp_path, name, shared)
    options = {"system_prompt": " Be brief.\n", "max_pixels": 64 * 64} if "qwen" in name else {}
    assert_same_ids(family_in(tmp_path, **options))


def test_a_store_refuses_other_token_ids_unless_it_recorded_none():
    old = read_manifest(Path(__file__).parents[2] / "store/store_v1/features/manifest.json")
    first, second = (dataclasses.replace(old, model=old.model | {"tokenizer": x}) for x in "ab")
    assert old.differences(first) == []
    assert first.differences(second) == ["model.tokenizer: 'a', not 'b'"]
