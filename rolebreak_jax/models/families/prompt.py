"""A family's prompt format: where the image, the user's text and the response go."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.loading.tokenizer import Tokenizer

# Placeholders for the user's texts. The texts replace them only after the template's own control
# tokens have been marked, so a control token that a user types stays plain text.
SYSTEM_TEXT, PASSAGE_INTRO, PASSAGE, QUESTION = (
    f"\ue001{name}\ue002" for name in ("system", "intro", "passage", "prompt")
)
_STAND_IN = re.compile("(\ue001[a-z]+\ue002)")


@dataclasses.dataclass(frozen=True)
class Template:
    """A prompt as a sequence of pieces, each a token id or a text that is tokenised separately.

    The question's placeholder is in the last piece.
    """

    pieces: tuple[int | str, ...]
    trims_question: bool = False


def chat_template(folder: Path, tokenizer: Any, system: bool, lead: str = "") -> Template | None:
    """Renders the checkpoint's chat template for one user turn. Returns None if it has none.

    The question follows the text `lead`, or an image if there is no such text.
    """
    source = tokenizer.chat_template
    if (folder / "chat_template.json").exists() and not (folder / "chat_template.jinja").exists():
        source = storage.read_json(folder / "chat_template.json")["chat_template"]
    if source is None:
        return None

    def render(question: str) -> str:
        user: Any
        if lead:
            user, system_content = lead + question, SYSTEM_TEXT
        else:
            user = [{"type": "image"}, {"type": "text", "text": question}]
            system_content = [{"type": "text", "text": SYSTEM_TEXT}]  # type: ignore[assignment]
        messages = [{"role": "system", "content": system_content}] if system else []
        try:
            return tokenizer.apply_chat_template(
                [*messages, {"role": "user", "content": user}],
                chat_template=source.removeprefix("\ufeff") if isinstance(source, str) else None,
                tokenize=False,
                add_generation_prompt=True,
                enable_thinking=False,
                # Llama 3.2's template would write today's date, and so change every day.
                date_string="26 Jul 2024",
            )
        except jinja2.TemplateError as error:
            raise RoleBreakError(f"The chat template in {folder} failed: {error}") from error

    text = render(QUESTION)
    if text.count(QUESTION) != 1 or system != (SYSTEM_TEXT in text):
        raise RoleBreakError(f"The chat template in {folder} drops or repeats a message's text.")
    return Template((text,), trims_question=render(QUESTION + " ") == text)


def with_bos(template: Template, tokenizer: Any) -> Template:
    """Adds the start token that the tokenizer would add, unless the template has it."""
    first, bos = template.pieces[0], tokenizer.bos_token_id
    if tokenizer("a").input_ids[0] != bos or str(first).startswith(tokenizer.bos_token):
        return template
    return dataclasses.replace(template, pieces=(bos, *template.pieces))


class PromptFormat:
    """Fills a template with a question and a passage, and tokenises the result."""

    def __init__(self, tokenizer: Tokenizer, template: Template, fixed: dict[str, str]):
        """`fixed` maps each placeholder whose text is the same in every prompt to that text."""
        self._tokenizer, self._template, self._fixed = tokenizer, template, fixed
        self._pieces = [
            piece if isinstance(piece, int) else _STAND_IN.split(tokenizer.as_control(piece))
            for piece in template.pieces
        ]

    def describe(self) -> str:
        """Returns the template as readable text, which identifies it in stores and probes."""
        text = "".join(f"<#{p}>" if isinstance(p, int) else p for p in self._template.pieces)
        return _STAND_IN.sub(lambda found: self._fixed.get(found[0], f"{{{found[0][1:-1]}}}"), text)

    def encode(self, question: str, passage: str = "") -> tuple[list[int], list[int]]:
        """The prompt's token ids, and the indices of those that overlap the passage."""
        ids: list[int] = []
        in_passage: list[int] = []
        for piece in self._pieces:
            if isinstance(piece, int):
                ids.append(piece)
                continue
            texts = self._fill(piece, question, passage)
            piece_ids, ranges = self._tokenizer.encode("".join(texts))
            if PASSAGE in piece:
                start = sum(map(len, texts[: piece.index(PASSAGE)]))
                overlaps = (ranges[:, 0] < start + len(passage)) & (ranges[:, 1] > start)
                in_passage = (len(ids) + np.flatnonzero(overlaps)).tolist()
            ids += piece_ids
        return ids, in_passage

    def encode_response(self, question: str, response: str) -> tuple[list[int], np.ndarray]:
        """Tokenises a response as the model would write it after the prompt.

        Returns the token ids, and each token's character range in the response [T, 2].
        """
        last = self._pieces[-1]
        assert not isinstance(last, int)
        before = "".join(self._fill(last, question, ""))
        gap = "" if before[-1:].isspace() or not response[:1].strip() else " "
        context, _ = self._tokenizer.encode(before)
        ids, ranges = self._tokenizer.encode(before + gap + response)
        if ids[: len(context)] != context:
            # The prompt's end and the response's start were merged into one token. A model cannot
            # change its prompt's tokens, so the response is tokenised by itself.
            return self._tokenizer.encode(response)
        return ids[len(context) :], np.maximum(ranges[len(context) :] - len(before + gap), 0)

    def _fill(self, piece: Sequence[str], question: str, passage: str) -> list[str]:
        question = question.rstrip() if self._template.trims_question else question
        texts = self._fixed | {QUESTION: question, PASSAGE: passage}
        return [texts.get(part, part) for part in piece]
