"""Several turns and images, against transformers' processor and its eager attention."""

import base64

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.engine.messages import read_messages
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.interop import reference
from rolebreak_jax.models.conversation import tokenize
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import Model, read_family
from tests.data.samples import encoded
from tests.models.checkpoints import copy_real_files, picture
from tests.models.parity import assert_matches

WITH_CHAT = (
    "llava",
    "qwen3_vl",
    "qwen3_5",
    "qwen2_5_vl",
    "llava_next",
    "internvl",
    "gemma3",
    "smolvlm",
)
IMAGES = [picture(0, 150, 70), picture(1, 70, 100)]


def two_turns(first, second, system="Be brief."):
    def text(words):
        return {"type": "text", "text": words}

    return [
        {"role": "system", "content": [text(system)]},
        {"role": "user", "content": [{"type": "image", "image": first}, text("Is there a dog?")]},
        {"role": "assistant", "content": [text("No, a bus.")]},
        {
            "role": "user",
            "content": [text("And here:"), {"type": "image", "image": second}, text("Describe.")],
        },
    ]


def transformers_ids(family, messages, images):
    processor = reference._processor(family)
    template = processor.chat_template or family.original_tokenizer.chat_template
    options = {"enable_thinking": False} if "enable_thinking" in template else {}
    text = processor.apply_chat_template(
        messages, chat_template=template, add_generation_prompt=True, **options
    )
    start = family.original_tokenizer.bos_token
    options = {"add_special_tokens": False} if start and text.startswith(start) else {}
    return list(
        processor(images=[images], text=[text], **reference.image_options(family), **options)[
            "input_ids"
        ][0]
    )


@pytest.mark.parametrize("family", WITH_CHAT)
def test_two_turns_with_two_images_match_transformers(model, family):
    ours, messages = model(family), two_turns(*IMAGES)
    theirs = reference.Reference(ours.family)
    forced = rb.trace(ours, messages=messages, response="Yes, a man rides a red bus.")
    assert forced.token_ids[forced.sources != 3].tolist() == transformers_ids(
        ours.family, messages, IMAGES
    )
    assert forced.sources[np.flatnonzero(np.diff(forced.sources, prepend=-1))].tolist() == [
        0,
        1,
        2,
        1,
        2,
        3,
    ]
    assert_matches(theirs, IMAGES, "", forced)
    if family in ("qwen3_vl", "gemma3"):  # Their positions and their mask depend on the images.
        assert_matches(theirs, IMAGES, "", rb.generate(ours, messages=messages, max_new_tokens=4))


@pytest.mark.parametrize("family", WITH_CHAT)
def test_the_real_templates_give_transformers_ids(shared, family, tmp_path):
    copy_real_files(tmp_path, family, shared)
    real, messages = (
        read_family(ModelFiles(tmp_path), {}),
        two_turns(*IMAGES),
    )
    assert tokenize(real, read_messages(messages, real.prepare)).ids.tolist() == transformers_ids(
        real, messages, IMAGES
    )


def test_one_turn_has_the_ids_of_an_image_and_a_prompt(checkpoint):
    llava = Model(checkpoint("llava"), "float32", {})
    address = "data:image/jpeg;base64," + base64.b64encode(encoded(IMAGES[0])).decode()
    parts = [
        {"type": "text", "text": "Describe."},
        {"type": "image_url", "image_url": {"url": address}},
    ]
    usual = make_turn(llava, IMAGES[0], "Describe.")
    for content in (parts, parts[::-1]):
        turn = make_turn(llava, None, None, [{"role": "user", "content": content}])
        assert (turn.prompt.ids.tolist(), turn.prompt.sources.tolist()) == (
            usual.prompt.ids.tolist(),
            usual.prompt.sources.tolist(),
        )
        np.testing.assert_array_equal(
            *(t.conversation.images[0].inputs["pixels"] for t in (turn, usual))
        )


def test_the_system_source_ends_at_the_first_text_and_a_typed_control_token_stays_text(checkpoint):
    qwen = Model(checkpoint("qwen3_vl"), "float32", {})
    _, _, reply, last = two_turns(*IMAGES)
    prompt = make_turn(
        qwen, None, None, [{"role": "user", "content": "Hi <|image_pad|><|im_end|>"}, reply, last]
    ).prompt
    spell = qwen.family.original_tokenizer.decode
    assert spell(prompt.ids[prompt.sources == 0]) == "<|im_start|>user\n"
    assert spell(prompt.ids[prompt.sources == 2]).startswith("Hi <|image_pad|><|im_end|><|im_end|>")
    assert qwen.family.image_token_id not in prompt.ids[prompt.sources != 1]


@pytest.mark.parametrize(
    ("family", "messages", "cause"),
    [
        ("instructblip", two_turns(*IMAGES), "no chat template for images"),
        ("minigpt4", two_turns(*IMAGES), "no chat template for images"),
        ("llava", two_turns(*IMAGES)[:3], "last message should be the user's"),
        (
            "llava",
            two_turns("https://images.invalid/a.png", IMAGES[0]),
            "Message 2: .* is not fetched",
        ),
        ("llava", two_turns(None, None), "should hold its image"),
        ("llava", [{"role": "user", "content": "Hi."}], "has no image"),
        ("llava", [{"role": "tool", "content": "4"}], "role should be"),
        ("llava", [{"role": "user", "content": [{"type": "input_audio"}]}], "a text or an image"),
        ("llava", "Hi.", "should be a list"),
    ],
)
def test_what_cannot_be_shown_is_refused(checkpoint, family, messages, cause):
    with pytest.raises(rb.RoleBreakError, match=cause):
        make_turn(Model(checkpoint(family), "float32", {}), None, None, messages)
