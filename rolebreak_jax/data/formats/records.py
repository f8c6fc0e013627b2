"""One row of a file, and the values in it as people write them."""

import functools
import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from rolebreak_jax.data.formats.files import quoted
from rolebreak_jax.errors import RoleBreakError, some_of

MAX_TEXT_CHARS = 1_000_000

_BOOLEANS = {
    **dict.fromkeys(("yes", "y", "true", "1", "1.0"), True),
    **dict.fromkeys(("no", "n", "false", "0", "0.0"), False),
}
_SURROGATE = re.compile("[\ud800-\udfff]")


class Record:
    """One row. Column names match whatever their case and spacing; a blank value is absent."""

    def __init__(self, fields: object, origin: str) -> None:
        self.origin = origin
        if not isinstance(fields, Mapping):
            raise self.error(f"expected an object with named fields, not {quoted(fields)}.")
        self.fields: dict[str, Any] = {}
        for name, value in fields.items():
            if self.fields.setdefault(column := column_name(str(name)), value) is not value:
                raise self.error(f"two fields are called {quoted(column)}.")

    def error(self, problem: str) -> RoleBreakError:
        return RoleBreakError(f"{self.origin}: {problem}")

    def find(self, *names: str) -> str | None:
        """The first of these columns that has a value."""
        for name in names:
            if not is_blank(self.fields.get(name)):
                return name
        return None

    def require(self, *names: str) -> str:
        """As `find`, but it is an error if none of them has a value."""
        if found := self.find(*names):
            return found
        if empty := [name for name in names if name in self.fields]:
            raise self.error(f"{empty[0]!r} is empty.")
        raise self.error(
            f"there is no {' or '.join(map(repr, names[:4]))}. "
            f"The row has: {some_of(map(quoted, self.fields), 12) or 'nothing'}."
        )

    def verbatim(self, *names: str) -> str:
        """A column's text exactly as it is written, so that character offsets hold."""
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
        return as_identifier(self.text(*names, default=default))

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
            answers[name] = as_boolean(value)
            if answers[name] is None:
                raise self.error(f"{name!r} is {quoted(value)}, but should be yes or no.")
            if answers[name] != answers[first]:
                raise self.error(
                    f"{first!r} and {name!r} disagree. Say which is the true answer, as in "
                    f"--columns=truth={first}."
                )
        return bool(answers[first])


def as_identifier(value: object) -> str:
    """An id's text, without the ".0" that a table library may have added to a whole number."""
    return re.sub(r"^(\d+)\.0+$", r"\1", str(value))


def as_boolean(value: object) -> bool | None:
    """True for a spelling of yes, False for one of no, and None for anything else."""
    return _BOOLEANS.get(str(value).strip().rstrip(".!").lower())


@functools.lru_cache(maxsize=1024)
def column_name(name: str) -> str:
    """A column's name in lower case, with underscores between its words."""
    return re.sub(r"[\s-]+", "_", name.replace("\ufeff", "").strip().lower())


def tidy(text: str) -> str:
    """Normalises accents, spaces and line ends, which look alike but are tokenised differently."""
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").strip(" \ufeff\u200b\0").strip()


def checked_text(text: str, what: str) -> str:
    """Returns the text, or refuses it if no tokenizer could read it. `what` names it."""
    if len(text) > MAX_TEXT_CHARS:
        raise RoleBreakError(
            f"{what} has {len(text):,} characters, and the limit is {MAX_TEXT_CHARS:,}."
        )
    if half := _SURROGATE.search(text):
        raise RoleBreakError(f"{what} has half of a Unicode character, {half[0]!r}.")
    return text


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value or value.isspace()
    # pandas writes NaN for a missing value.
    return value is None or (isinstance(value, float) and math.isnan(value))
