"""Opens what a user names as a model: a checkpoint, or a PEFT adapter together with its base."""

import os
import re

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.loading.checkpoint import ADAPTER_CONFIG, ModelFiles, bin_advice
from rolebreak_jax.models.loading.lora import Adapter, AdapterConfig
from rolebreak_jax.models.loading.overlay import overlay
from rolebreak_jax.models.loading.tensors import Tensors, open_tensors

_WEIGHTS = "adapter_model.safetensors"
_BASE_ADVICE = "--base_model, or `base_model=` in Python, names another folder or hub id as base."
# An adapter records where its base was in training, which is often in that machine's hub cache.
_IN_A_CACHE = re.compile(r"models--([^/]+?)--([^/]+)/snapshots/([0-9a-f]{40})/?$")


class FineTune:
    """A PEFT LoRA adapter and its base. Only the adapter's weights have been fetched.

    Attributes:
      name: The adapter's name.
      folder: The small files of the two, combined as those of the merged model would be.
      files: The adapter's own files.
      adapter: Its tensors.
      base: The base's files. They are the adapter's own, if its folder also holds the base.
    """

    def __init__(self, files: ModelFiles, base_model: storage.PathLike | None):
        self.name, self.files = files.name, files
        config = AdapterConfig(files.folder / ADAPTER_CONFIG)
        self.adapter = Adapter(config, _read_tensors(files))
        self.base = _open_base(files, config, base_model)
        changes = self.adapter.config_changes()
        self.folder = overlay(self.base.folder, files.folder, files.name, changes)

    def origin(self) -> dict[str, str]:
        """Where the adapter and its base came from, for stores and probes to record."""
        base = "@".join(filter(None, (self.base.name, self.base.commit)))
        return self.files.origin() | ({} if self.base is self.files else {"base_model": base})


def open_model_files(
    name: storage.PathLike, revision: str | None = None, base_model: storage.PathLike | None = None
) -> ModelFiles | FineTune:
    """Opens a checkpoint or an adapter by its folder or hub id. `load_model` gives the details."""
    files = ModelFiles(name, revision=revision)
    if base_model and not files.is_adapter:
        raise RoleBreakError(f"--base_model is for an adapter, but {name} has no {ADAPTER_CONFIG}.")
    return FineTune(files, base_model) if files.is_adapter else files


def _read_tensors(files: ModelFiles) -> Tensors:
    if not files.has(_WEIGHTS) and files.has("adapter_model.bin"):
        raise RoleBreakError(bin_advice(files, "adapter"))
    # For a hub id, `fetch` tells a missing file from a hub that cannot be reached.
    if not files.commit and not files.has(_WEIGHTS):
        raise RoleBreakError(
            f"{files.name} has {ADAPTER_CONFIG}, but no {_WEIGHTS}. If the adapter has been merged "
            f"into the weights there, remove {ADAPTER_CONFIG}."
        )
    if not (tensors := open_tensors(files.fetch([_WEIGHTS]))):
        raise RoleBreakError(f"{files.folder / _WEIGHTS} holds no tensors. Save the adapter again.")
    return tensors


def _open_base(
    files: ModelFiles, config: AdapterConfig, given: storage.PathLike | None
) -> ModelFiles:
    if given:
        base = ModelFiles(given)
    elif (files.folder / "config.json").exists() and files.has_weights():
        return files
    elif not config.base:
        raise RoleBreakError(f"The adapter {files.name} does not name its base. {_BASE_ADVICE}")
    else:
        try:
            base = ModelFiles(_locate(config, files))
        except RoleBreakError as error:
            raise RoleBreakError(
                f"Cannot open the base of the adapter {files.name}: {error} {_BASE_ADVICE}"
            ) from error
    if base.is_adapter:
        raise RoleBreakError(
            f"The base of {files.name}, {base.name}, is an adapter too. Merge that one with PEFT's "
            f"`merge_and_unload`, and save it. {_BASE_ADVICE}"
        )
    if storage.read_json(base.folder / "config.json").get("quantization_config"):
        raise RoleBreakError(
            f"The base of {files.name}, {base.name}, is quantised. Use the checkpoint that it was "
            f"made from. {_BASE_ADVICE}"
        )
    return base


def _locate(config: AdapterConfig, files: ModelFiles) -> str:
    """The folder or hub id where the base that an adapter names is to be found now."""
    for folder in (os.path.expanduser(config.base), files.folder / config.base):
        if os.path.isdir(folder):
            return os.fspath(folder)
    if cached := _IN_A_CACHE.search(config.base):
        return "{}/{}@{}".format(*cached.groups())
    return f"{config.base}@{config.base_revision}" if config.base_revision else config.base
