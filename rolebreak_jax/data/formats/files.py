"""Turns a user's file into text or JSON, whatever its encoding and the machine's locale.

`InputFile` is the only way in which a user's file is read.
"""

import codecs
import contextlib
import functools
import hashlib
import io
import itertools
import json
import os
import re
import tempfile
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from typing import IO, Any

from rolebreak_jax.errors import RoleBreakError, quoted, reason
from rolebreak_jax.limits import MAX_FILE_BYTES, MAX_NESTING
from rolebreak_jax.storage import PathLike, as_path, is_remote


def from_system(text: str) -> str:
    """An argument or a file's name, with the characters that were meant.

    Under a locale that is not UTF-8, as in bare containers, Python turns each byte outside ASCII
    into a stand-in character. Those bytes are nearly always UTF-8.
    """
    try:
        return text.encode("utf-8", "surrogateescape").decode("utf-8")
    except UnicodeError:
        return text


def to_system(name: str) -> str:
    """A file's name, from inside a file, as the operating system's calls need it."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode("utf-8", "surrogateescape"))
    return name


_ONE_BYTE = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257")
# For each two-byte code page, the characters of everyday text. Most pairs of bytes decode to some
# rare character, so that decoding without an error proves little.
_EVERYDAY = {
    "gbk": re.compile(rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]"),
    "cp950": re.compile(rb"[\xa1\xa4-\xc6].", re.DOTALL),
    "cp932": re.compile(rb"[\x81-\x83\x88-\x98].", re.DOTALL),
    "cp949": re.compile(rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]"),
}
_LEAST_EVERYDAY_SHARE = 0.9
_LETTERS = re.compile(r"[^\W\d_]+")
# Quotation marks, dashes, the ellipsis, the no-break space and a few units may touch a word.
_MAY_END_A_WORD = "\u2019\u201c\u201d\u00bb\u2013\u2014\u2026\u00a0\u00ae\u2122\u00b0\u00b2"
_MAY_JOIN_WORDS = "\u2019\u2013\u2014\u2026\u00a0"


def only_code_page(lines: Iterable[bytes]) -> str | None:
    """The code page of these lines, or None if they have no sensible reading, or several.

    Statistical detectors always give an answer, however short the text. So every Windows code page
    is tried instead, and those that give misspelt nonsense are ruled out.
    """
    readings = {page: hashlib.sha256() for page in (*_ONE_BYTE, *_EVERYDAY)}
    everyday = dict.fromkeys(_EVERYDAY, 0.0)  # Above zero if enough characters are everyday ones.
    for line in lines:
        if line.isascii():
            continue
        if b"\0" in line or _decoded(line, "utf-8") is not None:
            return None  # A binary file, or one that mixes encodings.
        for page in list(readings):
            text = _decoded(line, page)
            if text is None or not _is_well_spelt(text, wide=page in _EVERYDAY):
                del readings[page]
                continue
            readings[page].update(text.encode())
            if page in _EVERYDAY:
                everyday[page] += sum(
                    bool(_EVERYDAY[page].fullmatch(c.encode(page))) - _LEAST_EVERYDAY_SHARE
                    for c in text
                    if not c.isascii()
                )
    sensible = [page for page in readings if everyday.get(page, 1) > 0]
    return sensible[0] if len({readings[page].digest() for page in sensible}) == 1 else None


def _decoded(line: bytes, encoding: str) -> str | None:
    try:
        return line.decode(encoding)
    except UnicodeDecodeError:
        return None


def _is_well_spelt(text: str, *, wide: bool) -> bool:
    if wide:
        # Chinese may run into a Latin word, but a lone character in one is a misread accent.
        return not re.search(r"[A-Za-z][^\x00-\x7f](?![^\x00-\x7f])", text)
    for sign in re.finditer(r"(?<=[^\W\d_])[^\w\x00-\x7f](?=([^\W\d_])?)", text):
        if sign[0] not in (_MAY_JOIN_WORDS if sign[1] else _MAY_END_A_WORD):
            return False
    return all(_is_word(word) for word in _LETTERS.findall(text) if not word.isascii())


def _is_word(word: str) -> bool:
    scripts = {
        unicodedata.name(letter, "").partition(" ")[0] for letter in word if letter.isalpha()
    }
    accents = (len(list(run)) for plain, run in itertools.groupby(word, str.isascii) if not plain)
    return (
        len(scripts) <= 1
        and (word.isupper() or word[1:] == word[1:].lower())
        and (scripts != {"LATIN"} or max(accents) <= 4)
        and "\u03c2" not in word[:-1]  # Greek's final sigma.
    )


_CHUNK = 1 << 18  # Bytes or characters read at a time.
_NOT_TEXT = {
    b"PK\x03\x04": "is a spreadsheet or a zip archive. Save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is a spreadsheet in an old format. Save it as .xlsx or CSV",
    b"\x1f\x8b": "is compressed with gzip. Unpack it first",
    b"\xff\xd8\xff": "is an image. Give its folder, or a file that names it",
    b"\x89PNG": "is an image. Give its folder, or a file that names it",
    b"version https://git-lfs": "is a Git LFS pointer. Run `git lfs pull` to fetch the file",
}


class InputFile:
    """A user's file, which can be read from its start any number of times, a piece at a time."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.notes: set[str] = set()  # What was assumed in reading it, to tell the user.
        self._piped: IO[bytes] | None = None  # A copy, since a pipe can be read only once.
        self._state: tuple[float, ...] | None = None  # The file's size and time, as first seen.

    @contextlib.contextmanager
    def binary(self) -> Iterator[IO[bytes]]:
        try:
            file = as_path(self.path)
            if self._piped is None and not is_remote(file) and not os.path.isfile(file):
                self._piped = self._copy_of_pipe()
            file = as_path(self._piped.name) if self._piped else file
            self._check_size(file.stat().length)
            self.check_unchanged()
            with file.open("rb") as stream:
                yield stream
        except RoleBreakError:
            raise
        except (OSError, ValueError) as error:
            raise RoleBreakError(f"Cannot read {self.path}: {reason(error)}.") from error

    def check_unchanged(self) -> None:
        """Refuses a file that has been written to, or removed, since it was first opened."""
        if self._piped:
            return
        try:
            if is_remote(self.path):
                remote = as_path(self.path).stat()
                state: tuple[float, ...] = remote.length, remote.mtime
            else:
                local = os.stat(os.path.expanduser(self.path))
                state = local.st_size, local.st_mtime_ns
        except OSError:
            state = ()
        if self._state not in (None, state):
            raise RoleBreakError(
                f"{self.path} changed while it was being read. Run the command again once the "
                "file is complete."
            )
        self._state = state

    def _copy_of_pipe(self) -> IO[bytes]:
        copy = tempfile.NamedTemporaryFile()  # noqa: SIM115  It lasts as long as this object.
        with as_path(self.path).open("rb") as pipe:
            while chunk := pipe.read(_CHUNK):
                self._check_size(copy.tell() + len(chunk))
                copy.write(chunk)
        copy.flush()
        return copy

    def _check_size(self, size: int) -> None:
        if size > MAX_FILE_BYTES:
            raise RoleBreakError(f"{self.path} is over the limit of {MAX_FILE_BYTES:,} bytes.")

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
