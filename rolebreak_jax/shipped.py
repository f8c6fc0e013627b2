"""The models that have a short name here, and the probes that come with the package."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path

_PACKAGE = Path(__file__).parent

BUILTIN = "builtin"
# The folders of a model's probes.
ANSWERS, CAPTIONS, WORDS = "answers", "captions", "words"
_CHECKPOINT_FILES = ("config.json", "adapter_config.json")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Alias:
    """A model on the hub, at the commit and with the options for which probes are made here."""

    hub_id: str
    commit: str
    fingerprint: str  # It recognises the same weights under any other name.
    options: Mapping[str, object]
    # All but the weights. With their names known, a cached model is opened without any request.
    small_files: tuple[str, ...] = (
        *("config.json", "generation_config.json", "chat_template.json"),
        *("preprocessor_config.json", "processor_config.json"),
        *("tokenizer.json", "tokenizer_config.json"),
        *("added_tokens.json", "special_tokens_map.json"),
    )


_ONE_TILE = {"max_pixels": 512**2}
ALIASES = {
    "smolvlm": Alias(
        hub_id="HuggingFaceTB/SmolVLM-256M-Instruct",
        commit="d039ab0d4b9311b617e8ffec1d06c8464364aeb3",
        fingerprint="93924d1d8570fec4",
        options=_ONE_TILE,
    ),
    "smolvlm-500m": Alias(
        hub_id="HuggingFaceTB/SmolVLM-500M-Instruct",
        commit="753c1752602b5e739af7a7fa6947a635051897a3",
        fingerprint="e2f61b35283b6404",
        options=_ONE_TILE,
    ),
}


def find_alias(name: str | os.PathLike[str]) -> Alias | None:
    """The model that a short name stands for. A checkpoint's folder of that name comes first."""
    is_checkpoint = any(Path(name, file).exists() for file in _CHECKPOINT_FILES)
    return None if is_checkpoint else ALIASES.get(os.fspath(name))


def name_of(fingerprint: str | None) -> str | None:
    """The short name of the model that has this fingerprint, if it has one."""
    return next((name for name, a in ALIASES.items() if a.fingerprint == fingerprint), None)


def may_have_probes(model: str) -> bool:
    """Whether it is worth opening a model to look for its probes, which may mean downloading it."""
    names = models_with_probes()
    titles = [ALIASES[n].hub_id.rpartition("/")[2].lower() for n in names if n in ALIASES]
    is_copy = model.partition("@")[0].rpartition("/")[2].lower() in titles
    return is_copy or model in names or os.path.isdir(os.path.expanduser(model))


def folder_of(name: str) -> Path:
    """Where the package keeps `builtin`, or a probe such as "smolvlm/captions"."""
    return _PACKAGE / name if name.partition("/")[0] == BUILTIN else _PACKAGE / "probes" / name


def probes() -> list[str]:
    """The names of the probes that come with the package."""
    tasks = CAPTIONS, ANSWERS, WORDS
    names = (f"{model}/{task}" for model in (*ALIASES, BUILTIN) for task in tasks)
    return [name for name in names if folder_of(name).is_dir()]


def models_with_probes() -> list[str]:
    return list(dict.fromkeys(name.partition("/")[0] for name in probes()))


def own_or_shipped(name: str | os.PathLike[str]) -> str | os.PathLike[str]:
    """The package's own folder for `builtin` or a probe, unless a path of that name exists."""
    if name not in (BUILTIN, *probes()):
        return name
    # A workdir may well be called smolvlm/captions, so only a probe there comes first.
    is_own = Path(name).exists() if BUILTIN in str(name) else Path(name, "probe.json").exists()
    return name if is_own else os.fspath(folder_of(os.fspath(name)))
