"""Finds a checkpoint's files and reads its tensors one at a time."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import huggingface_hub
import ml_dtypes  # noqa: F401  (teaches NumPy, and so safetensors, the bfloat16 type)
import numpy as np
import safetensors

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError, reason

_INDEX, _SINGLE = "model.safetensors.index.json", "model.safetensors"
_METADATA = ["*.json", "*.jinja", "*.txt", "*.model"]
_FLOAT_TYPES = ("F16", "BF16", "F32", "F64")


class ModelFiles:
    """A local folder, or a hub repository whose weights are fetched only when asked for."""

    def __init__(self, folder_or_hub_id: storage.PathLike):
        self.name = os.fspath(folder_or_hub_id)
        self.folder = Path(self.name).expanduser()
        self._on_hub = not self.folder.exists()
        if self._on_hub:
            self.folder = self._download(_METADATA, None)
        else:
            self.name = self.folder.resolve().name
        if not (self.folder / "config.json").is_file():
            raise RoleBreakError(
                f"{folder_or_hub_id} has no config.json. Name the folder of a checkpoint in "
                "Hugging Face format, or its hub id."
            )

    def weight_files(self) -> list[Path]:
        names = [_SINGLE]
        if (self.folder / _INDEX).exists() and not (self.folder / _SINGLE).exists():
            names = sorted(set(self.weight_map(_INDEX).values()))
        return self.fetch(names)

    def weight_map(self, index: str) -> dict[str, str]:
        files = storage.read_json(self.folder / index).get("weight_map")
        if not isinstance(files, dict):
            raise RoleBreakError(f"{self.folder / index} has no `weight_map`.")
        return files

    def fetch(self, names: list[str]) -> list[Path]:
        if self._on_hub:
            # A snapshot's folder is named after its commit: fetch weights from that same one.
            self._download(names, self.folder.name)
        for name in names:
            if not (self.folder / name).is_file():
                hint = "Download it again."
                if name == _SINGLE:
                    hint = "Only safetensors weights are read; `save_pretrained` writes them."
                raise RoleBreakError(f"{self.folder / name} is missing. {hint}")
        return [self.folder / name for name in names]

    def _download(self, patterns: list[str], revision: str | None) -> Path:
        try:
            return Path(
                huggingface_hub.snapshot_download(
                    self.name, revision=revision, allow_patterns=patterns
                )
            )
        # The hub client's errors come from several HTTP libraries and share no base class.
        except Exception as error:
            # Offline, with only some of the files cached. Any that we need is named later.
            if cached := getattr(error, "snapshot_path", None):
                return Path(cached)
            raise RoleBreakError(
                f"{self.name} is not a folder, and could not be fetched from the hub: "
                f"{reason(error)}"
            ) from error


class Tensors:
    """The tensors of some safetensors files, by name."""

    def __init__(self, files: list[Path]):
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.types: dict[str, str] = {}
        self._files: dict[str, Path] = {}
        for path in files:
            with _opened(path) as file:
                for name in file.keys():  # noqa: SIM118  (not a mapping)
                    if name in self._files:
                        raise RoleBreakError(f"{name} is in both {self._files[name]} and {path}.")
                    header = file.get_slice(name)
                    self.shapes[name] = tuple(header.get_shape())
                    self.types[name] = header.get_dtype()
                    self._files[name] = path

    def read(self, name: str, index: tuple[slice, ...] = ()) -> np.ndarray:
        if self.types[name] not in _FLOAT_TYPES:
            raise RoleBreakError(
                f"{name} in {self._files[name]} has type {self.types[name]}. Quantised weights "
                "are not supported: use the original checkpoint."
            )
        # Opened afresh each time, so that the mapped pages are let go as loading proceeds.
        with _opened(self._files[name]) as file:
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
