import importlib.resources
import itertools

import numpy as np
import pytest
import torch
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st

import rolebreak_jax as rb
from rolebreak_jax.demo import scenes, wording
from rolebreak_jax.models.families.llava import VICUNA_SYSTEM_PROMPT
from rolebreak_jax.recipes.demo_model.blueprint import write_blueprint

FOLDER = importlib.resources.files("rolebreak_jax.demo") / "model"
SCENES = list(itertools.islice(scenes.scenes("test"), 20))


@pytest.fixture(scope="module")
def model():
    return rb.load_model(FOLDER)


def test_the_checkpoint_is_small_enough_to_ship():
    assert sum(path.stat().st_size for path in FOLDER.iterdir()) < 5_000_000


def test_the_shipped_tokenizer_and_template_are_the_ones_that_training_writes(tmp_path):
    write_blueprint(tmp_path)
    for name in ("tokenizer.json", "chat_template.jinja", "preprocessor_config.json"):
        assert (tmp_path / name).read_text() == (FOLDER / name).read_text()


@settings(deadline=None, derandomize=True)
@given(st.text())
def test_any_text_survives_the_tokenizer(model, text):
    tokenizer = model.family.tokenizer
    assert tokenizer.text(tokenizer.encode(text)[0]) == text


@pytest.mark.parametrize("answer", ["Yes", "No"])
def test_an_answer_is_one_token(model, answer):
    ids, _ = model.family.prompt_format.encode_response("Is there a dog in the image?", answer)
    assert [model.family.tokenizer.text([token]) for token in ids] == [f" {answer}"]


def test_transformers_opens_the_checkpoint_and_writes_the_same_caption(model):
    reference, report = transformers.LlavaForConditionalGeneration.from_pretrained(
        FOLDER, output_loading_info=True
    )
    assert not any(report.values())
    processor = transformers.AutoProcessor.from_pretrained(FOLDER)
    image = scenes.draw(SCENES[0])
    messages = [
        {"role": "system", "content": [{"type": "text", "text": VICUNA_SYSTEM_PROMPT}]},
        {
            "role": "user",
            "content": [{"type": "image"}, {"type": "text", "text": wording.DESCRIBE}],
        },
    ]
    text = processor.apply_chat_template(messages, add_generation_prompt=True)
    assert text == f"{VICUNA_SYSTEM_PROMPT} USER: <image>\n{wording.DESCRIBE} ASSISTANT:"
    with torch.no_grad():
        inputs = processor(images=image, text=text, return_tensors="pt")
        *expected, end = reference.generate(**inputs, max_new_tokens=64)[0].tolist()
    assert end == processor.tokenizer.eos_token_id
    np.testing.assert_array_equal(rb.generate(model, image, wording.DESCRIBE).token_ids, expected)


def test_captions_name_most_of_what_is_there_and_little_else(model):
    named = right = 0
    for scene in SCENES:
        caption = rb.generate(model, scenes.draw(scene), wording.DESCRIBE).text
        categories = {mention.category for mention in rb.find_mentions(caption)}
        named += len(categories)
        right += len(categories.intersection(scene.categories))
    assert right > 0.8 * named
    assert right > 0.8 * sum(len(scene.groups) for scene in SCENES)


def test_answers_follow_the_picture(model):
    # Each question is put to a scene that has the object and to one that lacks it.
    right = []
    for scene in SCENES:
        name = scene.categories[0]
        without = next(other for other in SCENES if name not in other.categories)
        for shown, answer in ((scene, "Yes"), (without, "No")):
            question = wording.existence_question(shown, name).text
            right.append(rb.generate(model, scenes.draw(shown), question).text.startswith(answer))
    assert np.mean(right) > 0.8
