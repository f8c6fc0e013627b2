"""`trace` and `generate`, which run a model on a single image and prompt."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.data.formats.records import checked_text
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.sampling import Sampling
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.models.model import Model
from rolebreak_jax.traces import Trace

ImageLike = Image.Image | str | os.PathLike[str] | np.ndarray


def make_conversation(model: Model, image: ImageLike, prompt: str) -> Conversation:
    """Opens and preprocesses an image, or takes a text model's passage, and asks about it."""
    check_model(model)
    if not isinstance(prompt, str):
        raise RoleBreakError(f"The prompt should be one text, not a {type(prompt).__name__}.")
    checked_text(prompt, "The prompt")
    is_passage = model.family.reads_text and isinstance(image, str)
    evidence = str(image) if is_passage else open_image(_picture(image))
    return Conversation.about(turns.prepare_image(model.family, evidence), prompt)


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise RoleBreakError(
            f"The model should come from rb.load_model, but is a {type(model).__name__}. Give "
            "rb.load_model the same folder or hub id that transformers takes."
        )


def _picture(image: Any) -> Any:
    """Turns an array of pixels into a PIL image, and refuses what is no image at all."""
    if isinstance(image, Image.Image | str | bytes | os.PathLike):
        return image
    if not hasattr(image, "__array__"):
        raise RoleBreakError(
            f"The image should be one PIL image, path or array, not a {type(image).__name__}. For "
            "many images, call this for each, or use `rolebreak detect --input`."
        )
    pixels = np.asarray(image)
    if pixels.dtype.kind == "f" and pixels.size and 0 <= pixels.min() <= pixels.max() <= 1:
        pixels = np.rint(255 * pixels).astype(np.uint8)
    pixels = pixels[..., 0] if pixels.ndim == 3 and pixels.shape[2] == 1 else pixels
    if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,), (4,)):
        raise RoleBreakError(
            "An array should be [height, width, 3] in RGB order, of bytes or of numbers from 0 to "
            f"1, but is {list(pixels.shape)} of {pixels.dtype}. Give the image before any "
            "processor has changed it."
        )
    return Image.fromarray(pixels)


def make_turn(model: Model, image: ImageLike, prompt: str) -> turns.Turn:
    conversation = make_conversation(model, image, prompt)
    return turns.ask(model.family, conversation)


def trace(model: Model, image: ImageLike, prompt: str, response: str | Sequence[int]) -> Trace:
    """Measures a given response, by making the model read it as its answer to `prompt`.

    Args:
      model: A model from `load_model`.
      image: A PIL image, an array or a path. For the `text` family, it is the passage.
      prompt: The user's text, without the chat template or an image token.
      response: The response, as text or as token ids.

    Returns:
      The `Trace` of the response's T tokens. Its `allocations` [T, L, H, 4] are each head's shares
      of attention on the system text, the image, the user's text and the response.

    Raises:
      RoleBreakError: If the image cannot be read, or the text exceeds the model's context length.
    """
    asked = make_turn(model, image, prompt)
    turn = turns.with_response(model.family, asked, response)
    return next(teacher_force(model, pack(model.family, [turn])))[1]


def generate(
    model: Model,
    image: ImageLike,
    prompt: str,
    max_new_tokens: int = 512,
    *,
    temperature: float = 0.0,
    top_p: float = 1.0,
    seed: int = 0,
) -> Trace:
    """Generates the model's response to `prompt`, and measures each of its tokens.

    Args:
      model: A model from `load_model`.
      image: A PIL image, an array or a path. For the `text` family, it is the passage.
      prompt: The user's text, without the chat template or an image token.
      max_new_tokens: The most tokens to generate. The response also ends at the context length.
      temperature: 0 always takes the likeliest token. Above 0, tokens are drawn at random.
      top_p: Only the likeliest tokens that together have this probability may be drawn.
      seed: The same seed, image and prompt draw the same tokens.

    Returns:
      The `Trace` of the response's T tokens, which do not include the stop token. Its `text` is the
      response, and its `allocations` are [T, L, H, 4], as for `trace`.
    """
    asked, sampling = [make_turn(model, image, prompt)], Sampling(temperature, top_p, seed)
    return next(decode(model, asked, max_new_tokens, sampling=sampling))[1]
