"""A text that remembers, through its edits, where each character stood in the original."""

import bisect
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self


@dataclasses.dataclass(frozen=True)
class _OwnPlaces(Sequence[tuple[int, int]]):
    """The places of characters that no edit has moved. Most texts never need them listed."""

    starts: range

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: Any) -> Any:
        start = self.starts[index]
        return _OwnPlaces(start) if isinstance(start, range) else (start, start + 1)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self.starts, itertools.count(self.starts.start + 1))


@dataclasses.dataclass(frozen=True)
class EditedText:
    """An edited text, from which offsets can be taken back to the original.

    Attributes:
      original: The text before any edit.
      text: The text now.
      places: For each character of `text`, the range of `original` that it stands for.
    """

    original: str
    text: str
    places: Sequence[tuple[int, int]]

    @classmethod
    def of(cls, original: str) -> Self:
        """The text before any edit."""
        return cls(original, original, _OwnPlaces(range(len(original))))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """One text from some parts of the same original, in order."""
        places = list(itertools.chain.from_iterable(part.places for part in parts))
        return cls(parts[0].original, "".join(part.text for part in parts), places)

    def in_original(self, start: int, end: int) -> tuple[int, int]:
        """The range of the original that characters `start:end` of `text` stand for."""
        if start < end:
            return self.places[start][0], self.places[end - 1][1]
        place = self.places[start][0] if start < len(self.text) else len(self.original)
        return place, place

    def in_text(self, place: int) -> int:
        """The first character of `text` that stands for the original's at `place`, or a later."""
        return bisect.bisect_left(self.places, place, key=lambda old: old[0])

    def cut(self, start: int, end: int | None = None) -> Self:
        """Keeps characters `start:end` only."""
        return type(self)(self.original, self.text[start:end], self.places[start:end])

    def strip(self) -> Self:
        """Removes the white space at both ends."""
        return self.cut(len(self.text) - len(self.text.lstrip()), len(self.text.rstrip()))

    def replace(self, edits: Iterable[tuple[int, int, str]]) -> Self:
        """Applies edits (start, end, new text), which are in order and do not overlap."""
        parts, done = [], 0
        places: list[tuple[int, int]] = []
        for start, end, new in edits:
            parts += [self.text[done:start], new]
            places += self.places[done:start]
            same_length = len(new) == end - start
            places += (
                self.places[start:end] if same_length else [self.in_original(start, end)] * len(new)
            )
            done = end
        if not parts:
            return self
        text = "".join([*parts, self.text[done:]])
        return type(self)(self.original, text, [*places, *self.places[done:]])

    def sub(self, pattern: re.Pattern[str], new: str | Callable[[str], str]) -> Self:
        """Replaces each match by a text, or by a function of the matched text."""
        return self.replace(
            (*found.span(), new if isinstance(new, str) else new(found[0]))
            for found in pattern.finditer(self.text)
        )

    def unwrap(self, pattern: re.Pattern[str]) -> Self:
        """Replaces each match by its group named `inner`, whose characters keep their places."""
        return self.replace(
            (start, end, "")
            for found in pattern.finditer(self.text)
            for start, end in (
                (found.start(), found.start("inner")),
                (found.end("inner"), found.end()),
            )
        )
