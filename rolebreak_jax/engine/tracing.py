"""`trace` and `generate`, which run a model on a single image and prompt."""

import os
from collections.abc import Sequence

from PIL import Image

from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.sampling import Sampling
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.models.model import Model
from rolebreak_jax.traces import Trace

ImageLike = Image.Image | str | os.PathLike[str]


def make_conversation(model: Model, image: ImageLike, prompt: str) -> Conversation:
    """Opens and preprocesses an image, or takes a text model's passage, and asks about it."""
    is_passage = model.family.reads_text and isinstance(image, str)
    evidence = str(image) if is_passage else open_image(image)
    return Conversation.about(turns.prepare_image(model.family, evidence), prompt)


def make_turn(model: Model, image: ImageLike, prompt: str) -> turns.Turn:
    return turns.ask(model.family, make_conversation(model, image, prompt))


def trace(model: Model, image: ImageLike, prompt: str, response: str | Sequence[int]) -> Trace:
    """Measures a given response, by making the model read it as its answer to `prompt`.

    Args:
      model: A model from `load_model`.
      image: A PIL image or a path. For the `text` family, it is the passage itself.
      prompt: The user's text, without the chat template or an image token.
      response: The response, as text or as token ids.

    Returns:
      The `Trace` of the response's T tokens. Its `allocations` [T, L, H, 4] are each head's shares
      of attention on the system text, the image, the user's text and the response.

    Raises:
      RoleBreakError: If the image cannot be read, or the text exceeds the model's context length.
    """
    turn = turns.with_response(model.family, make_turn(model, image, prompt), response)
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
      image: A PIL image or a path. For the `text` family, it is the passage itself.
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
