"""Writes a small checkpoint of any family with random weights, without torch or the hub."""

import math
import re
from pathlib import Path

import numpy as np
import safetensors.numpy

from rolebreak_jax import storage
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.loading.tensors import Shape
from rolebreak_jax.models.loading.weights import expected_shapes
from rolebreak_jax.models.model import read_family
from rolebreak_jax.models.testing import configs
from rolebreak_jax.models.testing.vocabularies import write_tokenizer

# One for each kind of encoder, and the two kinds of decoder that read text.
FAMILIES = (
    *("llava", "qwen3_vl", "qwen3_5", "instructblip", "minigpt4"),
    *("qwen2_5_vl", "llava_next", "internvl", "gemma3", "smolvlm", "llama", "gpt2", "builtin"),
)
_DECODER_NORM = re.compile(r"language_model.*(?<!linear_attn\.)norm\.weight$")


def write_checkpoint(folder: Path, family: str) -> Path:
    """Writes the same checkpoint on every host, and returns its folder."""
    if family == "builtin":
        parts = {"tower": folder / "tower", "decoder": folder / "decoder"}
        _write_small_files(parts["tower"], "dinov2")
        _write_small_files(parts["decoder"], "gpt2")
        named = {name: str(path) for name, path in parts.items()}
        storage.write_json(folder / "config.json", configs.BUILTIN | named)
    else:
        _write_small_files(folder, family)
    port, rng = read_family(ModelFiles(folder), {}), np.random.default_rng(0)
    files: dict[Path, dict[str, np.ndarray]] = {}
    for name, shape in sorted(expected_shapes(port.network, port.naming()).items()):
        values, place = _random_tensor(name, shape, rng), folder
        if _DECODER_NORM.search(name):
            values -= port.decoder_config.norm_offset  # Some families store the scale less one.
        if family == "builtin" and name.startswith("tower."):
            name, place = name.removeprefix("tower."), folder / "tower"
        elif family in ("builtin", "gpt2") and name.startswith("model."):
            values = values.T if "_proj." in name else values  # As GPT-2 stores its matrices.
            place = folder if family == "gpt2" else folder / "decoder"
        files.setdefault(place, {})[name] = np.ascontiguousarray(values, np.float32)
    for place, tensors in files.items():
        safetensors.numpy.save_file(tensors, place / "model.safetensors")
    return folder


def _write_small_files(folder: Path, family: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if family != "dinov2":
        write_tokenizer(folder, family)
    for part in configs.config_and_processor(folder, family):
        if part is not None:
            part.save_pretrained(folder)


def _random_tensor(name: str, shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Values that keep activations near 1 and attention far from uniform, so that faults show."""
    noise = rng.standard_normal(shape)
    if name.endswith("A_log"):
        # A recurrent layer that forgets at once has outputs near zero, and its norm would then
        # magnify their rounding. A long memory also tests more.
        return 0.2 * noise - 3
    if len(shape) == 1:
        is_scale = "norm" in name.lower() or ".ln_" in name
        return 0.2 * noise + 0.8 * (is_scale and name.endswith("weight"))
    is_table = "embed" in name and "patch" not in name
    return noise * (0.5 if is_table else math.prod(shape[1:]) ** -0.5)
