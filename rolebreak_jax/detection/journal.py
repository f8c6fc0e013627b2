"""A file of results that an interrupted run can go on with.

While the run lasts, a hidden journal lies beside the output. For each output line it holds two
hashes: one of all that decided the line, and one of the line itself. A later run keeps a line only
if both match, so it never builds on a torn line, or on the results of another input or setting.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Self

import filelock

from rolebreak_jax import storage
from rolebreak_jax.data.inputs import InputRow
from rolebreak_jax.errors import RoleBreakError


def can_resume(output: str) -> bool:
    """Whether the output is an ordinary local file. Others cannot be read back and extended."""
    path = os.path.abspath(storage.as_path(output))
    if storage.is_remote(output) or path.startswith(("/dev/std", "/dev/fd/", "/proc/")):
        return False
    is_file = os.path.isfile(path) or not os.path.exists(path)
    return is_file and os.access(os.path.dirname(os.path.realpath(path)), os.W_OK)


class Journal:
    """A context that holds the output open. The journal is deleted if it ends without an error."""

    def __init__(self, output: str) -> None:
        self._name, self._output_path = output, Path(storage.as_path(output)).resolve()
        self._path = self._output_path.with_name(f".{self._output_path.name}.journal")

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._lock(stack)
            self._journal = stack.enter_context(self._path.open("a+b"))
            self._output = stack.enter_context(self._output_path.open("a+b"))
            self._files = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        with self._files:
            if error is None:
                os.fsync(self._output.fileno())
                self._path.unlink(missing_ok=True)

    def resume(
        self, rows: Iterable[InputRow], identify: Callable[[InputRow], str]
    ) -> Iterator[tuple[InputRow, bytes]]:
        """Yields the rows that are done with their lines, then cuts off whatever follows.

        Raises:
          RoleBreakError: If the output holds another run's unfinished work, which is left as it is.
        """
        self._journal.seek(0)
        self._output.seek(0)
        waiting, journal_end, output_end = iter(rows), 0, 0
        for number, (entry, line) in enumerate(zip(self._journal, self._output, strict=False), 1):
            if not entry.endswith(b" %s\n" % _hash(line)):
                break
            row = next(waiting, None)
            if row is None or not entry.startswith(_hash(identify(row).encode())):
                raise RoleBreakError(
                    f"{self._name} holds an interrupted run, whose line {number:,} came from "
                    "another input, image, model, probe or setting. Repeat that run's command to "
                    "finish it. To start afresh, delete the file or choose another --output."
                )
            journal_end, output_end = journal_end + len(entry), output_end + len(line)
            yield row, line
        for file, end in ((self._journal, journal_end), (self._output, output_end)):
            file.seek(end)
            file.truncate()

    def write(self, identity: str, text: str) -> None:
        """Adds a line. `identity` is what `identify` gives for its row."""
        line = f"{text}\n".encode()
        self._output.write(line)
        self._output.flush()
        self._journal.write(b"%s %s\n" % (_hash(identity.encode()), _hash(line)))
        self._journal.flush()

    def _lock(self, stack: contextlib.ExitStack) -> None:
        path = self._path.with_suffix(".lock")
        try:
            stack.enter_context(filelock.FileLock(path, timeout=0))
        except filelock.Timeout as error:
            raise RoleBreakError(f"Another run is writing to {self._name} now.") from error
        except (NotImplementedError, OSError):
            pass  # Some network file systems have no such locks.
        stack.callback(_remove_quietly, path)


def _remove_quietly(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest()[:16].encode()
