"""A `Conversation` is what a model is asked, and `tokenize` turns one into tokens and sources."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.sources import IMAGE, SYSTEM, TEXT
from rolebreak_jax.models.nn.sequence import NONE, Tokens

if TYPE_CHECKING:
    from rolebreak_jax.models.families.family import Family


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class PreparedImage:
    """An image after its family's preprocessing. For a text model, a passage takes its place."""

    # The encoder's arguments. Batching may pad any of their axes with zeros.
    inputs: dict[str, np.ndarray]
    cells: np.ndarray  # [image tokens]: each one's cell in the `image_attention` channel.
    # [image tokens, 3]: each one's time, row and column, counted from the first image token. None
    # means that they have consecutive positions, as text does.
    offsets: np.ndarray | None = None
    # [image tokens]: where each one is in the encoder's output. None means in the same order.
    embedding_ids: np.ndarray | None = None
    # What replaces the prompt's one image token, if markers surround or separate the image tokens.
    ids: np.ndarray | None = None
    passage: str = ""

    @property
    def embedding_count(self) -> int:
        """How many rows of the encoder's output hold its tokens. Any others are padding."""
        return len(self.cells) if self.embedding_ids is None else int(self.embedding_ids.max()) + 1


@dataclasses.dataclass(frozen=True)
class Message:
    role: Literal["system", "user", "assistant"]
    parts: tuple[str | PreparedImage, ...]


@dataclasses.dataclass(frozen=True)
class Conversation:
    """The messages so far. The last is the user's, to which the model responds."""

    messages: tuple[Message, ...]
    as_written: bool = False  # Whether the model must get the user's words, with no normalising.

    @classmethod
    def about(cls, image: PreparedImage, question: str) -> "Conversation":
        """The usual conversation, in which a user shows one image and asks about it."""
        return cls((Message("user", (image, question)),))

    @property
    def images(self) -> tuple[PreparedImage, ...]:
        parts = (part for message in self.messages for part in message.parts)
        return tuple(part for part in parts if isinstance(part, PreparedImage))

    @property
    def question(self) -> str:
        """The text of the last message."""
        return "".join(part for part in self.messages[-1].parts if isinstance(part, str))

    def with_question(self, question: str) -> "Conversation":
        """The same conversation with other words in its last message, after that one's images."""
        *earlier, last = self.messages
        images = (part for part in last.parts if isinstance(part, PreparedImage))
        return Conversation((*earlier, Message(last.role, (*images, question))))

    @property
    def is_single_turn(self) -> bool:
        """Whether it is one image and then one question, as in every probe's training."""
        kinds = [[type(part) for part in message.parts] for message in self.messages]
        return kinds == [[PreparedImage, str]]

    def single_turn(self) -> tuple[PreparedImage, str]:
        """Returns the image and the question, and refuses a conversation of any other shape."""
        match self.messages:
            case (Message("user", (PreparedImage() as image, str(question))),):
                return image, question
        raise RoleBreakError("A conversation must be one user's message: an image, then a text.")


def tokenize(family: "Family", conversation: Conversation) -> Tokens:
    """Returns the tokens [T] of a conversation in the family's prompt format, with their sources.

    What precedes both the first image and the first user's text is system text. An image is image,
    with any markers between its tiles. All the rest is user text, earlier replies included.
    """
    if conversation.is_single_turn:
        ids, in_passage = family.render(conversation)
        before_text = len(ids)
    else:
        (ids, before_text), in_passage = family.chat.encode(conversation), []
    images, places = conversation.images, [np.array(in_passage)]
    text_is_first = not in_passage and family.image_token_id not in ids[:before_text]
    if not in_passage:
        ids, places = _expand_images(family, ids, images)
    system_end = before_text if text_is_first else places[0][0]
    sources = np.where(np.arange(len(ids)) < system_end, SYSTEM, TEXT)
    positions = np.repeat(np.arange(len(ids))[:, None], 3, 1)
    embedding_ids, cells = np.full((2, len(ids)), NONE)
    for image, own in zip(images, places, strict=True):
        start, end = own[0], own[-1] + 1
        sources[start:end] = IMAGE
        if image.offsets is not None:
            positions[start:end] = positions[start, 0] + image.offsets
            positions[end:] += image.offsets.max() + 1 - (end - start)
        if not in_passage:
            order = np.arange(len(own)) if image.embedding_ids is None else image.embedding_ids
            embedding_ids[own], cells[own] = embedding_ids.max() + 1 + order, image.cells
    return Tokens(np.array(ids), sources, positions, embedding_ids, cells)


def _expand_images(
    family: "Family", ids: list[int], images: Sequence[PreparedImage]
) -> tuple[list[int], list[np.ndarray]]:
    """Puts each image's tokens where its placeholder is. Also returns each one's tokens' places."""
    token = family.image_token_id
    if ids.count(token) != len(images):
        if len(images) > 1:
            raise RoleBreakError(
                f"The model's chat template does not show all {len(images)} images."
            )
        raise RoleBreakError(
            f"The prompt format of {family.folder} should hold the image token ({token}) once, "
            f"but is {family.prompt_format.describe()!r}."
        )
    expanded, places, end = list(ids), [], 0
    for image in images:
        start = expanded.index(token, end)
        block = np.full(len(image.cells), token) if image.ids is None else image.ids
        expanded[start : start + 1], end = block.tolist(), start + len(block)
        places.append(start + np.flatnonzero(block == token))
    return expanded, places
