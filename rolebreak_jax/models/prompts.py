"""A family's prompt format: its chat template, and where the image and the user's text go."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.models.loading.tokenizer import Tokenizer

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


def message(
    role: str, parts: Sequence[str | None], marker: str, as_strings: bool
) -> dict[str, Any]:
    """One message for a template.

    Args:
      role: Who speaks.
      parts: Its texts, with None for each image.
      marker: How a string writes an image.
      as_strings: Whether the content is a string, or else a list of typed parts.
    """
    if as_strings:
        return {"role": role, "content": "".join(marker if p is None else p for p in parts)}
    typed = [{"type": "image"} if p is None else {"type": "text", "text": p} for p in parts]
    return {"role": role, "content": typed}


def image_marker(tokenizer: Any) -> str:
    added = tokenizer.get_added_vocab()
    return next((text for token, text in _IMAGE_MARKERS.items() if token in added), "")


def _one_turn(system: str, user: str, marker: str | None, as_strings: bool) -> Conversation:
    """A user's turn, with an image unless `marker` is None, after any system text."""
    turns = [("system", [system])] * bool(system)
    asked = [user] if marker is None else [None, user]
    return [
        message(role, parts, marker or "", as_strings) for role, parts in (*turns, ("user", asked))
    ]


def _rendered(apply: Callable[[Conversation], str], messages: Conversation, folder: Path) -> str:
    try:
        return close_reasoning(apply(messages))
    except (jinja2.TemplateError, TypeError) as error:
        raise RoleBreakError(f"The chat template in {folder} failed: {reason(error)}") from error


def takes_strings(apply: Callable[[Conversation], str], marker: str | None, folder: Path) -> bool:
    """Whether a template is to be given strings, or else lists of parts.

    Some take only one kind. Given the other, they fail, drop the text or print the list, so both
    kinds are tried on a sample. `marker` is None for a model without images.
    """
    # A printed list shows this character as an escape, so the sample is then not found.
    sample, problems = "\ue003", []
    for as_strings in (marker is None, marker is not None):
        try:
            if (
                _rendered(apply, _one_turn("", sample, marker, as_strings), folder).count(sample)
                == 1
            ):
                return as_strings
        except RoleBreakError as error:
            problems.append(error)
    if len(problems) == 2:
        raise problems[0]
    raise RoleBreakError(f"The chat template in {folder} drops or repeats a message's text.")


def renderer(
    apply: Callable[[Conversation], str], tokenizer: Any, has_image: bool, folder: Path
) -> Callable[[str, str], str]:
    """Returns a function from the system's and the user's texts to the text of the prompt.

    Args:
      apply: Applies the template to a conversation.
      tokenizer: The checkpoint's tokenizer, whose control tokens say how to write an image.
      has_image: Whether an image comes before the user's text.
      folder: The checkpoint's folder, for error messages.
    """
    marker = image_marker(tokenizer) if has_image else None
    as_strings = takes_strings(apply, marker, folder)
    return lambda system, user: _rendered(
        apply, _one_turn(system, user, marker, as_strings), folder
    )


def close_reasoning(prompt: str) -> str:
    """Closes a block of reasoning that a prompt leaves open, as Qwen's `enable_thinking` does.

    A Thinking checkpoint's template has no such switch. Its answer would be scored as if it were
    the start of the model's reasoning.
    """
    return _OPEN_REASONING.sub(r"\1\2\3\n\n\1/\2\3\n\n", prompt)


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
    source = find_template(folder, tokenizer, for_images=not lead)
    if source is None:
        return None
    apply = functools.partial(
        tokenizer.apply_chat_template, chat_template=source, **TEMPLATE_OPTIONS
    )
    render = renderer(apply, tokenizer, not lead, folder)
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
