"""The one place that turns a user's file into text."""

import codecs
import contextlib
import functools
import io
import json
import os
from collections.abc import Iterator
from typing import IO

from rolebreak_jax.data.formats.code_pages import only_code_page
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.storage import PathLike, as_path, is_remote

MAX_FILE_BYTES = 2 * 1024**3

_CHUNK = 1 << 18  # Bytes read at a time.
_NOT_TEXT = {
    b"PK\x03\x04": "is a spreadsheet or a zip archive. Save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet in an old format. Save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed with gzip. Unpack it first",
    b"\xff\xd8\xff": "is an image. Give its folder, or a file that names it",
    b"\x89PNG": "is an image. Give its folder, or a file that names it",
    b"version https://git-lfs": "is a Git LFS pointer. Run `git lfs pull` to fetch the file",
}


def quoted(value: object) -> str:
    """A user's value for a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


class InputFile:
    """A user's file, which can be read from its start any number of times, a piece at a time."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.notes: set[str] = set()  # What was assumed in reading it, to tell the user.
        self._piped: bytes | None = None

    @contextlib.contextmanager
    def binary(self) -> Iterator[IO[bytes]]:
        try:
            file = as_path(self.path)
            if self._piped is None and file.stat().length > MAX_FILE_BYTES:
                raise RoleBreakError(f"{self.path} is over the limit of {MAX_FILE_BYTES:,} bytes.")
            if self._piped is None and not is_remote(file) and not os.path.isfile(file):
                self._piped = file.read_bytes()  # A pipe can be read only once.
            with file.open("rb") if self._piped is None else io.BytesIO(self._piped) as stream:
                yield stream
        except RoleBreakError:
            raise
        except (OSError, ValueError) as error:
            raise RoleBreakError(f"Cannot read {self.path}: {reason(error)}.") from error

    def starts_with(self, signature: bytes) -> bool:
        with self.binary() as stream:
            return stream.read(len(signature)) == signature

    @contextlib.contextmanager
    def text(self) -> Iterator[IO[str]]:
        """The decoded text, with its line ends as they are and without a byte-order mark."""
        encoding = self._encoding
        with self.binary() as stream:
            text = io.TextIOWrapper(stream, encoding, newline="")
            start = text.read(8)
            marks = len(start) - len(start.lstrip("\ufeff"))
            text.seek(0)
            text.read(marks)
            if not start.startswith("```", marks):
                yield text
                return
            # Text copied from a Markdown page comes with its fence. The line stays, to be counted.
            whole = text.read()
            if whole.rstrip().endswith("\n```"):
                whole = whole[whole.index("\n") :].rstrip().removesuffix("```")
            yield io.StringIO(whole, newline="")

    @functools.cached_property
    def _encoding(self) -> str:
        with self.binary() as stream:
            start = stream.read(32)
        for signature, advice in _NOT_TEXT.items():
            if start.startswith(signature):
                raise RoleBreakError(f"{self.path} {advice}.")
        encoding = json.detect_encoding(start)
        if (problem := self._first_bad_byte(encoding)) is None:
            return encoding
        with self.binary() as stream:
            page = only_code_page(stream) if encoding == "utf-8" else None
        if page is None:
            raise RoleBreakError(f"{self.path}, {problem}. Save the file as UTF-8 text.")
        self.notes.add(f"It is not UTF-8, and was read in the code page {page}.")
        return page

    def _first_bad_byte(self, encoding: str) -> str | None:
        decoder, line = codecs.getincrementaldecoder(encoding)(), 1
        with self.binary() as stream:
            try:
                while chunk := stream.read(_CHUNK):
                    line += decoder.decode(chunk).count("\n")
                decoder.decode(b"", final=True)
            except UnicodeDecodeError as error:
                line += error.object.count(b"\n", 0, error.start)
                byte = error.object[error.start]
                return f"line {line}: byte 0x{byte:02x} is not valid {error.encoding.upper()}"
        return None


def read_bytes(path: PathLike) -> bytes:
    with InputFile(path).binary() as stream:
        return stream.read()


def read_text(path: PathLike) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, or in a legacy code page that can be recognised."""
    with InputFile(path).text() as text:
        return text.read()
