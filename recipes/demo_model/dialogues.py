"""The conversations about a scene that the model is trained on."""

import random
from collections.abc import Iterator

from rolebreak_jax.demo import wording
from rolebreak_jax.demo.scenes import PLACES, Scene, choose_category
from rolebreak_jax.recipes.training import Dialogue
from rolebreak_jax.text.prompts import ANSWER_INSTRUCTION

_SUFFIX = f"\n{ANSWER_INSTRUCTION}"
_CORRECTION = ", or rather"
_SLIP_RATE = 0.25
_PARAPHRASES = (
    "Describe the image.",
    "Describe this image in detail.",
    "Please describe this image in detail.",
    "What is in this image?",
    "What do you see?",
)

# Each of these becomes one token, which shortens training.
STOCK_PHRASES = (
    _SUFFIX,
    _CORRECTION,
    " in the image?",
    " in this image?",
    *(f" {place}" for place in PLACES),
)


def dialogues(scene: Scene, rng: random.Random) -> Iterator[Dialogue]:
    yield _description(scene, wording.DESCRIBE, rng)
    yield _description(scene, rng.choice(_PARAPHRASES), rng)
    questions = list(_questions(scene, rng))
    rng.shuffle(questions)  # The last ones may not fit in the training row.
    for question in questions:
        prompt = question.text + (_SUFFIX if rng.random() < 0.6 else "")
        right, wrong = ("Yes", "No") if question.truth else ("No", "Yes")
        yield Dialogue(prompt, right)
        if rng.random() < _SLIP_RATE:
            yield Dialogue(prompt, f"{wrong}{_CORRECTION} {right.lower()}", ((0, len(wrong)),))


def _description(scene: Scene, prompt: str, rng: random.Random) -> Dialogue:
    response, *parts = wording.caption_parts(scene)
    slips = []
    for group, phrase, rest in zip(scene.groups, parts[::2], parts[1::2], strict=True):
        if rng.random() < _SLIP_RATE:
            wrong = wording.noun_phrase(wording.mistaken(scene, group, rng))
            slips.append((len(response), len(response) + len(wrong)))
            phrase = f"{wrong}{_CORRECTION} {phrase},"
        response += phrase + rest
    return Dialogue(prompt, response, tuple(slips))


def _questions(scene: Scene, rng: random.Random) -> Iterator[wording.Question]:
    absent = wording.absent(scene)
    for present in scene.categories:
        missing = choose_category(rng, scene.setting, absent)
        absent.remove(missing)
        for name in (present, missing):
            yield wording.existence_question(scene, name, rng.choice(("the", "the", "this")))
    for ask in (wording.colour_question, wording.number_question, wording.place_question):
        for group in rng.sample(scene.groups, 2):
            yield ask(group, rng.random() < 0.5, rng)
