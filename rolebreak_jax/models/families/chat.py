"""Finds a checkpoint's chat template, and writes the conversations that it is given."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError, reason

Conversation = list[dict[str, Any]]

TEMPLATE_OPTIONS = {
    "tokenize": False,
    "add_generation_prompt": True,
    "enable_thinking": False,
    # Llama 3.2's template would write today's date, and so change every day.
    "date_string": "26 Jul 2024",
}
# How an image is written in a message that is a plain string. The first entry whose token the
# tokenizer has applies. InternVL comes before Qwen, because it has Qwen's tokens too.
_IMAGE_MARKERS = {
    "<IMG_CONTEXT>": "<IMG_CONTEXT>\n",
    "<|image_pad|>": "<|vision_start|><|image_pad|><|vision_end|>",
    "<start_of_image>": "<start_of_image>",
    "<fake_token_around_image>": "<image>",
    "<image>": "<image>\n",
}
_OPEN_REASONING = re.compile(r"([<\[])(think|thinking|thought|reasoning)([>\]])\s*\Z", re.I)


def find_template(folder: Path, tokenizer: Any, for_images: bool) -> str | None:
    """Returns the source of the template that transformers would choose, or None.

    A model of images is prompted by its processor, which prefers its own two files to the template
    of its tokenizer. A text model is prompted by its tokenizer.
    """
    paths = [folder / name for name in ("processor_config.json", "chat_template.json")]
    sources = [storage.read_json(path).get("chat_template") for path in paths if path.exists()]
    sources.insert(len(sources) if for_images else 0, tokenizer.chat_template)
    source = next(filter(None, sources), None)
    if source is None:
        return None
    source = source.get("default") if isinstance(source, dict) else source
    if not isinstance(source, str):
        raise RoleBreakError(f"The chat template in {folder} is not a text, and has no default.")
    return source.removeprefix("\ufeff")


def conversation(system: str, user: str, image: str | None, as_strings: bool) -> Conversation:
    """Builds a user's turn, after a system turn if `system` is not empty.

    Args:
      system: The system's text.
      user: The user's text.
      image: How a string writes the image that comes before the user's text. None means no image.
      as_strings: Whether each message's content is a string, or else a list of typed parts.
    """

    def message(role: str, text: str, image: str | None) -> dict[str, Any]:
        parts = [{"type": "image"}] * (image is not None) + [{"type": "text", "text": text}]
        return {"role": role, "content": (image or "") + text if as_strings else parts}

    return [message("system", system, None)] * bool(system) + [message("user", user, image)]


def renderer(
    apply: Callable[[Conversation], str], tokenizer: Any, has_image: bool, folder: Path
) -> Callable[[str, str], str]:
    """Returns a function from the system's and the user's texts to the text of the prompt.

    Some templates take only strings, and others only lists of parts. Given the wrong kind, they
    fail, drop the text or print the list, so both kinds are tried on a sample.

    Args:
      apply: Applies the template to a conversation.
      tokenizer: The checkpoint's tokenizer, whose control tokens say how to write an image.
      has_image: Whether an image comes before the user's text.
      folder: The checkpoint's folder, for error messages.
    """
    added, image = tokenizer.get_added_vocab(), None
    if has_image:
        image = next((text for token, text in _IMAGE_MARKERS.items() if token in added), "")

    def render(system: str, user: str, as_strings: bool) -> str:
        try:
            return _close_reasoning(apply(conversation(system, user, image, as_strings)))
        except (jinja2.TemplateError, TypeError) as error:
            raise RoleBreakError(
                f"The chat template in {folder} failed: {reason(error)}"
            ) from error

    # A printed list shows this character as an escape, so the sample is then not found.
    sample, problems = "\ue003", []
    for as_strings in (not has_image, has_image):
        try:
            if render("", sample, as_strings).count(sample) == 1:
                return lambda system, user: render(system, user, as_strings)
        except RoleBreakError as error:
            problems.append(error)
    if len(problems) == 2:
        raise problems[0]
    raise RoleBreakError(f"The chat template in {folder} drops or repeats a message's text.")


def _close_reasoning(prompt: str) -> str:
    """Closes a block of reasoning that a prompt leaves open, as Qwen's `enable_thinking` does.

    A Thinking checkpoint's template has no such switch. Its answer would be scored as if it were
    the start of the model's reasoning.
    """
    return _OPEN_REASONING.sub(r"\1\2\3\n\n\1/\2\3\n\n", prompt)
