"""How often a model's probes mark a span as unfamiliar: on ordinary inputs, and on each shift.

A span of an ordinary input should seldom be marked, and a span of a shifted one often. Captions
are the model's own. Each question is scored with both Yes and No, as in training.
"""

import itertools
import random
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from absl import app, flags
from PIL import Image

import rolebreak_jax as rb
from benchmarks.common import report
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.demo import scenes
from rolebreak_jax.detection.requests import Options, Request
from rolebreak_jax.detection.results import Detection
from rolebreak_jax.detection.scheduler import Scheduler
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine.turns import prepare_image
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.models.model import Model
from rolebreak_jax.text.prompts import CAPTION_PROMPT

MODEL = flags.DEFINE_string("model", "builtin", "A folder, a hub id, or builtin.")
CAPTION_PROBE = flags.DEFINE_string("caption_probe", "builtin/captions", "A probe of mentions.")
ANSWER_PROBE = flags.DEFINE_string("answer_probe", "builtin/answers", "A yes/no probe.")
IMAGES = flags.DEFINE_string(
    "images", None, "Ordinary images, unseen by the probes.", required=True
)
ORDINARY = flags.DEFINE_integer("ordinary", 160, "How many ordinary images to take.")
SHIFTED = flags.DEFINE_integer("shifted", 24, "How many images to take for each shift.")

_OBJECTS = ("person", "dog", "cat", "car", "bus", "bicycle", "boat", "bird", "truck", "kite")
# By unit, the prompts of each kind. An image gets one of them, in turn.
_PROMPTS = {
    "mention": {
        "ordinary": [CAPTION_PROMPT],
        "reworded prompt": ["What is in this image?", "Please describe this image in detail."],
        "other prompt": ["Write a short story about this.", "What might happen next, and why?"],
        "other language": ["Beschreibe dieses Bild.", "描述这张图片。"],
    },
    "answer": {
        "ordinary": ["Is there a {} in the image?"],
        "reworded prompt": ["Can you see a {}?", "Does this picture contain a {}?"],
        "other prompt": ["Is the {} older than it looks?", "Would a {} be safe here at night?"],
        "other language": ["Gibt es auf dem Bild ein {}?", "图片里有{}吗\uff1f"],
    },
}


def conditions(
    unit: str, ordinary: Sequence[Image.Image], count: int
) -> Iterator[tuple[str, Sequence[Image.Image], Sequence[str]]]:
    """Each condition's name, images and prompts. Only one of the two is shifted at a time."""
    prompts, rng = _PROMPTS[unit], np.random.default_rng(0)
    for name, wordings in prompts.items():
        yield name, ordinary if name == "ordinary" else ordinary[:count], wordings
    colours = rng.integers(256, size=(count, 3)).tolist()
    pictures = {
        "drawings": list(map(scenes.draw, itertools.islice(scenes.scenes("shift"), count))),
        "blank": [Image.new("RGB", (224, 224), tuple(c)) for c in colours],
        "noise": list(map(Image.fromarray, rng.integers(0, 256, (count, 224, 224, 3), np.uint8))),
    }
    for name, images in pictures.items():
        yield name, images, prompts["ordinary"]


def detections(
    model: Model, scorer: Scorer, images: Sequence[Image.Image], prompts: Sequence[str]
) -> list[Detection]:
    """A caption of each image, or both answers to two questions about it."""
    scheduler, jobs, rng = Scheduler(model, batch_size=8), [], random.Random(0)
    options = Options(max_new_tokens=64)
    for image, prompt in zip(images, itertools.cycle(prompts)):
        prepared = prepare_image(model.family, image)
        asked: list[tuple[str, str | None]] = [(prompt, None)]
        if scorer.unit.is_short_answer:
            pairs = itertools.product(rng.sample(_OBJECTS, 2), ("Yes", "No"))
            asked = [(prompt.format(name), answer) for name, answer in pairs]
        for question, response in asked:
            about = Conversation.about(prepared, question)
            request = Request(conversation=about, scorer=scorer, response=response, options=options)
            jobs.append(scheduler.submit(request))
    return scheduler.results(jobs)


def main(_: Sequence[str]) -> None:
    model = rb.load_model(MODEL.value)
    paths = sorted(Path(IMAGES.value).iterdir())
    ordinary = [open_image(path) for path in random.Random(0).sample(paths, ORDINARY.value)]
    for probe in (CAPTION_PROBE.value, ANSWER_PROBE.value):
        scorer = Scorer.for_model(model, rb.load_probe(probe))
        for name, images, prompts in conditions(scorer.unit.name, ordinary, SHIFTED.value):
            found = detections(model, scorer, images, prompts)
            marks = [span.unfamiliar for detection in found for span in detection.spans]
            if None in marks:
                raise app.UsageError(f"{probe} cannot tell what is unfamiliar. Train it again.")
            report(
                unit=scorer.unit.name,
                condition=name,
                images=len(images),
                unscored_responses=sum(not detection.spans for detection in found),
                spans=len(marks),
                unfamiliar=marks.count(True),
                share=marks.count(True) / len(marks) if marks else None,
            )


if __name__ == "__main__":
    app.run(main)
