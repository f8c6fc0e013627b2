"""Reads the ids of a prompt from a user's processor, and compares them with a probe's format."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from PIL import Image

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.sources import IMAGE, SYSTEM, TEXT
from rolebreak_jax.models.conversation import Conversation, Message, tokenize
from rolebreak_jax.models.families.family import Family

_SEVERAL = "For several images, use rb.detect with `messages`."
_SAMPLE = "\ue003"
# Whichever of these shapes takes the most tokens is as large as the probe's images can be.
_LARGE_IMAGES = ((2048, 2048), (2048, 1536), (2560, 1024))
_THIN_IMAGES = ((1024, 64), (64, 1024))


@dataclasses.dataclass(frozen=True, kw_only=True)
class WatchedPrompt:
    ids: np.ndarray  # [S], without padding.
    sources: np.ndarray  # [S]
    question: str
    is_single_turn: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Format:
    """The ids that stand around the image and the question in the probe's prompts."""

    before_image: list[int]
    ending: list[int]  # After the question.
    markers: int  # How many tokens lie between the last image token and the question.
    most_image_tokens: int
    has_inner_markers: bool
    # The tokens inside a picture of one row of tiles, and of one column. Any other has one or both.
    least_markers: list[set[int]]
    before_next_question: str  # The text between a reply and the user's next words.


def read_prompt(family: Family, ids: np.ndarray) -> WatchedPrompt:
    """Gives each token its source. Refuses a prompt in another format than the probe's."""
    usual = _format_of(family)
    if not len(image := np.flatnonzero(ids == family.image_token_id)):
        raise RoleBreakError("A prompt has no image, so there is nothing to judge its response by.")
    if len(image) > usual.most_image_tokens:
        raise RoleBreakError(
            f"A prompt has {len(image)} image tokens, but the probe knows one image of at most "
            f"{usual.most_image_tokens}. {_size_advice(family)}{_SEVERAL}"
        )
    first, stop = int(image[0]), int(image[-1]) + 1
    between = [token for token in ids[first:stop].tolist() if token != family.image_token_id]
    # Only SmolVLM has tokens inside an image, and they mark its overview once.
    if between and not (usual.has_inner_markers and between.count(between[-1]) == 1):
        raise RoleBreakError(f"A prompt has several images. {_SEVERAL}")
    if not any(markers.issubset(between) for markers in usual.least_markers):
        raise RoleBreakError(
            f"A prompt's image has fewer tiles than the probe knows. {_size_advice(family)}".strip()
        )
    _compare(family, "before the image", ids[:first].tolist(), usual.before_image)
    _compare(family, "at its end", ids[len(ids) - len(usual.ending) :].tolist(), usual.ending)
    asked = ids[stop + usual.markers : len(ids) - len(usual.ending)].tolist()
    sources = np.repeat([SYSTEM, IMAGE, TEXT], [first, stop - first, len(ids) - stop])
    controls = set(family.original_tokenizer.all_special_ids)
    spelt, separator = family.original_tokenizer.decode(asked), usual.before_next_question
    *earlier, last = spelt.split(separator) if separator.strip() else [spelt]
    is_single_turn = not (earlier or _has_run(asked, usual.ending)) and controls.isdisjoint(asked)
    question = last if earlier else family.tokenizer.text(asked)
    return WatchedPrompt(
        ids=ids,
        sources=sources,
        question=question.strip(),
        is_single_turn=is_single_turn,
    )


@functools.lru_cache(maxsize=4)
def _format_of(family: Family) -> _Format:
    sizes = _LARGE_IMAGES[: 1 if family.fixed_size else None]
    image = max(
        (family.prepare(Image.new("RGB", size)) for size in sizes), key=lambda i: len(i.cells)
    )
    sample, other = (
        tokenize(family, Conversation.about(image, q)).ids.tolist() for q in (_SAMPLE, "Dog")
    )
    places = np.flatnonzero(np.array(sample) == family.image_token_id)
    same_start, same_end = (_shared(sample[::step], other[::step]) for step in (1, -1))
    later = (
        Message("user", (image, "Ant")),
        Message("assistant", ("Dog",)),
        Message("user", ("Cat",)),
    )
    spelt = family.original_tokenizer.decode(
        tokenize(family, Conversation(later, as_written=True)).ids.tolist()
    )
    return _Format(
        before_image=sample[: places[0]],
        ending=sample[len(sample) - same_end :],
        markers=same_start - int(places[-1]) - 1,
        most_image_tokens=len(places),
        has_inner_markers=(is_tiled := bool((np.diff(places) > 1).any())),
        least_markers=[_markers(family, size) if is_tiled else set() for size in _THIN_IMAGES],
        before_next_question=spelt[spelt.rindex("Dog") + len("Dog") : spelt.rindex("Cat")],
    )


def _markers(family: Family, size: tuple[int, int]) -> set[int]:
    """The other tokens that stand among the image tokens of a picture of this size."""
    ids = tokenize(family, Conversation.about(family.prepare(Image.new("RGB", size)), _SAMPLE)).ids
    places = np.flatnonzero(ids == family.image_token_id)
    return set(ids[places[0] : places[-1]].tolist()) - {family.image_token_id}


def _shared(first: Sequence[int], second: Sequence[int]) -> int:
    return next(n for n, pair in enumerate(zip(first, second, strict=False)) if pair[0] != pair[1])


def _has_run(ids: list[int], run: list[int]) -> bool:
    return any(ids[start : start + len(run)] == run for start in range(len(ids)))


def _compare(family: Family, where: str, given: list[int], usual: list[int]) -> None:
    spell = family.original_tokenizer.decode
    if given != usual:
        raise RoleBreakError(
            f"A prompt has {spell(given)!r:.300} {where}, but the probe was trained with "
            f"{spell(usual)!r:.300}. Its whole format is {family.prompt_format.describe()!r}."
        )


def _size_advice(family: Family) -> str:
    size = family.preprocessing().get("size")
    return f"Give the processor size={size}. " if size else ""
