"""Finds a checkpoint's files, in a folder or on the hub."""

import functools
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import huggingface_hub
from absl import logging
from huggingface_hub.errors import LocalEntryNotFoundError

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.models.loading.excerpts import open_excerpt
from rolebreak_jax.models.loading.tensors import Tensors, open_tensors

_INDEX, _SINGLE = "model.safetensors.index.json", "model.safetensors"
_METADATA = ("*.json", "*.jinja", "*.txt", "*.model")
_COMMIT = re.compile("[0-9a-f]{40}")


class ModelFiles:
    """A local folder, or a hub repository whose weights are fetched only when asked for.

    Args:
      folder_or_hub_id: A hub id may end in `@` and a revision: a branch, a tag or a commit.
      metadata: The names, or patterns, of the small files to fetch at once.
      offline_advice: What the user can do instead, if the hub cannot be reached.
    """

    def __init__(
        self,
        folder_or_hub_id: storage.PathLike,
        metadata: Sequence[str] = _METADATA,
        offline_advice: str = "",
    ):
        self.name, self._offline_advice = os.fspath(folder_or_hub_id), offline_advice
        self.folder = Path(storage.own_or_shipped(self.name)).expanduser()
        self._on_hub = not self.folder.exists()
        if self._on_hub:
            self.name, _, revision = self.name.partition("@")
            self.folder = self._download(metadata, revision or None, essential=["config.json"])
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

    def tensors(self, needed: Callable[[str], bool] | None = None) -> Tensors:
        """The checkpoint's tensors. A shard on the hub that has no `needed` one is left there."""
        sharded = (self.folder / _INDEX).exists() and not (self.folder / _SINGLE).exists()
        if not (needed and self._on_hub and sharded):
            return open_tensors(self.weight_files())
        shards, excerpts = self.weight_map(_INDEX), {}
        wanted = {s for name, s in shards.items() if needed(name) or (self.folder / s).exists()}
        for shard in sorted(set(shards.values()) - wanted):
            download = functools.partial(self.fetch, [shard])
            try:
                excerpts |= open_excerpt(self.name, self.folder.name, shard, download)
            # Whatever went wrong, a plain download either succeeds or explains it.
            except Exception as error:
                logging.info("%s will be downloaded whole: %s", shard, reason(error))
                wanted.add(shard)
        return open_tensors(self.fetch(sorted(wanted))) | excerpts

    def weight_map(self, index: str) -> dict[str, str]:
        """The file that holds each tensor, according to the index of a sharded checkpoint."""
        files = storage.read_json(self.folder / index).get("weight_map")
        if not isinstance(files, dict):
            raise RoleBreakError(f"{self.folder / index} has no `weight_map`.")
        return files

    def fetch(self, names: list[str]) -> list[Path]:
        """The local paths of these files, which are downloaded first if need be."""
        if self._on_hub:
            # A snapshot's folder is named after its commit. The weights must be from the same one.
            self._download(names, self.folder.name, essential=names)
        for name in names:
            if not (self.folder / name).is_file():
                hint = "Download it again."
                if name == _SINGLE:
                    hint = "Only safetensors weights are read; `save_pretrained` writes them."
                raise RoleBreakError(f"{self.folder / name} is missing. {hint}")
        return [self.folder / name for name in names]

    def _download(
        self, patterns: Sequence[str], revision: str | None, essential: list[str]
    ) -> Path:
        """Downloads the files that match `patterns`, and returns the snapshot's folder.

        If the hub cannot be reached, a cached snapshot is used, provided that it has the
        `essential` files.
        """
        try:
            # A commit never changes, so its cached files need no request, and no progress bar.
            if _COMMIT.fullmatch(revision or "") and (folder := self._cached(patterns, revision)):
                return folder
            return Path(
                huggingface_hub.snapshot_download(
                    self.name, revision=revision, allow_patterns=list(patterns)
                )
            )
        except LocalEntryNotFoundError as error:
            if folder := self._cached(essential, revision):
                return folder
            raise RoleBreakError(
                f"{self.name} is not a folder and is not in the hub's cache, and the hub cannot be "
                f"reached. Connect to the network, and unset HF_HUB_OFFLINE. {self._offline_advice}"
            ) from error
        # The hub client's errors come from several HTTP libraries and share no base class.
        except Exception as error:
            raise RoleBreakError(
                f"{self.name} is not a folder, and could not be fetched from the hub: "
                f"{reason(error).rstrip('.')}. {self._offline_advice}"
            ) from error

    def _cached(self, names: Sequence[str], revision: str | None) -> Path | None:
        """The snapshot's folder, if the hub's cache has all of these files."""
        paths = [
            huggingface_hub.try_to_load_from_cache(self.name, n, None, revision) for n in names
        ]
        if not paths or not all(isinstance(path, str) for path in paths):
            return None
        return Path(str(paths[0]).removesuffix(names[0]))
