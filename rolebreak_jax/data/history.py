"""A row's whole conversation, for `detect --input --history`."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

from rolebreak_jax.data.formats import records
from rolebreak_jax.data.formats.evidence import Images, image_name, is_embedded, stored_image
from rolebreak_jax.data.formats.records import CONVERSATIONS, ImagePart
from rolebreak_jax.data.formats.tables import Row

# Where a dataset's text says that the next of the row's images goes.
_PLACE = re.compile(r"\n?<image>\n?")


@dataclasses.dataclass(frozen=True)
class Picture:
    """An image that has been named, but not opened yet."""

    name: str
    source: Images


@dataclasses.dataclass(frozen=True)
class History:
    """Each message's role and parts, up to the question that the row is about."""

    turns: Sequence[tuple[str, Sequence[str | Picture]]]

    @property
    def pictures(self) -> list[Picture]:
        return [part for _, parts in self.turns for part in parts if isinstance(part, Picture)]

    def stamp(self) -> str:
        """A checksum of all its images, or "" if one cannot be read."""
        stamps = [picture.source.stamp(picture.name) for picture in self.pictures]
        return ", ".join(stamps) if all(stamps) else ""

    def messages(self, show: Callable[[Picture], object]) -> list[dict[str, Any]]:
        """The messages in transformers' form, with what `show` makes of each picture."""

        def typed(part: str | Picture) -> dict[str, Any]:
            kind, value = ("text", part) if isinstance(part, str) else ("image", show(part))
            return {"type": kind, kind: value}

        return [{"role": role, "content": list(map(typed, parts))} for role, parts in self.turns]


def read_history(row: Row, folder: Images) -> History | None:
    """The row's conversation, or None if it has none. Its images' names start from `folder`."""
    listed, asked = _turns(row)
    if not listed:
        return None

    def picture(value: Any) -> Picture:
        if is_embedded(value := records.single(value)):
            image = stored_image(value, row.origin)
            name = row.image_names.name(image, "")
            return Picture(name, Images(None, {name: image.fetch}))
        return Picture(image_name(records.Record({"image": value}, row.origin)), folder)

    # Later turns are read too, because some of the row's images may be theirs.
    read = [(records.role_of(turn), _marked_parts(turn)) for turn in listed]
    places = [part for _, parts in read for part in parts if isinstance(part, ImagePart)]
    shared = [] if any(place.source is not None for place in places) else row.value("image")
    unplaced = list(shared) if isinstance(shared, list) else [shared]
    if places and len(unplaced) > 1 and len(unplaced) != len(places):
        raise row.error(f"it has {len(unplaced)} images, but its turns mark {len(places)}.")
    if not places:
        first = next(parts for role, parts in read if role == "user")
        first[:0] = [ImagePart(None)] * len(unplaced)
    turns: list[tuple[str, list[str | Picture]]] = []
    for role, parts in read[:asked]:
        if not role:
            raise row.error("its history has a tool's turn, which --history cannot show the model.")
        filled: list[str | Picture] = []
        for part in parts:
            if isinstance(part, str):
                filled.append(part)
            elif part.source is not None or unplaced:
                filled.append(picture(unplaced.pop(0) if part.source is None else part.source))
        turns.append((role, filled or [""]))
    if not (history := History(turns)).pictures:
        raise row.error("no image has been shown by this turn.")
    return history


def _turns(row: Row) -> tuple[list[dict[str, Any]], int]:
    """All the row's turns, and how many of them lead up to its question."""
    fields = row.record.fields
    column, _, part = (row.column("prompt") or "").rpartition(".")
    system = records.tidy(given) if isinstance(given := fields.get("system"), str) else ""
    start = [{"role": "system", "content": system}] if system else []
    if part == "user" and f"{column}.history" in fields:
        turns, asked = fields[f"{column}.history"]
    else:
        # The question has a field of its own, and a conversation beside it may repeat it.
        stored = (fields.get(f"{name}.history") for name in CONVERSATIONS)
        turns, asked = next(filter(None, stored), ([], 0))
        if not (turns or start):
            return [], 0
        question, last = row.text("prompt"), _marked_parts(turns[asked - 1]) if turns else []
        if question not in (records.tidy(text) for text in last if isinstance(text, str)):
            turns, asked = [*turns, {"role": "user", "content": question}], len(turns) + 1
    start = [] if records.role_of(turns[0]) == "system" else start
    return [*start, *turns], len(start) + asked


def _marked_parts(turn: dict[str, Any]) -> list[str | ImagePart]:
    """A turn's parts, where each `<image>` in a user's text has become the place of an image."""
    parts: list[str | ImagePart] = []
    for part in records.parts_of(turn):
        if isinstance(part, str) and records.role_of(turn) == "user":
            for index, piece in enumerate(_PLACE.split(part)):
                parts += [ImagePart(None)] if index else []
                parts += [piece] if piece else []
        else:
            parts.append(part)
    return parts
