"""One image and one prompt, for library users."""

import os
from collections.abc import Sequence

from PIL import Image

from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import Request, decode
from rolebreak_jax.engine.forcing import force
from rolebreak_jax.engine.packing import pack
from rolebreak_jax.engine.turns import Trace
from rolebreak_jax.models.model import Model

ImageLike = Image.Image | str | os.PathLike[str]


def make_request(model: Model, image: ImageLike, prompt: str) -> Request:
    is_passage = model.family.reads_text and isinstance(image, str)
    evidence = turns.prepare_evidence(model.family, str(image) if is_passage else open_image(image))
    return evidence, turns.ask(model.family, evidence, prompt)


def trace(model: Model, image: ImageLike, prompt: str, response: str | Sequence[int]) -> Trace:
    """Makes the model read `response`, given as text or token ids, as its answer to `prompt`.

    `image` is a PIL image or a path; for the `text` family it is the passage itself.
    """
    evidence, turn = make_request(model, image, prompt)
    packs = pack(model.family, evidence, [turns.answer(model.family, turn, response)])
    return next(force(model, packs))[1]


def generate(model: Model, image: ImageLike, prompt: str, max_new_tokens: int = 512) -> Trace:
    """The model's greedy response, without its stop token. It also ends at the context length."""
    return next(decode(model, [make_request(model, image, prompt)], max_new_tokens))[1]
