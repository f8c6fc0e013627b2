"""Rows of JSON, JSON Lines and CSV files, and the values in them as people write them."""

import csv
import functools
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from rolebreak_jax.data.formats import files
from rolebreak_jax.data.formats.files import quoted
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.storage import PathLike

MAX_TEXT_CHARS = 1_000_000

# The names that a column goes by, the preferred one first.
ID = ("id", "question_id")
IMAGE = ("image", "image_path", "image_file", "image_name", "file_name", "filename", "image_id")
PROMPT = ("question", "prompt", "query", "text")
TRUTH = ("label", "answer", "truth")
SPANS = ("spans", "annotations")
_COLUMNS = frozenset((*ID, *IMAGE, *PROMPT, *TRUTH, "response", "context"))

_BOOLEANS = {
    **dict.fromkeys(("yes", "y", "true", "1", "1.0"), True),
    **dict.fromkeys(("no", "n", "false", "0", "0.0"), False),
}
_LINES_ABOVE_HEADER = 50
_SURROGATE = re.compile("[\ud800-\udfff]")


class Record:
    """One row. Column names match whatever their case and spacing; a blank value is absent."""

    def __init__(self, fields: object, origin: str) -> None:
        self.origin = origin
        if not isinstance(fields, Mapping):
            raise self.error(f"expected an object with named fields, not {quoted(fields)}.")
        self.fields: dict[str, Any] = {}
        for name, value in fields.items():
            if self.fields.setdefault(column := column_name(name), value) is not value:
                raise self.error(f"two fields are called {quoted(column)}.")

    def error(self, problem: str) -> RoleBreakError:
        return RoleBreakError(f"{self.origin}: {problem}")

    def find(self, *names: str) -> str | None:
        """The first of these columns that has a value."""
        for name in names:
            if not _is_blank(self.fields.get(name)):
                return name
        return None

    def require(self, *names: str) -> str:
        if found := self.find(*names):
            return found
        if empty := [name for name in names if name in self.fields]:
            raise self.error(f"{empty[0]!r} is empty.")
        raise self.error(
            f"there is no {' or '.join(map(repr, names[:4]))}. "
            f"The row has: {some_of(map(quoted, self.fields), 12) or 'nothing'}."
        )

    def verbatim(self, *names: str) -> str:
        """Text exactly as written, for offsets to point into."""
        name = self.require(*names)
        value = self.fields[name]
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise self.error(f"{name!r} should be text, not {quoted(value)}.")
        return checked_text(str(value), f"{self.origin}: {name!r}")

    def text(self, *names: str, default: str | None = None) -> str:
        if default is not None and not self.find(*names):
            return default
        return tidy(self.verbatim(*names))

    def identifier(self, *names: str, default: str | None = None) -> str:
        """An id, the same whether it was saved as 7, "7" or 7.0."""
        if type(number := self.fields.get(names[0])) is int:
            return str(number)
        return re.sub(r"^(\d+)\.0+$", r"\1", self.text(*names, default=default))

    def integer(self, *names: str) -> int:
        value = self.identifier(*names)
        if not re.fullmatch(r"-?[0-9]{1,18}", value):
            raise self.error(f"{self.find(*names)!r} is {quoted(value)}, not a whole number.")
        return int(value)

    def boolean(self, *names: str) -> bool:
        """Yes or no. If the row has several of these columns, they must agree."""
        first = self.require(*names)
        answers = {}
        for name in filter(self.find, names):
            value = self.fields[name]
            answers[name] = _BOOLEANS.get(str(value).strip().rstrip(".!").lower())
            if answers[name] is None:
                raise self.error(f"{name!r} is {quoted(value)}, but should be yes or no.")
            if answers[name] != answers[first]:
                raise self.error(f"{first!r} and {name!r} disagree. Keep only the true answer.")
        return bool(answers[first])


@functools.lru_cache(maxsize=1024)
def column_name(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.replace("\ufeff", "").strip().lower())


def tidy(text: str) -> str:
    """Removes the differences that nobody can see, but a tokenizer would."""
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").strip(" \ufeff\u200b\0").strip()


def checked_text(text: str, what: str) -> str:
    if len(text) > MAX_TEXT_CHARS:
        raise RoleBreakError(
            f"{what} has {len(text):,} characters, and the limit is {MAX_TEXT_CHARS:,}."
        )
    if half := _SURROGATE.search(text):
        raise RoleBreakError(f"{what} has half of a Unicode character, {half[0]!r}.")
    return text


def read_records(path: PathLike) -> list[Record]:
    """The rows of a JSON array, JSON Lines or CSV file. Its content decides, not its name."""
    text = files.read_text(path)
    if is_json(text, path):
        records = list(json_records(files.parse_json(text, path), path))
    else:
        records = list(_csv_records(text, path)) if text.strip() else []
    if not records:
        raise RoleBreakError(f"{path} has no rows.")
    return records


def is_json(text: str, path: PathLike) -> bool:
    # A table's title may begin with a bracket too.
    if str(path).lower().endswith((".csv", ".tsv")):
        return bool(re.match(r'\s*(\[\s*)?\{\s*"', text))
    return bool(re.match(r"\s*[\[{]", text))


def json_records(values: list[tuple[int, Any]], path: PathLike) -> Iterator[Record]:
    for line, value in values:
        if len(values) == 1 and isinstance(value, dict) and not _known(value):
            # The rows may sit in a wrapper, as in {"version": 1, "data": [...]}.
            lists = [inner for inner in value.values() if isinstance(inner, list)]
            value = lists[0] if len(lists) == 1 else value
        if isinstance(value, list):
            where = f"{path}, line {line}" if len(values) > 1 else path
            for number, row in enumerate(value, 1):
                yield Record(row, f"{where}, row {number}")
        else:
            yield Record(value, f"{path}, line {line}")


def _csv_records(text: str, path: PathLike) -> Iterator[Record]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_TEXT_CHARS))
    lines = io.StringIO(text.rstrip("\x1a"), newline="").readlines()
    above, delimiter = _find_header(lines, path)
    reader = csv.reader(lines[above:], delimiter=delimiter, skipinitialspace=True, strict=True)
    origin = f"{path}, line {above + 1}"
    try:
        header = [column_name(cell) for cell in next(reader)]
        if repeated := [name for name in _COLUMNS & set(header) if header.count(name) > 1]:
            raise RoleBreakError(f"{origin}: two columns are called {min(repeated)!r}.")
        width = max(index for index, name in enumerate(header, 1) if name)
        while True:
            origin = f"{path}, line {above + reader.line_num + 1}"
            if (cells := next(reader, None)) is None:
                return
            # Joined files repeat their header.
            if not "".join(cells).strip() or list(map(column_name, cells)) == header:
                continue
            if "".join(cells[width:]).strip():
                raise RoleBreakError(
                    f"{origin}: the row has more values than the header's {width} names. "
                    f"Put double quotes around text that contains {delimiter!r}."
                )
            yield Record(dict(itertools.zip_longest(header[:width], cells[:width])), origin)
    except csv.Error as error:
        raise RoleBreakError(
            f"{origin}: not valid CSV ({error}). Check the row's double quotes."
        ) from error


def _find_header(lines: list[str], path: PathLike) -> tuple[int, str]:
    """The first line, and the delimiter, that give the most known column names."""
    scores = {
        (number, delimiter): _known([cell.strip().strip('"') for cell in line.split(delimiter)])
        for number, line in enumerate(line[:10_000] for line in lines[:_LINES_ABOVE_HEADER])
        for delimiter in ",;\t|"
    }
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None or not scores[best]:
        raise RoleBreakError(
            f"{path} is neither JSON nor a table whose header names columns such as 'image' and "
            f"'question'. It begins with {quoted(''.join(lines[:5]).strip()[:100])}."
        )
    return best


def _known(names: Collection[str]) -> int:
    return len(_COLUMNS.intersection(map(column_name, names)))


def _is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value or value.isspace()
    # pandas writes NaN for a missing value.
    return value is None or (isinstance(value, float) and math.isnan(value))
