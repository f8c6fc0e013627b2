"""Checks of a model against transformers' eager attention, in float32."""

import numpy as np
import torch

from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.models.conversation import Conversation
from tests.models.checkpoints import VISUAL, picture
from tests.models.other_families import OTHER_FAMILIES

QUESTIONS = ["Is there a dog in the image?", "Is there a dining table in the image?", "Describe."]
RESPONSES = ["Yes", "No", "Yes, a man rides a red bus.", "Yes, a cat."]
PASSAGES = ["a dog, a bus.", "two chairs and a dining table, " * 6, "cat"]


def evidence_for(family):
    if family in (*VISUAL, "builtin"):
        return [picture(0, 300, 280), picture(1, 70, 200), picture(2, 130, 60)]
    if family in OTHER_FAMILIES:
        return [picture(0, 330, 150), picture(1, 70, 200), picture(2, 5, 4)]  # Wide, tall, tiny.
    return PASSAGES


def assert_matches(reference, image, prompt, trace):
    allocations, logprobs = reference.read(image, prompt, trace.token_ids, trace.sources)
    ids = trace.token_ids[trace.sources == 3]
    assert len(ids) > 0
    np.testing.assert_allclose(trace.allocations, allocations, atol=1e-4, rtol=0)
    np.testing.assert_allclose(trace.logprobs, logprobs[range(len(ids)), ids], atol=1e-3, rtol=0)


def check_forced(model, images, responses=RESPONSES):
    """All of several images' questions and answers in one batch, against one pass each."""
    family, reference = model.family, Reference(model.family)
    packs, image_of = [], {}
    for image in images:
        evidence = family.prepare(image)
        asked = [
            turns.ask(family, Conversation.about(evidence, question)) for question in QUESTIONS
        ]
        answered = [turns.with_response(family, turn, text) for turn in asked for text in responses]
        packs += pack(family, answered)
        image_of |= dict.fromkeys(answered, image)
    traces = dict(teacher_force(model, packs))
    assert traces.keys() == image_of.keys()
    for turn, trace in traces.items():
        assert_matches(reference, image_of[turn], turn.question, trace)


def check_generated(model, images):
    """Prompts of unequal lengths in one batch, against transformers' `generate` on each."""
    reference = Reference(model.family)
    asked = [make_turn(model, *pair) for pair in zip(images, QUESTIONS, strict=True)]
    traces = dict(decode(model, asked, 9))
    for image, turn in zip(images, asked, strict=True):
        trace, stops = traces[turn], model.family.stop_ids
        assert_matches(reference, image, turn.question, trace)
        inputs = reference.inputs(image, turn.question, turn.prompt.ids)
        with torch.no_grad():
            theirs = reference.network.generate(
                **inputs, max_new_tokens=9, do_sample=False, eos_token_id=list(stops)
            )[0, len(turn.prompt.ids) :].tolist()
        if "###" not in model.family.tokenizer.text(theirs) or not model.family.stop_text:
            assert trace.token_ids[trace.sources == 3].tolist() == [
                t for t in theirs if t not in stops
            ]
