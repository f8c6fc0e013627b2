"""Reads a checkpoint's tensors one at a time, as stored or as computed from the stored ones."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import ml_dtypes
import numpy as np
import safetensors

from rolebreak_jax.errors import RoleBreakError

Index = tuple[slice, ...]  # Slices of a tensor's first axes. An empty one is the whole tensor.
Shape = tuple[int, ...]

FLOAT_TYPES = {"F16": np.float16, "BF16": ml_dtypes.bfloat16, "F32": np.float32, "F64": np.float64}


@dataclasses.dataclass(frozen=True)
class Tensor:
    """A tensor that has not been read yet."""

    shape: Shape
    read: Callable[[Index], np.ndarray]
    # For a computed tensor, the stored ones that it is computed from.
    origins: tuple["Tensor", ...] = ()

    def sample(self) -> bytes:
        """Returns a few of the tensor's values, for the model's fingerprint.

        A computed tensor returns values of the stored tensors that it comes from, because its own
        may be rounded differently on another machine.
        """
        if self.origins:
            return b"".join(origin.sample() for origin in self.origins)
        middle = self.shape[0] // 2
        index = () if len(self.shape) == 1 else (slice(middle, middle + 1),)
        return self.read(index).astype("<f4").tobytes()


Tensors = dict[str, Tensor]


def open_tensors(files: Iterable[Path]) -> Tensors:
    """The tensors of some safetensors files, by name. Only the files' headers are read."""
    tensors: Tensors = {}
    places: dict[str, Path] = {}
    for path in files:
        with _blaming(path):
            start, entries = _read_header(path)
        for name, entry in entries.items():
            if places.setdefault(name, path) != path:
                raise RoleBreakError(f"{name} is in both {places[name]} and {path}.")
            shape, offset = tuple(entry["shape"]), start + entry["data_offsets"][0]
            read = functools.partial(_read, path, name, entry["dtype"], shape, offset)
            tensors[name] = Tensor(shape, read)
    return tensors


def _read_header(path: Path) -> tuple[int, dict[str, Any]]:
    """Returns where a file's data starts, and each tensor's entry, in the order of their names."""
    # Opening the file checks it. The library does not tell the offsets, which `_read` needs.
    with safetensors.safe_open(path, framework="np") as checked, path.open("rb") as file:
        size = int.from_bytes(file.read(8), "little")
        entries = json.loads(file.read(size))
        return 8 + size, {name: entries[name] for name in checked.keys()}  # noqa: SIM118


def _read(
    path: Path, name: str, stored_type: str, shape: Shape, offset: int, index: Index
) -> np.ndarray:
    if stored_type not in FLOAT_TYPES:
        raise RoleBreakError(
            f"{name} in {path} has type {stored_type}. Quantised weights are not supported: use "
            "the original checkpoint."
        )
    # Each tensor has a map of its own, whose pages are freed as soon as it has been loaded.
    with _blaming(path):
        return np.asarray(np.memmap(path, FLOAT_TYPES[stored_type], "c", offset, shape)[index])


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (safetensors.SafetensorError, OSError, ValueError) as error:
        raise RoleBreakError(
            f"{path} is cut short or damaged ({error}). Download it again."
        ) from error
