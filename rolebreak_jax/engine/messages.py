"""Reads `messages=`, a conversation in OpenAI's or transformers' form."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from rolebreak_jax.data.formats.evidence import is_embedded, stored_image
from rolebreak_jax.data.formats.records import checked_text
from rolebreak_jax.errors import RoleBreakError, quoted
from rolebreak_jax.models.conversation import Conversation, Message, PreparedImage

Messages = Sequence[Mapping[str, Any]]

_ROLES: dict[str, Literal["system", "user", "assistant"]] = {
    "system": "system",
    "developer": "system",
    "user": "user",
    "assistant": "assistant",
}
_TEXT_PARTS = ("text", "input_text", "output_text")
_IMAGE_PARTS = ("image", "image_url", "input_image")


def read_messages(
    messages: Messages, prepare: Callable[[Any], PreparedImage], needs_image: bool = True
) -> Conversation:
    """Checks the messages, and has `prepare` preprocess each image, path or file's bytes."""
    if isinstance(messages, str | Mapping) or not isinstance(messages, Sequence) or not messages:
        raise RoleBreakError("messages should be a list of objects with a 'role' and a 'content'.")
    read = []
    for number, message in enumerate(messages, 1):
        try:
            read.append(_message(message, prepare, is_first=number == 1))
        except RoleBreakError as error:
            raise RoleBreakError(f"Message {number}: {error}") from error
    if read[-1].role != "user":
        raise RoleBreakError(
            "The last message should be the user's. To score a reply, give it as `response`."
        )
    # Clients put a lone image before or after its question, and probes know it only before.
    match read:
        case [Message("user", (str(question), PreparedImage() as image))]:
            read = [Message("user", (image, question))]
    conversation = Conversation(tuple(read), as_written=True)
    if needs_image and not conversation.images:
        raise RoleBreakError("The conversation has no image, so there is nothing to judge it by.")
    return conversation


def _message(message: Any, prepare: Callable[[Any], PreparedImage], is_first: bool) -> Message:
    role = message.get("role") if isinstance(message, Mapping) else None
    if not isinstance(role, str) or role not in _ROLES:
        raise RoleBreakError(f"its role should be one of {tuple(_ROLES)}, not {quoted(role)}.")
    if _ROLES[role] == "system" and not is_first:
        raise RoleBreakError("a system text can only come first.")
    content = message.get("content")
    listed = [{"type": "text", "text": content}] if isinstance(content, str) else content
    if not isinstance(listed, list | tuple) or not listed:
        raise RoleBreakError(
            f"its content should be a text or a list of parts, not {quoted(content)}."
        )
    parts = tuple(_part(part, prepare) for part in listed)
    if role != "user" and not all(isinstance(part, str) for part in parts):
        raise RoleBreakError("only a user's message can have an image.")
    return Message(_ROLES[role], parts)


def _part(part: Any, prepare: Callable[[Any], PreparedImage]) -> str | PreparedImage:
    kind = part.get("type") if isinstance(part, Mapping) else None
    if kind in _TEXT_PARTS and isinstance(text := part.get("text"), str):
        return checked_text(text, "a text")
    if kind not in _IMAGE_PARTS:
        raise RoleBreakError(f"a part should be a text or an image, not {quoted(part)}.")
    keys = [
        key for key in ("image", "image_url", "url", "path", "base64") if part.get(key) is not None
    ]
    if not keys:
        raise RoleBreakError(
            'an image part should hold its image, as in {"type": "image", "image": ...}.'
        )
    source = part[keys[0]]
    source = source.get("url") if isinstance(source, Mapping) else source
    if isinstance(source, str):
        if is_embedded(source):
            return prepare(stored_image(source, "the image").fetch())
        if source.startswith(("http://", "https://")):
            raise RoleBreakError(
                f"{quoted(source)} is not fetched. Give a file or a data: address."
            )
        source = source.removeprefix("file://")
    return prepare(source)
