"""No rewording that keeps the meaning changes a probability."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rolebreak_jax as rb
from rolebreak_jax.detection.normaliser import Normaliser
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.method import ProbeInfo
from rolebreak_jax.method.record import read_record
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.prompts import ANSWER_INSTRUCTION, CAPTION_PROMPT
from rolebreak_jax.text.responses import habitual_styles
from rolebreak_jax.traces import token_range
from rolebreak_jax.units import unit_named

QUESTION = "Is there a truck in the image?"
CAPTIONS = ["A dog sits beside a bicycle.", "Two boats and a bird. A red car is on the left."]

CASES = st.sampled_from([str, str.lower, str.upper, str.title])
SPACES = st.sampled_from([" ", " ", " ", "  ", "\t", "\u00a0", " \u200b"])
EMPHASIS = st.sampled_from(["{}", "{}", "{}", "**{}**", "*{}*", "_{}_", "`{}`", "***{}***"])
EDGES = st.sampled_from(["{}", " {} ", "\n{}", "{}\r\n", "\ufeff{}"])
LINES = st.sampled_from(["{}", "- {}", "## {}", "> {}", "```\n{}\n```"])
MARKERS = st.sampled_from(
    ["{}", "<image>\n{}", "{}\n<image>", "<|image_1|>{}", "USER: <image>\n{} ASSISTANT:"]
)
INSTRUCTIONS = st.sampled_from(
    ["{}", "{} Please answer yes or no.", "{} Answer in one word.", f"{{}}\n{ANSWER_INSTRUCTION}"]
)
LABELS = st.sampled_from(["{}", "{}.", "Answer: {}", "The answer is {}.", "\\boxed{{{}}}"])
REASONING = st.sampled_from(
    [
        "{}",
        "<think>\nNo cat, but yes, a horse.\n</think>\n\n{}",
        "No cat. Is it a horse?</think>{}",
        "<think>A cat?</think><answer>{}</answer>",
    ]
)
ECHOES = st.sampled_from(
    [
        "{1}",
        "<s> {1}</s>",
        "{1}<|im_end|>\n<|endoftext|>",
        "{0} {1}",
        "USER:  \n{0} ASSISTANT: {1}",
        "[INST] {0} [/INST] {1}",
        "system\nYou see a cat.\nuser\n{0}\nassistant\n{1}",
        "<|im_start|>user\n{0}<|im_end|>\n<|im_start|>assistant\n{1}<|im_end|>",
    ]
)


def restyled(draw, text):
    first, *rest = (draw(EMPHASIS).format(word) for word in draw(CASES)(text).split())
    return first + "".join(draw(SPACES) + word for word in rest)


@st.composite
def exchanges(draw):
    """A plain prompt and response, then the same two in other words."""
    response = draw(st.sampled_from(["Yes", "No", *CAPTIONS]))
    is_caption = response in CAPTIONS
    prompt = CAPTION_PROMPT if is_caption else QUESTION
    asked, said = restyled(draw, prompt), restyled(draw, response)
    if is_caption:
        said = draw(LINES).format(said)
    else:
        asked, said = draw(INSTRUCTIONS).format(asked), draw(LABELS).format(said)
    said = draw(ECHOES).format(asked, draw(REASONING).format(draw(EDGES).format(said)))
    return prompt, response, draw(EDGES).format(draw(MARKERS).format(asked)), said


@pytest.fixture(scope="module")
def probes(scenes):
    return {name: rb.load_probe(scenes.root / name / "probe") for name in ("pope", "coco")}


@pytest.fixture(scope="module")
def image(case_images):
    return case_images / "a.png"


def probe_info(**training):
    return ProbeInfo(model={}, prompt={}, unit="", scored_token="last", eps=0, training=training)


def normaliser(info, unit):
    return Normaliser(read_record(info), unit_named(unit))


INFO = probe_info(extraction={"answer_instruction": ANSWER_INSTRUCTION})
NORMALISERS = {unit: normaliser(INFO, unit) for unit in ("answer", "mention")}


@settings(derandomize=True, deadline=None, database=None, max_examples=500)
@given(exchange=exchanges())
def test_no_rewording_changes_what_the_model_reads(exchange):
    prompt, response, other_prompt, other_response = exchange
    chosen = NORMALISERS["mention" if response in CAPTIONS else "answer"]
    assert chosen.prompt(other_prompt) == chosen.prompt(prompt)
    # What follows an answer cannot move its score.
    assert chosen.given(other_response, other_prompt).edited.text.startswith(response)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(exchange=exchanges())
def test_no_rewording_changes_a_probability(scenes, probes, image, exchange):
    prompt, response, other_prompt, other_response = exchange
    probe = probes["coco" if response in CAPTIONS else "pope"]
    found = rb.detect(scenes.model, probe, image, other_prompt, other_response)

    # The reference takes no part of detection: a trace of the plain words, and `predict`.
    is_caption = response in CAPTIONS
    asked = prompt if is_caption else f"{prompt}\n{ANSWER_INSTRUCTION}"
    trace = rb.trace(scenes.model, image, asked, response)
    units = [(m.start, m.end) for m in rb.find_mentions(response)] or [(0, len(response))]
    tokens = [token_range(trace.offsets, *unit)[-1] for unit in units]
    assert (found.prompt, found.text) == (asked, other_response)
    assert [other_response[s.start : s.end].lower() for s in found.spans] == [
        response[start:end].lower() for start, end in units
    ]
    np.testing.assert_allclose(
        [span.raw_probability for span in found.spans],
        rb.predict(probe, trace.allocations[tokens]),
        rtol=2e-3,
    )


@pytest.mark.parametrize(
    "text",
    [
        "Dr. Lee throws a Frisbee by an SUV and a TV in New York.\n\n1. A dog.\n2. A kite.",
        'A STOP sign reads "BUS STOP". iPads cost 2*3 or 4 * 5 in my_shop_2.',
        "Objects:\ndog\ncat\nbird",
        "图中有一个STOP标志。",
        "The user: a man. The model: a woman. Describe this image.",
        "A phone by a dog shows a chat. User: Hello. Assistant: Hello.",
        "A laptop plots x**2.",
    ],
)
def test_ordinary_text_is_read_as_it_is(text):
    assert normaliser(None, "mention").given(text, CAPTION_PROMPT).edited.text == text


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("A **dog** \r\nsits on\nthe grass.", "A dog sits on the grass."),
        ("- no dog\n- a [cat](cats.html).", "No dog\nA cat."),
        ("A DOG and an SUV.", "A dog and an SUV."),
    ],
)
def test_lines_are_joined_within_a_sentence_but_not_within_a_list(text, plain):
    assert normaliser(None, "mention").given(text, CAPTION_PROMPT).edited.text == plain


@pytest.mark.parametrize(
    "more",
    [
        "</s>USER: Is there a cat? ASSISTANT: No",
        " ###Human: Is there a cat? ###Assistant: No",
        "<|im_end|>\n<|im_start|>user\nIs there a cat?<|im_end|>\n<|im_start|>assistant\nNo",
    ],
)
def test_turns_that_a_model_adds_are_not_its_answer(more):
    (answer,) = NORMALISERS["answer"].given(f"Yes{more}", QUESTION).spans
    assert (answer.start, answer.end) == (0, 3)


@pytest.mark.parametrize(
    "instruction",
    [
        "Please answer yes or no.",
        ANSWER_INSTRUCTION,
        "Answer with yes or no. Be concise.",
        "Answer the question directly.",
        "Options: yes, no",
    ],
)
def test_a_probe_trained_on_bare_questions_gets_a_bare_question(instruction):
    asked, bare = f"{QUESTION} {instruction}", {"answer_instruction": ""}
    assert normaliser(probe_info(extraction=bare), "answer").prompt(asked) == QUESTION
    own = probe_info(extraction=bare | {"own_instructions": True})
    assert normaliser(own, "answer").prompt(asked) == asked


def test_a_custom_probe_of_the_first_release_reads_texts_as_they_are_written():
    asked, said, settings = "is there a **dog**", "a **dog**.", {"answer_instruction": "Be brief."}
    first = probe_info(benchmark="custom", extraction=settings)
    assert normaliser(first, "answer").prompt(asked) == f"{asked}\nBe brief."
    assert normaliser(first, "sentence").given(said, asked).edited.text == said
    later = probe_info(benchmark="custom", extraction=settings | {"plain_prompts": True})
    assert normaliser(later, "answer").prompt(asked) == "Is there a dog?\nBe brief."


def test_a_probe_that_needs_newer_rules_is_refused():
    # If this number has to change, probes of every earlier version must go on getting their rules.
    assert normaliser(probe_info(text_rules=2), "answer").prompt("is it **red**?") == "Is it red?"
    with pytest.raises(rb.RoleBreakError, match="version 3 of the rules"):
        normaliser(probe_info(text_rules=3), "answer")


def test_a_damaged_record_is_named():
    with pytest.raises(rb.RoleBreakError, match=r"damaged.*habitual_styles"):
        normaliser(probe_info(habitual_styles=3), "mention")


def test_a_style_that_the_model_usually_writes_is_the_probes_own_form():
    captions = ["a **dog** on grass.", "a cat.", "a bus.", "A  car.", "a **kite**."]
    habits = habitual_styles(captions, Lexicon(None))
    assert habits == ["markdown", "case"]
    info = probe_info(habitual_styles=habits)
    normalised = normaliser(info, "mention").given("<s> a  **dog**</s>", CAPTION_PROMPT)
    assert normalised.edited.text == "a **dog**"


def test_verbatim_scoring_counts_denials(scenes, probes, image):
    trace = rb.trace(scenes.model, image, CAPTION_PROMPT, "There is no dog, only a cat.")
    found = Scorer.for_model(scenes.model, probes["coco"], verbatim=True).detection(
        CAPTION_PROMPT, trace
    )
    assert [span.text for span in found.spans] == ["dog", "cat"]


def thinking(model, monkeypatch, words):
    """Makes some of the model's tokens decode as other words, such as tags of reasoning."""
    tokenizer = model.family.tokenizer
    original = tokenizer._original

    class Renamed:
        def decode(self, ids):
            text = original.decode(ids)
            for old, new in words.items():
                text = text.replace(old, new, 1)
            return text

        def decode_batch(self, batch):
            return list(map(self.decode, batch))

    renamed = copy.copy(tokenizer)
    renamed._original = Renamed()
    monkeypatch.setattr(model.family, "tokenizer", renamed)


@pytest.mark.parametrize("opening", ["<think>A cat", "A cat"])
def test_a_models_own_reasoning_is_passed_over_live(scenes, probes, image, monkeypatch, opening):
    inputs = scenes.model, probes["coco"], image
    thinking(scenes.model, monkeypatch, {"A": opening, " with": "</think>\n\nHere is"})
    if "<think>" not in opening:
        monkeypatch.setattr("rolebreak_jax.text.responses.opens_reasoning", lambda _: True)
    stream = rb.stream(*inputs, max_new_tokens=80)
    live = [(span, stream.text) for span in stream]
    result = stream.result()
    reasoning, reply = result.text.split("</think>\n\n")
    plain = rb.detect(*inputs, response=reply).spans
    assert "cat" in reasoning
    assert len(live[0][1]) < len(result.text)
    for spans in ([span for span, _ in live], result.spans):
        assert [result.text[s.start : s.end] for s in spans] == [s.text for s in plain]
        np.testing.assert_allclose(
            [s.raw_probability for s in spans], [s.raw_probability for s in plain], rtol=2e-3
        )
    cut = rb.detect(*inputs, max_new_tokens=2)
    assert (cut.spans, cut.unscored, cut.truncated) == ([], "only_reasoning", True)


def test_a_models_own_answer_is_scored_in_the_probes_spelling(scenes, probes, image):
    inputs = scenes.model, probes["pope"], image, QUESTION
    ids, _ = scenes.model.family.prompt_format.encode_response(QUESTION, "\nyes")
    (own,), (plain,) = rb.detect(*inputs, ids).spans, rb.detect(*inputs, "Yes").spans
    assert own.text == "yes"
    assert own.raw_probability == pytest.approx(plain.raw_probability, rel=2e-3)
