"""The one exception that bad input raises."""

from collections.abc import Iterable


class RoleBreakError(ValueError):
    """A problem the user can mend. Commands print its message without a traceback."""


def some_of(names: Iterable[object], most: int = 5) -> str:
    """The first few names and a count of the rest, for an error message."""
    listed = [str(name) for name in names]
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest


def reason(error: object) -> str:
    """The first line of what another library's error says."""
    text = str(getattr(error, "strerror", None) or error).strip()
    return text.splitlines()[0] if text else type(error).__name__
