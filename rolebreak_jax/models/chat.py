"""Renders a conversation of any shape with the checkpoint's own chat template.

One question about one image does not come here. It takes the `PromptFormat` that probes record.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jinja2

from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.models import prompts
from rolebreak_jax.models.conversation import Conversation, Message

if TYPE_CHECKING:
    from rolebreak_jax.models.families.family import Family

_SAMPLE = "\ue003"  # It begins with other bytes than any text that a user would write.


class Chat:
    """A family's chat template. Refuses a family that has none."""

    def __init__(self, family: "Family"):
        tokenizer = family.original_tokenizer
        source = family.has_chat and prompts.find_template(family.folder, tokenizer, True)
        if not source:
            raise RoleBreakError(
                f"This {family.name} model has no chat template for images, so it takes only one "
                "user's message, with one image or passage and one text."
            )
        self._family, self._source = family, source
        self._marker = prompts.image_marker(tokenizer)
        self._as_strings = prompts.takes_strings(self._apply, self._marker, family.folder)
        self._start = list(prompts.with_bos(prompts.Template(("",)), tokenizer).pieces[:-1])

    def encode(self, conversation: Conversation) -> tuple[list[int], int]:
        """The ids, with one placeholder an image, and how many precede the first user's text."""
        messages = list(conversation.messages)
        if messages[0].role != "system" and (system := self._family.options.get("system_prompt")):
            messages.insert(0, Message("system", (system,)))
        ids = self._ids(messages, lambda _, text: text)
        other = self._ids(messages, lambda role, text: _SAMPLE if role == "user" else text)
        pairs = enumerate(zip(ids, other, strict=False))
        return ids, next((place for place, (own, sample) in pairs if own != sample), len(ids))

    def _ids(self, messages: list[Message], text_for: Callable[[str, str], str]) -> list[int]:
        family, tokenizer, listed = self._family, self._family.tokenizer, []
        for message in messages:
            # A control token that a user types stays plain text.
            texts = [
                tokenizer.as_plain(text_for(message.role, part)) if isinstance(part, str) else None
                for part in message.parts
            ]
            listed.append(prompts.message(message.role, texts, self._marker, self._as_strings))
        try:
            text = prompts.close_reasoning(self._apply(listed))
        except (jinja2.TemplateError, TypeError) as error:
            raise RoleBreakError(
                f"The model's chat template refuses this conversation: {reason(error)}"
            ) from error
        start = [] if text.startswith(family.original_tokenizer.bos_token or "\0") else self._start
        marked = tokenizer.as_control(family.with_image_markers(text))
        return [*map(int, start), *tokenizer.encode(marked)[0]]

    def _apply(self, messages: list[dict[str, Any]]) -> str:
        return self._family.original_tokenizer.apply_chat_template(
            messages, chat_template=self._source, **prompts.TEMPLATE_OPTIONS
        )
