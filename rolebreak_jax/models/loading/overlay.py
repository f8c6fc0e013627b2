"""Lays an adapter's small files over its base's, so that a family can read them as one folder.

A fine-tune may bring its own tokenizer, chat template or image settings. Each of the three can be
spread over several files, so the adapter's replaces all of the base's.
"""

import atexit
import shutil
import tempfile
from pathlib import Path
from typing import Any

from rolebreak_jax import storage

_SMALL_FILES = ("*.json", "*.jinja", "*.txt", "*.model")
_VOCABULARIES = ("tokenizer.json", "tokenizer.model", "vocab.json", "merges.txt")
_TOKENIZER_SETTINGS = ("tokenizer_config.json", "added_tokens.json", "special_tokens_map.json")
_TEMPLATES = ("chat_template.jinja", "chat_template.json")
_PROCESSOR, _IMAGE_PROCESSOR = "processor_config.json", "preprocessor_config.json"
_REPLACEABLE = (
    *(*_VOCABULARIES, *_TOKENIZER_SETTINGS, *_TEMPLATES),
    *(_PROCESSOR, _IMAGE_PROCESSOR, "generation_config.json"),
)
# What is fetched from the hub beside the weights. A pattern such as "*.json" would also fetch the
# tokenizer of every `checkpoint-N/` that a trainer has uploaded.
NEEDED_FILES = (
    *("config.json", "adapter_config.json", "video_preprocessor_config.json", "vocab.txt"),
    *("model.safetensors.index.json", "pytorch_model.bin.index.json", "qformer_tokenizer/*"),
    *_REPLACEABLE,
)


def overlay(base: Path, adapter: Path, name: str, text_changes: dict[str, Any]) -> Path:
    """Returns a temporary folder, which lasts as long as the process, with the combined files.

    Args:
      base: The base's folder.
      adapter: The adapter's folder. Like PEFT, we ignore a config.json there.
      name: The adapter's name. The folder ends in it, because error messages show the folder.
      text_changes: New values for fields of the decoder's config.
    """
    root = tempfile.mkdtemp(prefix="rolebreak-")
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    folder = Path(root) / Path(name).name
    own = {file for file in _REPLACEABLE if (adapter / file).is_file()}
    hidden = {*_VOCABULARIES, *_TOKENIZER_SETTINGS} if own & set(_VOCABULARIES) else set()
    if own & set(_TEMPLATES):
        hidden |= set(_TEMPLATES)
    elif _fields(adapter / "tokenizer_config.json").get("chat_template"):
        hidden.add("chat_template.jinja")  # A tokenizer would prefer this file to its config.
    # InstructBLIP has a second tokenizer in a subfolder.
    patterns = (*_SMALL_FILES, "*_tokenizer/*")
    sources = {p.relative_to(base).as_posix(): p for each in patterns for p in base.glob(each)}
    sources = {file: path for file, path in sources.items() if file not in hidden}
    for file, path in (sources | {file: adapter / file for file in own}).items():
        if path.is_file() and not file.startswith("adapter_"):
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, folder / file)

    # The processor's file may hold a template and image settings, which would win over the others.
    if _PROCESSOR not in own and (processor := _fields(base / _PROCESSOR)):
        if own & set(_TEMPLATES):
            processor.pop("chat_template", None)
        if _IMAGE_PROCESSOR in own:
            processor.pop("image_processor", None)
        storage.write_json(folder / _PROCESSOR, processor)
    config = storage.read_json(base / "config.json")
    for part in (config, config.get("text_config") or {}):
        part.update(text_changes)
    storage.write_json(folder / "config.json", config)
    return folder


def _fields(path: Path) -> dict[str, Any]:
    return storage.read_json(path) if path.is_file() else {}
