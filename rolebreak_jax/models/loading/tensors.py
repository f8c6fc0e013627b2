"""Reads a checkpoint's tensors one at a time, as stored or as computed from the stored ones."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import ml_dtypes  # noqa: F401  (teaches NumPy, and so safetensors, the bfloat16 type)
import numpy as np
import safetensors

from rolebreak_jax.errors import RoleBreakError

Index = tuple[slice, ...]  # Slices of a tensor's first axes. An empty one is the whole tensor.
Shape = tuple[int, ...]

_FLOAT_TYPES = ("F16", "BF16", "F32", "F64")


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
        with _opened(path) as file:
            for name in file.keys():  # noqa: SIM118  (not a mapping)
                if places.setdefault(name, path) != path:
                    raise RoleBreakError(f"{name} is in both {places[name]} and {path}.")
                header = file.get_slice(name)
                read = functools.partial(_read, path, name, header.get_dtype())
                tensors[name] = Tensor(tuple(header.get_shape()), read)
    return tensors


def _read(path: Path, name: str, stored_type: str, index: Index) -> np.ndarray:
    if stored_type not in _FLOAT_TYPES:
        raise RoleBreakError(
            f"{name} in {path} has type {stored_type}. Quantised weights are not supported: use "
            "the original checkpoint."
        )
    # The file is reopened for each read, so that its memory-mapped pages are freed during loading.
    with _opened(path) as file:
        whole = all(part == slice(None) for part in index)
        return file.get_tensor(name) if whole else file.get_slice(name)[index]


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with safetensors.safe_open(path, framework="np") as file:
            yield file
    except (safetensors.SafetensorError, OSError) as error:
        raise RoleBreakError(
            f"{path} is cut short or damaged ({error}). Download it again."
        ) from error
