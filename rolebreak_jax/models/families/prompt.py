"""A family's prompt format: where the image, the user's text and the response go."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families import chat
from rolebreak_jax.models.loading.tokenizer import Tokenizer

# Placeholders for the user's texts. The texts replace them only after the template's own control
# tokens have been marked, so a control token that a user types stays plain text.
SYSTEM_TEXT, PASSAGE_INTRO, PASSAGE, QUESTION = (
    f"\ue001{name}\ue002" for name in ("system", "intro", "passage", "prompt")
)
PLACEHOLDER = re.compile("(\ue001[a-z]+\ue002)")


@dataclasses.dataclass(frozen=True)
class Template:
    """A prompt as a sequence of pieces, each a token id or a text that is tokenised separately.

    The question's placeholder is in the last piece.
    """

    pieces: tuple[int | str, ...]
    # Whether the checkpoint's template removes the white space at these places.
    trims_question: bool = False  # At the question's end.
    trims_question_start: bool = False
    trims_system: bool = False  # At both ends of the system's text.


def chat_template(folder: Path, tokenizer: Any, system: bool, lead: str = "") -> Template | None:
    """Renders the checkpoint's chat template for one user turn. Returns None if it has none.

    The question follows the text `lead`, or an image if there is no such text.
    """
    source = chat.find_template(folder, tokenizer, for_images=not lead)
    if source is None:
        return None
    apply = functools.partial(
        tokenizer.apply_chat_template, chat_template=source, **chat.TEMPLATE_OPTIONS
    )
    render = chat.renderer(apply, tokenizer, not lead, folder)
    system_text = SYSTEM_TEXT if system else ""
    text = render(system_text, lead + QUESTION)
    if text.count(QUESTION) != 1 or system != (SYSTEM_TEXT in text):
        raise RoleBreakError(f"The chat template in {folder} drops or repeats a message's text.")
    return Template(
        (text,),
        trims_question=render(system_text, f"{lead}{QUESTION} ") == text,
        trims_question_start=render(system_text, f"{lead} {QUESTION}") == text,
        trims_system=system and render(f" {SYSTEM_TEXT} ", lead + QUESTION) == text,
    )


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
            piece if isinstance(piece, int) else PLACEHOLDER.split(tokenizer.as_control(piece))
            for piece in template.pieces
        ]

    def describe(self) -> str:
        """Returns the template as readable text, which identifies it in stores and probes."""
        text = "".join(f"<#{p}>" if isinstance(p, int) else p for p in self._template.pieces)
        return PLACEHOLDER.sub(
            lambda found: self._fixed.get(found[0], f"{{{found[0][1:-1]}}}"), text
        )

    def digest(self) -> str:
        """Hashes the ids of a sample prompt and answer, to tell apart two tokenizers of one model.

        LLaVA's tokenizer.json puts a space token after the image, and its tokenizer.model does not.
        """
        question = "Is there a dog in the image?"
        ids = self.encode(question, "a dog.")[0] + self.encode_response(question, "Yes")[0]
        return hashlib.sha256(str(ids).encode()).hexdigest()[:16]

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
        question = question.lstrip() if self._template.trims_question_start else question
        texts = self._fixed | {QUESTION: question, PASSAGE: passage}
        if self._template.trims_system:
            texts[SYSTEM_TEXT] = texts[SYSTEM_TEXT].strip()
        return [texts.get(part, part) for part in piece]
