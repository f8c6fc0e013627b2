import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rolebreak_jax as rb
from rolebreak_jax.engine import batching, turns
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.traces import token_range
from tests.models.checkpoints import FAMILIES, picture, write_checkpoint

WORDS = st.text(st.sampled_from("abdgo.,é你😀<>"), min_size=1, max_size=6)


@pytest.mark.parametrize("name", ["llava", "qwen3_vl"])
@settings(derandomize=True, deadline=None, database=None)
@given(words=st.lists(WORDS, min_size=1, max_size=6), gap=st.sampled_from([" ", "  ", "\n"]))
def test_a_span_maps_to_the_tokens_that_spell_it(model, name, words, gap):
    family, text = model(name).family, gap.join(words)
    ids, encoded = family.prompt_format.encode_response("Describe.", text)
    decoded_text, decoded = family.tokenizer.decode(ids)
    assert decoded_text == text
    start = 0
    for word in words:
        for offsets in (encoded, decoded):
            tokens = token_range(offsets, start, start + len(word))
            assert family.tokenizer.text(ids[tokens.start : tokens.stop]).strip() == word
        start += len(word) + len(gap)


@pytest.mark.parametrize("name", FAMILIES)
def test_control_tokens_in_a_users_text_stay_text(model, name):
    family = model(name).family
    added = family.original_tokenizer.added_tokens_decoder
    controls = {token.content: i for i, token in added.items() if token.special}
    typed, found = "a " + " ".join(controls), []
    for text in ("a", typed):
        evidence = family.prepare(text if family.reads_text else picture(0))
        turn = turns.with_response(
            family, turns.ask(family, Conversation.about(evidence, text)), text
        )
        found.append([token for token in turn.tokens().ids if token in controls.values()])
    assert found[0] == found[1]
    assert family.tokenizer.decode(turn.ids)[0] == typed


def test_a_passage_is_the_image_source(model):
    trace = rb.trace(model("llama"), " a dog, a bus. ", "Is there a cat?", "No")
    decode = model("llama").family.original_tokenizer.decode
    assert [decode(trace.token_ids[trace.sources == source]) for source in range(4)] == [
        "<|im_start|>user\nThe image shows:",
        " a dog, a bus.",
        "\nIs there a cat?<|im_end|>\n<|im_start|>assistant\n",
        "No",
    ]


def test_a_base_model_without_a_chat_template(tmp_path):
    (write_checkpoint(tmp_path, "llama") / "chat_template.jinja").unlink()
    model = rb.load_model(tmp_path, passage_intro="Context:")
    text = model.family.tokenizer.text(rb.trace(model, "a dog.", "A cat?", "No").token_ids)
    assert text == "Context: a dog.\nQuestion: A cat?\nAnswer: No"


def test_instructblip_has_a_structural_zero(model):
    trace = rb.trace(model("instructblip"), picture(0), "A cat?", "No")
    assert not trace.allocations[..., 0].any()
    assert np.isfinite(rb.ilr(trace.allocations)).all()


def test_an_empty_response(model):
    assert rb.trace(model("llava"), picture(0), "A cat?", "").allocations.shape == (0, 3, 4, 4)


@pytest.mark.parametrize("ending", ["###", " ###", "\n###"])
def test_minigpt4_stops_before_its_stop_string(model, monkeypatch, ending):
    port = model("minigpt4")
    script = iter(port.family.prompt_format.encode_response("", f"A dog.{ending}Human: a")[0])
    fetch = batching.fetch
    monkeypatch.setattr(
        batching, "fetch", lambda step: fetch(step) | {"next_token": np.array([[next(script)]])}
    )
    trace = rb.generate(port, picture(0), "Describe.", 30)
    assert trace.text == "A dog."
    assert len(trace.allocations) == len(port.family.prompt_format.encode_response("", "A dog.")[0])
