"""The files of wide channels: one float16 `.npy` for each shard, with a checksum for each row.

These files are too large to hold in memory and are read a few rows at a time, which is why every
row has a checksum of its own. The shard that names a file also holds its checksums.
"""

import dataclasses
import math
import os
import shutil
import tempfile
import tokenize
import weakref
import zlib
from collections.abc import Sequence
from typing import IO

import numpy as np
from absl import logging
from etils import epath

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError, reason

DTYPE = np.dtype(np.float16)
# NumPy parses the header as Python source, so a damaged one can fail in the tokenizer.
_READ_ERRORS = (OSError, ValueError, TypeError, SyntaxError, tokenize.TokenError)
_SPARE_DISK_BYTES = 1 << 30


class DamagedShardError(RoleBreakError):
    """A shard, or a wide file that it names, no longer holds what was written."""

    def __init__(self, path: epath.Path, cause: object) -> None:
        super().__init__(
            f"{path} is damaged ({reason(cause)}). Run `rolebreak extract` again to redo that "
            "shard alone."
        )


def write_wide_file(path: epath.Path, values: np.ndarray) -> list[int]:
    """Writes values [N, ...] as float16, and returns the CRC-32 of each row."""
    values = np.ascontiguousarray(values, DTYPE)
    with storage.writing(path) as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(values))
        file.write(values.reshape(-1).view(np.uint8).data)
    return [zlib.crc32(row.data) for row in values]


@dataclasses.dataclass(frozen=True)
class WideFile:
    """One shard's rows of one wide channel."""

    path: epath.Path
    shard_path: epath.Path
    shape: tuple[int, ...]  # [N, ...]
    checksums: list[int] | None  # The oldest shards have none.

    def read_into(
        self, rows: Sequence[int], targets: Sequence[np.ndarray], column: int = 0
    ) -> None:
        """Fills each target, a flat float16 array, with a row's values from `column` on.

        A row that is read whole is checked against its checksum.
        """
        width = math.prod(self.shape[1:])
        try:
            with self.path.open("rb") as file:
                start = self._skip_header(file)
                for row, target in zip(rows, targets, strict=True):
                    file.seek(start + (row * width + column) * DTYPE.itemsize)
                    if file.readinto(target.view(np.uint8).data) < target.nbytes:
                        raise ValueError("it is cut short")
                    checksums = self.checksums if target.size == width else None
                    if checksums and zlib.crc32(target.data) != checksums[row]:
                        raise ValueError(f"row {row} does not match its checksum")
        except _READ_ERRORS as error:
            raise DamagedShardError(self.shard_path, f"{self.path}: {reason(error)}") from error

    def verify(self) -> None:
        """Reads every row, one at a time, and raises `DamagedShardError` for a wrong one."""
        if self.checksums is not None:
            count, target = self.shape[0], np.empty(math.prod(self.shape[1:]), DTYPE)
            self.read_into(range(count), [target] * count)

    def _skip_header(self, file: IO[bytes]) -> int:
        np.lib.format.read_magic(file)
        if np.lib.format.read_array_header_1_0(file) != (self.shape, False, DTYPE):
            raise ValueError("its header describes another array")
        return file.tell()


class _LocalCopy:
    """A temporary copy of files on object storage, each fetched when it is first read.

    Training reads every row in every epoch, in random order. On object storage each of those reads
    would be a request of its own. The copy has no name, so even a killed run leaves nothing behind.
    """

    def __init__(self, files: Sequence[WideFile], starts: np.ndarray) -> None:
        self._files, self._starts, self._fetched = files, starts, set[int]()
        self._disk = tempfile.TemporaryFile()  # noqa: SIM115  It lives as long as this object.
        weakref.finalize(self, self._disk.close)

    def read_into(
        self, owner: int, rows: Sequence[int], targets: Sequence[np.ndarray], column: int
    ) -> None:
        """Like `WideFile.read_into`, for the file with the number `owner`."""
        file = self._files[owner]
        start, width = int(self._starts[owner]), math.prod(file.shape[1:])
        if owner not in self._fetched:
            values = np.empty((file.shape[0], width), DTYPE)
            file.read_into(range(len(values)), list(values))
            try:
                self._disk.seek(start * width * DTYPE.itemsize)
                self._disk.write(values.data)
                self._disk.flush()
            except OSError as error:
                raise RoleBreakError(
                    f"Cannot copy {file.path} to {tempfile.gettempdir()}: {reason(error)}. Set "
                    "TMPDIR to a folder with more room."
                ) from error
            self._fetched.add(owner)
        for row, target in zip(rows, targets, strict=True):
            place = ((start + row) * width + column) * DTYPE.itemsize
            os.preadv(self._disk.fileno(), [target.view(np.uint8).data], place)


def _has_room(files: Sequence[WideFile]) -> bool:
    size = DTYPE.itemsize * sum(math.prod(file.shape) for file in files)
    if size + _SPARE_DISK_BYTES <= shutil.disk_usage(tempfile.gettempdir()).free:
        return True
    logging.warning(
        "%s has no room for a copy of %s (%.3g GB), so its rows are fetched one by one, which can "
        "take hours. Set TMPDIR to a folder with more room.",
        *(tempfile.gettempdir(), files[0].path.parent, size / 1e9),
    )
    return False


class WideChannel:
    """An array [N, ...] on disk. Indexing its first axis reads those rows, as float16."""

    dtype = DTYPE

    def __init__(self, files: Sequence[WideFile], rows: np.ndarray) -> None:
        """`rows` [N] says where each row is, counting through the files one after another."""
        self._files, self._rows = files, rows
        self._starts = np.cumsum([0, *(file.shape[0] for file in files)])
        self.shape = (len(rows), *files[0].shape[1:])
        self.width = math.prod(self.shape[1:])
        copied = storage.is_remote(files[0].path) and _has_room(files)
        self._copy = _LocalCopy(files, self._starts) if copied else None

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: np.ndarray | slice | int) -> np.ndarray:
        return self.columns(index, 0, self.width).reshape(
            *np.shape(self._rows[index]), *self.shape[1:]
        )

    def columns(self, index: np.ndarray | slice | int, start: int, stop: int) -> np.ndarray:
        """Reads a part [rows, stop - start] of flattened rows. Only whole rows are checked."""
        rows = np.ravel(self._rows[index])
        values = np.empty((len(rows), stop - start), self.dtype)
        owners = np.searchsorted(self._starts, rows, side="right") - 1
        for owner in np.unique(owners):
            slots = np.flatnonzero(owners == owner)
            own_rows = (rows[slots] - self._starts[owner]).tolist()
            targets = [values[slot] for slot in slots]
            if self._copy is None:
                self._files[owner].read_into(own_rows, targets, start)
            else:
                self._copy.read_into(owner, own_rows, targets, start)
        return values
