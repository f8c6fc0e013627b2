"""Finds a checkpoint's files, in a folder or on the hub."""

import functools
import os
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

from absl import logging

from rolebreak_jax import hub, shipped, storage
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.models.loading.excerpts import open_excerpt
from rolebreak_jax.models.loading.overlay import NEEDED_FILES
from rolebreak_jax.models.loading.tensors import Tensors, open_tensors

ADAPTER_CONFIG = "adapter_config.json"
_INDEX, _SINGLE = "model.safetensors.index.json", "model.safetensors"
_PICKLED = ("pytorch_model.bin.index.json", "pytorch_model.bin")


class ModelFiles:
    """A local folder, or a hub repository whose weights are fetched only when asked for.

    Args:
      folder_or_hub_id: A hub id may end in `@` and a revision: a branch, a tag or a commit. A short
        name from `shipped.ALIASES` stands for both.
      metadata: The names, or patterns, of the small files to fetch at once.
      offline_advice: What the user can do instead, if the hub cannot be reached.
      revision: Another way to give the revision.

    Attributes:
      name: The hub id, or the folder's last part.
      folder: Where the files are on this machine.
      commit: The commit that the revision stood for, or None for a folder.
    """

    def __init__(
        self,
        folder_or_hub_id: storage.PathLike,
        metadata: Sequence[str] = NEEDED_FILES,
        offline_advice: str = "",
        *,
        revision: str | None = None,
    ):
        if alias := shipped.find_alias(folder_or_hub_id):
            metadata = metadata if revision else alias.small_files
            folder_or_hub_id, revision = alias.hub_id, revision or alias.commit
        self.name, self._offline_advice = os.fspath(folder_or_hub_id), offline_advice
        self.folder = Path(shipped.own_or_shipped(self.name)).expanduser()
        self.commit: str | None = None
        if self.folder.exists():
            if revision:
                raise RoleBreakError(f"--revision is for a hub id, but {self.name} is a folder.")
            self.name = self.folder.resolve().name
        else:
            self.name, _, suffix = self.name.partition("@")
            if suffix and revision and suffix != revision:
                raise RoleBreakError(f"{folder_or_hub_id} and --revision={revision} disagree.")
            revision = revision or suffix or None
            self.folder = hub.download(
                self.name, revision, metadata, ["config.json"], offline_advice
            )
            self.commit = self.folder.name
        self.is_adapter = (self.folder / ADAPTER_CONFIG).is_file()
        if not (self.is_adapter or (self.folder / "config.json").is_file()):
            raise RoleBreakError(
                f"{folder_or_hub_id} has no config.json. Name the folder of a checkpoint in "
                "Hugging Face format or of a PEFT adapter, or its hub id."
            )

    def origin(self) -> dict[str, str]:
        """Where on the hub the files came from, for stores and probes to record."""
        return {"commit": self.commit} if self.commit else {}

    def has(self, name: str) -> bool:
        """Whether the checkpoint has a file, which need not have been downloaded."""
        if (self.folder / name).exists():
            return True
        return self.commit is not None and hub.has_file(self.name, self.commit, name)

    def has_weights(self) -> bool:
        return any(map(self.has, (_INDEX, _SINGLE, *_PICKLED)))

    def needs_download(self) -> bool:
        """Whether some of the weights are still on the hub."""
        present = all((self.folder / name).exists() for name in self._weight_names())
        return self.commit is not None and not present

    def weight_files(self) -> list[Path]:
        names = self._weight_names()
        if names == [_SINGLE] and not self.has(_SINGLE) and any(map(self.has, _PICKLED)):
            is_visual = "vision_config" in storage.read_json(self.folder / "config.json")
            raise RoleBreakError(bin_advice(self, "images" if is_visual else "text"))
        if names == [_SINGLE] and not self.commit and not self.has(_SINGLE):
            raise RoleBreakError(
                f"{self.folder / _SINGLE} is missing. Only safetensors weights are read; "
                "`save_pretrained` writes them."
            )
        return self.fetch(names)

    def _weight_names(self) -> list[str]:
        if (self.folder / _INDEX).exists() and not (self.folder / _SINGLE).exists():
            return sorted(set(self.weight_map(_INDEX).values()))
        return [_SINGLE]

    def tensors(self, needed: Callable[[str], bool] | None = None) -> Tensors:
        """The checkpoint's tensors. A shard on the hub that has no `needed` one is left there."""
        sharded = (self.folder / _INDEX).exists() and not (self.folder / _SINGLE).exists()
        if not (needed and self.commit and sharded):
            return open_tensors(self.weight_files())
        shards = self.weight_map(_INDEX)
        excerpts: Tensors = {}
        wanted = {s for name, s in shards.items() if needed(name) or (self.folder / s).exists()}
        for shard in sorted(set(shards.values()) - wanted):
            download = functools.partial(self.fetch, [shard])
            try:
                excerpts |= open_excerpt(self.name, self.commit, shard, download)
            # Whatever went wrong, a plain download either succeeds or explains it.
            except Exception as error:
                logging.info("%s will be downloaded whole: %s", shard, reason(error))
                wanted.add(shard)
        return open_tensors(self.fetch(sorted(wanted))) | excerpts

    def tensor_names(self) -> list[str]:
        """The names of the stored tensors. Of a sharded checkpoint, only the index is needed."""
        is_sharded = self._weight_names() != [_SINGLE]
        return list(self.weight_map(_INDEX) if is_sharded else self.tensors())

    def weight_map(self, index: str) -> dict[str, str]:
        """The file that holds each tensor, according to the index of a sharded checkpoint."""
        files = storage.read_json(self.folder / index).get("weight_map")
        if not isinstance(files, dict):
            raise RoleBreakError(f"{self.folder / index} has no `weight_map`.")
        return files

    def fetch(self, names: list[str]) -> list[Path]:
        """The local paths of these files, which are downloaded first if need be."""
        if self.commit:
            hub.download(self.name, self.commit, names, names, self._offline_advice)
        for name in names:
            if not (self.folder / name).is_file():
                if self.commit:
                    raise RoleBreakError(f"{self.name} has no {name} at commit {self.commit}.")
                raise RoleBreakError(f"{self.folder / name} is missing. Download it again.")
        return [self.folder / name for name in names]


def bin_advice(files: ModelFiles, kind: str) -> str:
    """Says how to convert the .bin weights of an "adapter", or a model of "images" or "text"."""
    code = (
        "import sys, torch, safetensors.torch as s; "
        "t = torch.load(sys.argv[1] + '/adapter_model.bin', 'cpu', weights_only=True); "
        "s.save_file({k: v.contiguous().clone() for k, v in t.items()}, "
        "sys.argv[1] + '/adapter_model.safetensors')"
    )
    if kind != "adapter":
        loader = "AutoModelForImageTextToText" if kind == "images" else "AutoModelForCausalLM"
        code = (
            f"import sys, transformers; transformers.{loader}"
            ".from_pretrained(sys.argv[1], dtype='auto').save_pretrained(sys.argv[1])"
        )
    folder = shlex.quote(Path(files.name).name if files.commit else str(files.folder))
    download = f"  hf download {files.name} --revision {files.commit} --local-dir {folder}\n"
    return (
        f"{files.name} has its weights in .bin files. Those are pickles, which can run code, so "
        f"only safetensors are read. With torch installed, this adds safetensors to the folder "
        f"{folder}, which then loads:\n{download if files.commit else ''}"
        f'  python -c "{code}" {folder}'
    )
