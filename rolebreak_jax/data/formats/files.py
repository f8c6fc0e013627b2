"""The one place that turns a user's file into text, and JSON text into values."""

import functools
import json
import re
from collections.abc import Collection
from typing import Any

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.storage import PathLike, as_path

MAX_FILE_BYTES = 2 * 1024**3
MAX_NESTING = 64

_NOT_TEXT = {
    b"PK\x03\x04": "is a spreadsheet or a zip archive. Save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet. Save it as CSV",
    b"\x1f\x8b": "is compressed with gzip. Unpack it first",
    b"version https://git-lfs": "is a Git LFS pointer. Run `git lfs pull` to fetch the file",
}
# Joined files leave byte-order marks between values, and DOS tools end a file with Ctrl-Z.
_GAP = re.compile(r"[\s\ufeff\x1a]*")


def quoted(value: object) -> str:
    """A user's value for a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def read_bytes(path: PathLike) -> bytes:
    try:
        file = as_path(path)
        if file.stat().length > MAX_FILE_BYTES:
            raise RoleBreakError(f"{path} is over the limit of {MAX_FILE_BYTES:,} bytes.")
        return file.read_bytes()
    except RoleBreakError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise RoleBreakError(f"Cannot read {path}: {cause}.") from error


def read_text(path: PathLike) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    data = read_bytes(path)
    for signature, advice in _NOT_TEXT.items():
        if data.startswith(signature):
            raise RoleBreakError(f"{path} {advice}.")
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        # Nothing in a file says which legacy code page it uses, so none is guessed.
        line = error.object.count(b"\n", 0, error.start) + 1
        raise RoleBreakError(
            f"{path}, line {line}: byte 0x{error.object[error.start]:02x} is not valid "
            f"{error.encoding.upper()}. Save the file as UTF-8 text."
        ) from error
    # Text copied from a Markdown page comes with its fence. The line stays, for the numbering.
    if text.startswith("```") and text.rstrip().endswith("\n```"):
        return text[text.index("\n") :].rstrip().removesuffix("```")
    return text


def parse_json(text: str, path: PathLike, *, drop: Collection[str] = ()) -> list[tuple[int, Any]]:
    """Each top-level value with its line: one for JSON, many for JSON Lines.

    Keys in `drop` are discarded as they are read, so that their values never pile up in memory.
    """
    decoder = json.JSONDecoder(object_pairs_hook=functools.partial(_object, drop))
    too_deep = f"the JSON is nested more than {MAX_NESTING} levels deep."
    values = []
    line, start, end = 1, 0, 0
    while (position := _skip_gap(text, end)) < len(text):
        line += text.count("\n", start, position)
        start = position
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            cut = " The file may be cut short." if _skip_gap(text, error.pos) == len(text) else ""
            raise RoleBreakError(
                f"{path}, line {error.lineno}, column {error.colno}: not valid JSON "
                f"({error.msg.removesuffix(' at')}).{cut}"
            ) from error
        except RecursionError as error:
            raise RoleBreakError(f"{path}, line {line}: {too_deep}") from error
        except ValueError as error:
            raise RoleBreakError(f"{path}, from line {line}: {error}.") from error
        if _is_too_deep(value):
            raise RoleBreakError(f"{path}, line {line}: {too_deep}")
        values.append((line, value))
    return values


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


def _is_too_deep(value: Any) -> bool:
    level = [value] if isinstance(value, dict | list) else []
    for _ in range(MAX_NESTING):
        if not level:
            break
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, (dict, list))
        ]
    return bool(level)
