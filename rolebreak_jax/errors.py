"""The one exception that bad input raises, and helpers that keep its messages short."""

import re
from collections.abc import Iterable

_LONGEST_WORD = 300  # Longer than a real path.
_LONGEST_LINE = 1200


class RoleBreakError(ValueError):
    """A problem the user can mend. Commands print its message without a traceback.

    Messages quote users' values, which may be of any size, so an overlong one is cut short here.
    """

    def __init__(self, message: str = "") -> None:
        super().__init__(shortened(message))


def shortened(message: str) -> str:
    """Cuts the middle out of overlong words and lines, and escapes control characters."""
    message = re.sub(rf"\S{{{_LONGEST_WORD},}}", lambda word: _ends(word[0], 100), message)
    message = re.sub(rf".{{{_LONGEST_LINE},}}", lambda line: _ends(line[0], 600), message)
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda sign: repr(sign[0])[1:-1], message)


def _ends(text: str, length: int) -> str:
    return f"{text[: length // 2]}...{text[-length // 2 :]}"


def some_of(names: Iterable[object], most: int = 5) -> str:
    """The first few names and a count of the rest, for an error message."""
    listed = [str(name) for name in names]
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest


def reason(error: object) -> str:
    """The first line of what another library's error says."""
    text = str(getattr(error, "strerror", None) or error).strip()
    return text.splitlines()[0] if text else type(error).__name__


def quoted(value: object) -> str:
    """A user's value for a message: short, and with control characters escaped."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."
