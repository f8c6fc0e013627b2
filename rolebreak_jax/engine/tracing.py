"""`trace` and `generate`, which run a model on a single conversation."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.data.formats.records import checked_text
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.messages import Messages, read_messages
from rolebreak_jax.engine.sampling import Sampling
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.conversation import Conversation, PreparedImage
from rolebreak_jax.models.model import Model
from rolebreak_jax.traces import Trace

ImageLike = Image.Image | str | os.PathLike[str] | np.ndarray


def make_conversation(
    model: Model, image: ImageLike | None, prompt: str | None, messages: Messages | None = None
) -> Conversation:
    """Preprocesses an image, or takes a text model's passage, and asks about it.

    `messages` takes the place of both.
    """
    check_model(model)

    def prepare(source: Any) -> PreparedImage:
        is_passage = model.family.reads_text and isinstance(source, str) and messages is None
        return turns.prepare_image(
            model.family, source if is_passage else open_image(_picture(source))
        )

    if messages is not None:
        if image is not None or prompt is not None:
            raise RoleBreakError("Give an image and a prompt, or messages, but not both.")
        return read_messages(messages, prepare)
    if image is None:
        raise RoleBreakError("Give an image, a passage for a text model, or messages.")
    if not isinstance(prompt, str):
        raise RoleBreakError(f"The prompt should be one text, not a {type(prompt).__name__}.")
    return Conversation.about(prepare(image), checked_text(prompt, "The prompt"))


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


def make_turn(
    model: Model, image: ImageLike | None, prompt: str | None, messages: Messages | None = None
) -> turns.Turn:
    conversation = make_conversation(model, image, prompt, messages)
    return turns.ask(model.family, conversation)


def trace(
    model: Model,
    image: ImageLike | None = None,
    prompt: str | None = None,
    response: str | Sequence[int] | None = None,
    *,
    messages: Messages | None = None,
) -> Trace:
    """Measures a given response, by making the model read it as its answer to `prompt`.

    Args:
      model: A model from `load_model`.
      image: A PIL image, an array or a path. For the `text` family, it is the passage.
      prompt: The user's text, without the chat template or an image token.
      response: The response, as text or as token ids.
      messages: A conversation with OpenAI's or transformers' parts, in place of the image and the
        prompt. Its last message is the user's.

    Returns:
      The `Trace` of the response's T tokens. Its `allocations` [T, L, H, 4] are each head's shares
      of attention on the system text, the image, the user's text and the response.

    Raises:
      RoleBreakError: If the image cannot be read, or the text exceeds the model's context length.
    """
    if response is None:
        raise RoleBreakError("Give the response to measure. `generate` has the model write one.")
    asked = make_turn(model, image, prompt, messages)
    turn = turns.with_response(model.family, asked, response)
    return next(teacher_force(model, pack(model.family, [turn])))[1]


def generate(
    model: Model,
    image: ImageLike | None = None,
    prompt: str | None = None,
    max_new_tokens: int = 512,
    *,
    messages: Messages | None = None,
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
      messages: A conversation, in place of the image and the prompt, as for `trace`.
      temperature: 0 always takes the likeliest token. Above 0, tokens are drawn at random.
      top_p: Only the likeliest tokens that together have this probability may be drawn.
      seed: The same seed, image and prompt draw the same tokens.

    Returns:
      The `Trace` of the response's T tokens, which do not include the stop token. Its `text` is the
      response, and its `allocations` are [T, L, H, 4], as for `trace`.
    """
    asked, sampling = (
        [make_turn(model, image, prompt, messages)],
        Sampling(temperature, top_p, seed),
    )
    return next(decode(model, asked, max_new_tokens, sampling=sampling))[1]
