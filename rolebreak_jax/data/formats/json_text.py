"""Parses JSON and JSON Lines a value at a time, so that a long file needs little memory."""

import functools
import json
import re
from collections.abc import Collection, Iterator
from typing import IO, Any

from rolebreak_jax.data.formats.files import quoted
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.storage import PathLike

MAX_NESTING = 64

_CHUNK = 1 << 18  # Characters read at a time.
# Joined files leave byte-order marks between values, and DOS tools end a file with Ctrl-Z.
_GAP = re.compile(r"[\s\ufeff\x1a]*")


def is_json(start: str, path: PathLike) -> bool:
    """Whether a file that begins with this text is JSON."""
    # A table's title may begin with a bracket too.
    if str(path).lower().endswith((".csv", ".tsv")):
        return bool(re.match(r'\s*(\[\s*)?\{\s*"', start))
    return bool(re.match(r"\s*[\[{]", start))


def parse_json(text: str, path: PathLike, *, drop: Collection[str] = ()) -> list[Any]:
    """Each top-level value: one for JSON, many for JSON Lines.

    Keys in `drop` are discarded as they are read, so that their values never pile up in memory.
    """
    scanner, values = Scanner(text, path, drop), []
    while scanner.peek():
        values.append(scanner.value())
    return values


class Scanner:
    """A position in JSON text. Of a stream, only the part around that position is held."""

    def __init__(self, text: str | IO[str], path: PathLike, drop: Collection[str] = ()) -> None:
        self.line = 1
        self._text = text if isinstance(text, str) else ""
        self._stream: IO[str] | None = None if isinstance(text, str) else text
        self._path, self._at = path, 0
        self._columns_dropped = 0  # Characters of the first held line that are no longer held.
        self._decoder = json.JSONDecoder(object_pairs_hook=functools.partial(_object, drop))

    def peek(self) -> str:
        """Skips white space, and gives the next character, or "" at the end."""
        while True:
            self._move_to(_skip_gap(self._text, self._at))
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def value(self, levels: int = MAX_NESTING) -> Any:
        """Parses the next value, which may be nested this many levels deep."""
        self.peek()
        too_deep = f"line {self.line}: the JSON is nested more than {MAX_NESTING} levels deep"
        while True:
            try:
                value, end = self._decoder.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                # The value may only be incomplete. No token spans lines, though, so an error with
                # a line break after it is a real one.
                if self._text.find("\n", error.pos) < 0 and self._read_more():
                    continue
                raise self._invalid(error.msg.removesuffix(" at"), error.pos) from error
            except RecursionError as error:
                raise RoleBreakError(f"{self._path}, {too_deep}.") from error
            except ValueError as error:
                raise RoleBreakError(f"{self._path}, from line {self.line}: {error}.") from error
            # A number near the end of what is held may go on.
            if end + 2 < len(self._text) or not self._read_more():
                break
        if _is_deeper(value, levels):
            raise RoleBreakError(f"{self._path}, {too_deep}.")
        self._move_to(end)
        return value

    def items(self) -> Iterator[Any]:
        """Parses the array that begins here, an item at a time."""
        self._at += 1
        more = self.peek() != "]"
        while more:
            yield self.value(MAX_NESTING - 1)
            if self.peek() not in (",", "]"):
                raise self._invalid("Expecting ',' delimiter", self._at)
            more = self.peek() == ","
            self._at += more
        self._at += 1

    def _move_to(self, position: int) -> None:
        self.line += self._text.count("\n", self._at, position)
        self._at = position

    def _read_more(self) -> bool:
        # Growing by a factor keeps the time spent on one large value in proportion to its size.
        wanted = max(_CHUNK, 3 * (len(self._text) - self._at))
        if not (more := self._stream.read(wanted) if self._stream else ""):
            return False
        self._columns_dropped = self._column(self._at) - 1
        self._text, self._at = self._text[self._at :] + more, 0
        return True

    def _column(self, position: int) -> int:
        line_break = self._text.rfind("\n", 0, position)
        return position - line_break + (self._columns_dropped if line_break < 0 else 0)

    def _invalid(self, problem: str, position: int) -> RoleBreakError:
        self._move_to(position)
        where = f"{self._path}, line {self.line}, column {self._column(position)}"
        cut = "" if self.peek() else " The file may be cut short."
        return RoleBreakError(f"{where}: not valid JSON ({problem}).{cut}")


def _skip_gap(text: str, position: int) -> int:
    gap = _GAP.match(text, position)
    return gap.end() if gap else position


def _object(drop: Collection[str], pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        for key, value in pairs:
            if value != fields[key]:
                raise ValueError(f"an object has two different values for {quoted(key)}")
    for key in drop:
        fields.pop(key, None)
    return fields


def _is_deeper(value: Any, levels: int) -> bool:
    level = [value] if isinstance(value, dict | list) else []
    for _ in range(levels):
        if not level:
            break
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, (dict, list))
        ]
    return bool(level)
