"""Turns the settings into flags, and flags and `--config` into one ConfigDict."""

import os
import re
import runpy
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from absl import flags
from ml_collections import ConfigDict
from PIL import Image

from rolebreak_jax import progress, shipped
from rolebreak_jax.configs import builtin, default, paper
from rolebreak_jax.data.benchmarks.example import UNLABELLED
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.errors import RoleBreakError, quoted, some_of
from rolebreak_jax.launch import overwriting
from rolebreak_jax.pipeline import PROMPT_OPTIONS

MODEL = ("model", "revision", "base_model", "dtype", "model_parallelism", *PROMPT_OPTIONS)
BENCHMARK = (
    *("benchmark", "annotations", "columns", "images", "contexts", "synonyms", "limit"),
    *("num_images", "sample_seed", "caption_prompt", "answer_instruction"),
)
GENERATION = ("max_new_tokens", "temperature", "top_p", "seed")
EXTRACTION = ("judge", "layers", "scored_token", *GENERATION, "channels", "batch_size")
_WHAT_TO_SCORE = ("image", "context", "prompt", "response")
FITTING = ("eps", "C", "seeds", "allow_partial", "labels")


class _ListFlag(flags.Flag):
    """A list with commas between its items. Given again, the flag adds to the list."""

    def parse(self, argument: Any) -> None:
        earlier = list(self.value or ()) if self.present else []
        super().parse(argument)
        is_one_file = "," in argument and os.path.exists(os.path.expanduser(argument))
        self.value = earlier + ([argument] if is_one_file else list(self.value or ()))


def _define_list(name: str, default: object, text: str, module_name: str) -> None:
    listed = _ListFlag(flags.ListParser(), flags.CsvListSerializer(","), name, default, text)
    flags.DEFINE_flag(listed, module_name=module_name)


_DEFINERS: dict[type, Callable[..., Any]] = {
    str: flags.DEFINE_string,
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_bool,
    tuple: _define_list,
}


def flag(name: str, kind: type, value: object, text: str) -> None:
    # Listed under the main module, which is where `--help` looks.
    shown = list(value) if isinstance(value, tuple) else value
    _DEFINERS[kind](name, shown, text, module_name=sys.argv[0])
    if kind is not tuple:
        _note_values(flags.FLAGS[name])


def _note_values(defined: flags.Flag) -> None:
    """Has a flag keep every value that it is given, of which absl keeps only the last."""
    parse, values = defined.parse, vars(defined).setdefault("all_values", [])

    def parse_and_note(argument: Any) -> None:
        parse(argument)
        values.append(defined.value)

    vars(defined)["parse"] = parse_and_note


def check_repeats() -> None:
    """Refuses two different things to score. Of any other flag's values, says which one counts."""
    for name in filter(given, flags.FLAGS):
        if len(set(values := vars(flags.FLAGS[name]).get("all_values", ()))) > 1:
            listed = f"--{name} is given more than once ({some_of(map(quoted, values))})"
            if name in _WHAT_TO_SCORE:
                raise RoleBreakError(f"{listed}. Give one, or a folder or file of many as --input.")
            progress.note(f"{listed}. The last one counts.")


def define(*names: str) -> None:
    """Defines `--config`, and a flag for each named setting."""
    flag("config", str, None, "MODEL_BENCHMARK, such as llava_7b_pope, or a Python config file.")
    for name in names:
        flag(name, *default.SETTINGS[name])


def read(*required: str, config_name: str | None = None, model: str | None = None) -> ConfigDict:
    """The defaults, overridden by `config_name` or else `--config`, and then by the flags.

    `model` is the one to use if neither names one.
    """
    config = default.get_config()
    if config_name := config_name or flags.FLAGS.config:
        _update(config, _named_config(config_name), config_name)
    _update(config, values(filter(given, config)), "The flags")
    config.model = config.model or model
    if config.model and shipped.find_alias(config.model) and not (config_name or given("dtype")):
        from rolebreak_jax.models.nn.precision import fastest_type

        config.dtype = fastest_type()
    overwriting.protect(config)
    if config.benchmark == UNLABELLED:
        required = tuple("images" if name == "annotations" else name for name in required)
    if absent := [f"--{name}" for name in required if not config[name]]:
        raise RoleBreakError(f"This command needs {' and '.join(absent)}.")
    try:
        config.seeds = tuple(int(seed) for seed in config.seeds)
    except ValueError as error:
        raise RoleBreakError(f"--seeds takes whole numbers, not {config.seeds}.") from error
    return config


def define_turn() -> None:
    """Flags for one image, prompt and response."""
    flag("image", str, None, "An image file.")
    flag("context", str, None, "For text models: the passage itself, instead of --image.")
    flag("prompt", str, default.SETTINGS["caption_prompt"][1], "What the model is asked.")
    flag("response", str, None, "The response to read. By default the model writes one.")


def read_evidence() -> Image.Image | str:
    if (flags.FLAGS.image is None) == (flags.FLAGS.context is None):
        raise RoleBreakError("Give --image, or --context for a text model.")
    return flags.FLAGS.context if flags.FLAGS.image is None else open_image(flags.FLAGS.image)


def values(names: Iterable[str]) -> dict[str, Any]:
    """The values of some flags, by name."""
    return {name: flags.FLAGS[name].value for name in names}


def given(name: str) -> bool:
    return name in flags.FLAGS and bool(flags.FLAGS[name].present)


def required_flag(name: str) -> Any:
    if flags.FLAGS[name].value is None:
        raise RoleBreakError(f"This command needs --{name}.")
    return flags.FLAGS[name].value


def _update(config: ConfigDict, values: Any, origin: str) -> None:
    for name, value in values.items():
        if name not in config:
            raise RoleBreakError(f"{origin}: there is no setting {name!r}.")
        if default.SETTINGS[name][0] is tuple and isinstance(value, str):
            value = value.split(",")
        try:
            config[name] = tuple(value) if isinstance(value, list) else value
        except TypeError as error:
            raise RoleBreakError(f"{origin}: {name} cannot be {value!r}.") from error


def _named_config(name: str) -> ConfigDict:
    """A name, or `file.py` or `file.py:argument` as ml_collections spells it."""
    file = re.fullmatch(r"(.*\.py)(?::(.*))?", name)
    if file is None:
        return (builtin if name.startswith("builtin") else paper).get_config(name)
    path, argument = Path(file[1]).expanduser(), file[2]
    if not path.is_file():
        raise RoleBreakError(f"The config file {path} does not exist.")
    get_config = runpy.run_path(str(path)).get("get_config")
    if get_config is None:
        raise RoleBreakError(f"{path} does not define get_config().")
    return get_config(argument) if argument else get_config()
