"""A row's whole conversation, for `detect --input --history`."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

from rolebreak_jax.data.formats import records
from rolebreak_jax.data.formats.evidence import Images, image_name, is_embedded, stored_image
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
    column, _, part = (row.column("prompt") or "").rpartition(".")
    if part != "user" or not (listed := row.record.fields.get(f"{column}.history")):
        return None

    def picture(value: Any) -> Picture:
        if is_embedded(value := records.single(value)):
            image = stored_image(value, row.origin)
            name = row.image_names.name(image, "")
            return Picture(name, Images(None, {name: image.fetch}))
        return Picture(image_name(records.Record({"image": value}, row.origin)), folder)

    read = [(records.role_of(turn), *records.texts_and_images(turn)) for turn in listed]
    # Without images of their own, the turns share those of the row.
    shared = [] if any(images for *_, images in read) else row.value("image")
    unplaced = list(shared) if isinstance(shared, list) else [shared]
    turns: list[tuple[str, list[str | Picture]]] = []
    for role, texts, images in read:
        if not role:
            raise row.error("its history has a tool's turn, which --history cannot show the model.")
        parts: list[str | Picture] = list(map(picture, images))
        for index, piece in enumerate(
            _PLACE.split("\n".join(texts)) if role == "user" else ["\n".join(texts)]
        ):
            parts += [picture(unplaced.pop(0))] if index and unplaced else []
            parts += [piece] if piece else []
        turns.append((role, parts or [""]))
    next(parts for role, parts in turns if role == "user")[:0] = map(picture, unplaced)
    return History(turns)
