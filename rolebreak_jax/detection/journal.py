"""The file of a batch's results, which an interrupted run can go on with.

While the run lasts, a hidden journal lies beside the output. For each output line it holds
hashes of all that decided the line, and of the line itself. A later run keeps a line only if they
match, so it never builds on a torn line, or on the results of another input or setting.

An output that holds a finished run is left alone until the new one is whole. The new lines go to a
hidden draft beside it, which then takes its name.
"""

import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import TracebackType
from typing import IO, NamedTuple, Self

import filelock

from rolebreak_jax import storage
from rolebreak_jax.data.inputs import InputRow
from rolebreak_jax.errors import RoleBreakError


class Identity(NamedTuple):
    """All that decides a row's line, as text."""

    request: str  # The row, the model, the probe and the settings.
    image: str  # A checksum, or "" if the image cannot be read.


def can_resume(output: str) -> bool:
    """Whether the output is an ordinary local file. Others cannot be read back and extended."""
    if storage.is_remote(output) or is_stream(output):
        return False
    return os.access(os.path.dirname(os.path.realpath(storage.as_path(output))), os.W_OK)


def is_stream(output: str) -> bool:
    """Whether the output is a pipe or a device, which holds no earlier result."""
    path = os.path.abspath(storage.as_path(output))
    is_special = os.path.exists(path) and not os.path.isfile(path)
    return is_special or path.startswith(("/dev/std", "/dev/fd/", "/proc/"))


def would_lose_results(output: str, rows: int, failures: int) -> bool:
    """Whether a run in which some rows failed has fewer results than the output holds."""
    if not (failures and storage.exists(output)):
        return False
    with storage.as_path(output).open("rb") as file:
        return sum(not _has_failed(line) for line in file) > rows - failures


def _has_failed(line: bytes) -> bool:
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        return "error" in json.loads(line)
    return False


class Journal:
    """A context that holds the output open. Call `resume`, `write` each line, and then `finish`."""

    def __init__(self, output: str) -> None:
        self._name, self._target = output, Path(storage.as_path(output)).resolve()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._lock(stack)
            holds_a_result = _size(self._target) and not self._is_interrupted()
            self._lines_path = self._beside("draft") if holds_a_result else self._target
            self._path = self._beside("draft-journal" if holds_a_result else "journal")
            self._files = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        with self._files:
            # A run that has written nothing leaves nothing.
            for path in {self._path, self._lines_path} - {self._target}:
                if not _size(path):
                    _remove_quietly(path)

    def resume(
        self, rows: Iterable[InputRow], identify: Callable[[InputRow], Identity]
    ) -> Iterator[tuple[InputRow, bytes | None]]:
        """Yields the rows that have a line, then cuts off whatever follows.

        The line is None for a row that failed or whose image has changed. That row is to be done
        again, and given to `rewrite`.

        Raises:
          RoleBreakError: If the output holds another run's unfinished work, which is left as it is.
        """
        self._open()
        waiting, journal_end, output_end = iter(rows), 0, 0
        for number, (entry, line) in enumerate(_intact(self._journal, self._output), 1):
            row, failed = next(waiting, None), _has_failed(line)
            now = identify(row) if row else Identity("", "")
            same_request, same_image = (
                _hash(part.encode()) == old for part, old in zip(now, entry.split(), strict=False)
            )
            # An image that cannot be found is no reason to put an error in a result's place.
            if row is None or not (failed or (same_request and (same_image or now.image))):
                raise RoleBreakError(
                    f"{self._name} holds an interrupted run, whose line {number:,} came from "
                    "another input, image, model, probe or setting. Repeat that run's command to "
                    f"finish it. To start afresh, delete {self._lines_path} or choose another "
                    "--output."
                )
            journal_end, output_end = journal_end + len(entry), output_end + len(line)
            yield row, line if same_image and not failed else None
        for file, end in ((self._journal, journal_end), (self._output, output_end)):
            file.seek(end)
            file.truncate()

    def rewrite(self, changes: Mapping[int, tuple[Identity, str]]) -> None:
        """Replaces lines, by their index from 0. A change is the two arguments of `write`."""
        with storage.writing(self._path) as journal, storage.writing(self._lines_path) as output:
            for index, (entry, line) in enumerate(_intact(self._journal, self._output)):
                if index in changes:
                    entry, line = _entry_and_line(*changes[index])
                journal.write(entry)
                output.write(line)
        self._open()

    def write(self, identity: Identity, text: str) -> None:
        """Adds a line. `identity` is what `identify` gives for its row."""
        entry, line = _entry_and_line(identity, text)
        for file, content in ((self._output, line), (self._journal, entry)):
            file.write(content)
            file.flush()

    def finish(self, count: int, failures: int) -> Path | None:
        """Checks that all `count` lines are on disk, and gives them the output's name.

        Returns:
          None or, if the lines would replace a better result, the draft in which they stay.
        """
        os.fsync(self._output.fileno())
        intact = -1
        with contextlib.suppress(FileNotFoundError), self._lines_path.open("rb") as lines:
            intact = sum(1 for _ in _intact(self._journal, lines))
        if intact != count or _size(self._lines_path) != os.fstat(self._output.fileno()).st_size:
            raise RoleBreakError(
                f"{self._lines_path} was changed or deleted while it was being written. Run the "
                "command again to write what it lacks."
            )
        is_draft = self._lines_path != self._target
        keeps_earlier = is_draft and would_lose_results(self._name, count, failures)
        if is_draft and not keeps_earlier:
            self._lines_path.chmod(self._target.stat().st_mode if self._target.exists() else 0o644)
            self._lines_path.replace(self._target)
            _remove_quietly(self._beside("journal"))
        self._path.unlink(missing_ok=True)
        return self._lines_path if keeps_earlier else None

    def _is_interrupted(self) -> bool:
        """Whether a journal describes the output, over which a file may have been copied."""
        if not _size(path := self._beside("journal")):
            return False
        with path.open("rb") as journal, self._target.open("rb") as output:
            return any(_intact(journal, output))

    def _open(self) -> None:
        self._journal = self._files.enter_context(self._path.open("a+b"))
        self._output = self._files.enter_context(self._lines_path.open("a+b"))

    def _beside(self, suffix: str) -> Path:
        return self._target.with_name(f".{self._target.name}.{suffix}")

    def _lock(self, stack: contextlib.ExitStack) -> None:
        path = self._beside("lock")
        try:
            stack.enter_context(filelock.FileLock(path, timeout=0))
        except filelock.Timeout as error:
            raise RoleBreakError(f"Another run is writing to {self._name} now.") from error
        except (NotImplementedError, OSError):
            pass  # Some network file systems have no such locks.
        stack.callback(_remove_quietly, path)


def _intact(journal: IO[bytes], output: IO[bytes]) -> Iterator[tuple[bytes, bytes]]:
    """Each entry with its line, from the start to the first line that is torn or changed."""
    journal.seek(0)
    output.seek(0)
    pairs = zip(journal, output, strict=False)
    return itertools.takewhile(lambda pair: pair[0].endswith(b" %s\n" % _hash(pair[1])), pairs)


def _entry_and_line(identity: Identity, text: str) -> tuple[bytes, bytes]:
    line = f"{text}\n".encode()
    return b" ".join(map(_hash, [*map(str.encode, identity), line])) + b"\n", line


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _remove_quietly(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest()[:16].encode()
