"""`rb.watch` around transformers' own `generate`, against `rb.detect` on the same tokens."""

import numpy as np
import pytest
import torch
import transformers

import rolebreak_jax as rb
from rolebreak_jax.interop import reference
from rolebreak_jax.interop.prompt_check import read_prompt
from rolebreak_jax.models.conversation import Conversation, Message, tokenize
from tests.models.checkpoints import picture

QUESTIONS = ["Describe.", "Is there a dining table in the image? Say more."]
IMAGES = [picture(0, 150, 70), picture(1, 70, 100)]


def random_probe(model):
    rng, shape = np.random.default_rng(0), (model.identity["layers"], model.identity["heads"])
    return rb.fit_probe(rng.dirichlet(np.ones(4), (40, *shape)), np.arange(40) % 2, C=0.01)


def their_side(ours, attention="sdpa", system=None):
    family, processor = ours.family, reference._processor(ours.family)
    network = transformers.AutoModelForImageTextToText.from_pretrained(
        family.folder, attn_implementation=attention
    )
    system = family.options["system_prompt"] if system is None else system
    start = [{"role": "system", "content": [{"type": "text", "text": system}]}] * bool(system)
    asked = [
        [*start, {"role": "user", "content": [{"type": "image"}, {"type": "text", "text": q}]}]
        for q in QUESTIONS
    ]
    texts = processor.apply_chat_template(
        asked, add_generation_prompt=True, chat_template=family.original_tokenizer.chat_template
    )
    processor.tokenizer.pad_token = processor.tokenizer.eos_token
    options = {
        "padding": True,
        "padding_side": "left",
        "return_tensors": "pt",
        **reference.image_options(family),
    }
    return (
        network,
        processor,
        processor(text=texts, images=[[image] for image in IMAGES], **options),
    )


@pytest.mark.parametrize(
    ("family", "attention"),
    [
        ("llava", "eager"),
        ("llava", "sdpa"),
        ("qwen3_vl", "sdpa"),
        ("qwen3_5", "sdpa"),
        ("gemma3", "sdpa"),
        ("smolvlm", "sdpa"),
    ],
)
def test_a_sampled_padded_batch_gets_detects_verdicts_and_the_same_tokens(model, family, attention):
    ours, options = (
        model(family),
        {"max_new_tokens": 5, "do_sample": True, "num_return_sequences": 2},
    )
    network, processor, inputs = their_side(ours, attention)
    options["suppress_tokens"] = [ours.family.image_token_id]
    torch.manual_seed(0)
    plain, probe = network.generate(**inputs, **options), random_probe(ours)
    torch.manual_seed(0)
    with rb.watch(network, processor, probe, unit="word") as watching:
        assert torch.equal(network.generate(**inputs, **options), plain)
    assert "generate" not in vars(network)
    assert len(watching.detections) == 4
    assert max(len(found.trace.logprobs) for found in watching.detections) == 5
    for row, found in enumerate(watching.detections):
        ids = found.trace.token_ids[found.trace.sources == 3].tolist()
        expected = rb.detect(ours, probe, IMAGES[row // 2], QUESTIONS[row // 2], ids, unit="word")
        assert (found.prompt, found.text) == (expected.prompt, expected.text)
        for name in ("sources", "allocations", "logprobs", "entropies"):
            np.testing.assert_allclose(
                getattr(found.trace, name), getattr(expected.trace, name), atol=1e-3
            )
        np.testing.assert_allclose(
            *([s.probability for s in d.spans] for d in (found, expected)), atol=0.005
        )


def test_what_differs_from_the_probes_training_is_named(model, scenes):
    llava, probe = model("llava"), random_probe(model("llava"))
    network, processor, inputs = their_side(llava)
    with (
        pytest.raises(rb.RoleBreakError, match="was trained for"),
        rb.watch(network, processor, rb.load_probe(scenes.root / "coco/probe")),
    ):
        pass
    with rb.watch(network, processor, probe, unit="word"):
        for changed, cause in (
            (their_side(llava, system="")[2], "before the image, but the probe was trained with"),
            (dict(inputs) | {"num_beams": 2}, "not num_beams"),
            (
                dict(inputs) | {"attention_mask": inputs["attention_mask"].flip(1)},
                "Pad on the left",
            ),
        ):
            with pytest.raises(rb.RoleBreakError, match=cause):
                network.generate(**changed, max_new_tokens=2)


def test_a_picture_that_was_prepared_otherwise_is_refused(model, monkeypatch):
    ours = model("smolvlm")
    network, processor, _ = their_side(ours)
    asked = [{"role": "user", "content": [{"type": "image"}, {"type": "text", "text": "Why?"}]}]
    small = processor(
        text=processor.apply_chat_template(asked, add_generation_prompt=True),
        images=IMAGES[:1],
        size=processor.image_processor.max_image_size,
        return_tensors="pt",
    )
    with (
        rb.watch(network, processor, random_probe(ours), unit="word"),
        pytest.raises(rb.RoleBreakError, match="fewer tiles"),
    ):
        network.generate(**small, max_new_tokens=2)

    network, processor, _ = their_side(model("llava"))
    monkeypatch.setattr(processor.image_processor, "do_pad", True, raising=False)
    with (
        pytest.raises(rb.RoleBreakError, match="preprocessing='crop'"),
        rb.watch(network, processor, random_probe(model("llava")), unit="word"),
    ):
        pass


@pytest.mark.parametrize("family", ["llava", "qwen3_vl", "gemma3", "smolvlm"])
def test_a_later_turn_is_judged_by_its_own_question(model, family):
    family = model(family).family
    turns = (
        Message("user", (family.prepare(IMAGES[0]), "Describe.")),
        Message("assistant", ("A dog.",)),
        Message("user", ("Is there a cat?",)),
    )
    prompt = read_prompt(family, tokenize(family, Conversation(turns, as_written=True)).ids)
    assert (prompt.question, prompt.is_single_turn) == ("Is there a cat?", False)


def test_the_padding_after_a_stopped_sequence_is_not_its_response(model):
    ours = model("llava")
    network, processor, inputs = their_side(ours)
    length = inputs["input_ids"].shape[1]

    def first_stops_early(ids, _):
        return torch.tensor([ids.shape[1] >= length + 2, False])

    with rb.watch(network, processor, random_probe(ours), unit="word") as watching:
        network.generate(
            **inputs,
            max_new_tokens=5,
            pad_token_id=0,
            stopping_criteria=[first_stops_early],
            suppress_tokens=[0, ours.family.image_token_id, *ours.family.stop_ids],
        )
    found = [(len(each.trace.logprobs), each.truncated) for each in watching.detections]
    assert found == [(2, False), (5, True)]
