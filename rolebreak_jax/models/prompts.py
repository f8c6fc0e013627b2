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
