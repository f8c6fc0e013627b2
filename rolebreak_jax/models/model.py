"""Loads a model from a folder or a hub id."""

import copy
import dataclasses
import functools
import gc
import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

from rolebreak_jax import shipped, storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.builtin import Builtin
from rolebreak_jax.models.families.family import Family, Network
from rolebreak_jax.models.families.gemma import Gemma3
from rolebreak_jax.models.families.instructblip import InstructBlip
from rolebreak_jax.models.families.internvl import InternVL
from rolebreak_jax.models.families.llava import Llava, LlavaNext
from rolebreak_jax.models.families.minigpt4 import MiniGPT4
from rolebreak_jax.models.families.qwen import Qwen3VL, Qwen25VL, Qwen35
from rolebreak_jax.models.families.smolvlm import SmolVLM
from rolebreak_jax.models.families.text import Text
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.loading.fine_tune import FineTune, open_model_files
from rolebreak_jax.models.loading.weights import TIED_HEAD, Naming, Weights
from rolebreak_jax.models.memory import check_fit
from rolebreak_jax.models.nn.precision import check_dtype
from rolebreak_jax.parallel import Devices

# The keys are config.json's `model_type`, or the `rolebreak_family` that our own folders state
# there.
_FAMILIES: dict[str, type[Family]] = {
    "llava": Llava,
    "qwen3_vl": Qwen3VL,
    "qwen3_5": Qwen35,
    "instructblip": InstructBlip,
    "minigpt4": MiniGPT4,
    "qwen2_5_vl": Qwen25VL,
    "llava_next": LlavaNext,
    "internvl": InternVL,
    "gemma3": Gemma3,
    "idefics3": SmolVLM,
    "smolvlm": SmolVLM,
    "llama": Text,
    "qwen2": Text,
    "qwen3": Text,
    "qwen3_5_text": Text,
    "gpt2": Text,
    "builtin": Builtin,
}
# Buffers that older checkpoints saved, and that we compute.
_BUFFERS = (r"\.position_ids$", r"\.inv_freq$")


def read_family(
    files: ModelFiles | FineTune, options: dict[str, Any], preferred: dict[str, Any] | None = None
) -> Family:
    """Builds the family that config.json describes, without reading any weights.

    A checkpoint that cannot be run is refused, with advice on what to use instead.

    Args:
      files: The checkpoint.
      options: The user's options. One that the family does not have is an error.
      preferred: Values that replace the family's defaults. Those that it lacks are ignored.
    """
    path = files.folder / "config.json"
    raw = storage.read_json(path)
    kind = str(raw.get("rolebreak_family") or raw.get("model_type"))
    parts = [raw, raw.get("text_config") or {}]
    if "mm_vision_tower" in raw or "LlavaLlamaForCausalLM" in (raw.get("architectures") or []):
        raise RoleBreakError(
            f"{files.name} is in the original LLaVA format. Use the same weights in transformers' "
            "format: llava-hf/llava-1.5-7b-hf or llava-hf/llava-1.5-13b-hf."
        )
    if any(part.get("quantization_config") or part.get("quantization") for part in parts):
        raise RoleBreakError(
            f"{files.name} is quantised. Use the checkpoint that it was made from, in bfloat16."
        )
    if "moe" in kind or any(p.get("num_experts") or p.get("num_local_experts") for p in parts):
        raise RoleBreakError(
            f"{files.name} is a mixture of experts, which is not implemented. Use a dense model, "
            "such as Qwen/Qwen3-VL-8B-Instruct or Qwen/Qwen3.5-9B."
        )
    if kind == "blip-2":
        raise RoleBreakError(
            f"{files.name} is a BLIP-2. Use Salesforce/instructblip-vicuna-7b, or assemble "
            "MiniGPT-4 with `rolebreak convert`."
        )
    if raw.get("architectures") == ["Qwen3_5ForCausalLM"]:
        kind = "qwen3_5_text"  # A text-only save may keep the whole model's config.
    if kind == "internvl_chat":
        raise RoleBreakError(
            f"{files.name} is in the original InternVL format. Use the checkpoint whose name ends "
            "in -hf, such as OpenGVLab/InternVL3-8B-hf."
        )
    if kind not in _FAMILIES:
        raise RoleBreakError(
            f"{path} has model_type {kind!r}. Use a checkpoint of one of these types: "
            f"{', '.join(_FAMILIES)}."
        )
    try:
        config = _FAMILIES[kind].read_config(raw)
    except RoleBreakError:
        raise
    # The config classes validate their fields with errors of several kinds.
    except Exception as error:
        raise RoleBreakError(f"{path} is not valid: {' '.join(str(error).split())}") from error
    family = _FAMILIES[kind]
    usable = {name: value for name, value in (preferred or {}).items() if name in family.defaults}
    return family(files.folder, config, usable | options)


def checkpoint_naming(family: Family) -> Naming:
    """Returns the family's naming, extended to ignore saved buffers and a tied output layer."""
    naming = family.naming()
    tied = (TIED_HEAD,) if family.decoder_config.tied else ()
    return dataclasses.replace(naming, ignored=naming.ignored + _BUFFERS + tied)


def _prompt_identity(family: Family) -> dict[str, Any]:
    return {
        "template": family.prompt_format.describe(),
        "options": family.options,
        "pixels": family.preprocessing(),
    }


class Model:
    """A checkpoint whose config and tensor shapes have been checked.

    Its weights are read when `network` is first used. With `layers`, only that many of the
    decoder's first layers are measured. The others are then loaded only if the model `generates`.
    With `unroll=None`, the layers are unrolled only for a model that has a short name.
    """

    def __init__(
        self,
        folder_or_hub_id: storage.PathLike,
        dtype: str,
        options: dict[str, Any],
        *,
        preferred: dict[str, Any] | None = None,
        model_parallelism: int = 1,
        unroll: bool | None = False,
        layers: int | None = None,
        generates: bool = False,
        revision: str | None = None,
        base_model: storage.PathLike | None = None,
    ):
        check_dtype(dtype)
        if alias := shipped.find_alias(folder_or_hub_id):
            preferred = {**alias.options, **(preferred or {})}
            unroll = unroll is not False  # Its captions are long, and its layers compile quickly.
        files = open_model_files(folder_or_hub_id, revision, base_model)
        self.fine_tune = files if isinstance(files, FineTune) else None
        base = files.base if isinstance(files, FineTune) else files
        self._origin = files.origin()
        self.name, self.dtype, self.devices = files.name, dtype, Devices(model_parallelism)
        self.family = read_family(files, options, preferred)
        self.family.settle_tying(lambda: any(re.search(TIED_HEAD, n) for n in base.tensor_names()))
        self._whole = self.family.network  # The fingerprint is that of all the layers.
        if layers is not None:
            self.family.keep_first(layers, generates)
        if unroll:
            self.family.unroll()
        self.devices.check_divides(self.family.decoder_config.key_heads)
        # Feature stores and probes record this, and refuse a model whose prompt identity differs.
        self.prompt_identity = _prompt_identity(self.family)
        self._settled = {*options, *(preferred or {})}
        self._variants: dict[str, Model] = {}
        naming = checkpoint_naming(self.family)
        needed = (
            None if self.family.decoder_config.has_head else naming.filler_of(self.family.network)
        )
        # Weights at hand are checked only when they are read, which finished work never does.
        if base.needs_download():
            check_fit(self.family, dtype, self.devices, tokens=1, batch=1)
        stored = base.tensors(needed)
        if self.fine_tune:
            tied = read_family(base, {}).decoder_config.tied
            stored = self.fine_tune.adapter.apply(stored, naming.aliases, tied)
        self._weights = Weights(self._whole, naming, self.family.tensors(stored))
        if self.family.decoder_config.tied:
            self._weights.check_tied()

    @functools.cached_property
    def network(self) -> Network:
        check_fit(self.family, self.dtype, self.devices, tokens=1, batch=1)
        return self._weights.load(self.family.network, self.dtype, self.devices)

    def release(self) -> None:
        """Frees the devices for another model. The weights are read again when they are needed."""
        vars(self).pop("network", None)
        gc.collect()

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """The model's name, sizes and fingerprint, by which stores and probes recognise it.

        The fingerprint does not depend on where the folder is, on `dtype` or on `layers`.
        """
        config = self.family.decoder_config
        text = self.family.config.get_text_config()
        # Gemma has one set of these for each kind of layer.
        rope = text.rope_parameters if config.rotary else None
        theta = float(rope.get("full_attention", rope)["rope_theta"]) if rope else None
        basis = json.dumps([self._weights.digest(), config.heads, theta, config.eps])
        whole = self._whole.decoder.config.attention_layers
        cut = {"first_layers": config.first_layers, "all_layers": whole}
        return {
            "name": self.name,
            "family": self.family.name,
            "fingerprint": hashlib.sha256(basis.encode()).hexdigest()[:16],
            "layers": config.measured_layers,
            "heads": config.heads,
            "width": config.width,
            "vocabulary": config.vocabulary,
        } | (cut if config.first_layers else {})

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        """What stores and probes record: `identity`, and details that older ones do not have."""
        return self.identity | {"tokenizer": self.family.prompt_format.digest()} | self._origin

    def preferring(self, options: Mapping[str, Any]) -> "Model":
        """Returns this model with these options, where none was set when it was opened.

        The two share their weights.
        """
        changes = {name: value for name, value in options.items() if name not in self._settled}
        if changes and (key := repr(changes)) not in self._variants:
            variant = copy.copy(self)
            variant.family = self.family.with_options(changes)
            variant.prompt_identity = _prompt_identity(variant.family)
            variant._settled, variant._variants = self._settled | set(changes), {}
            self._variants[key] = variant
        return self._variants[key] if changes else self

    def check_generates(self) -> None:
        """Refuses a model that was opened without the layers that choose the next token."""
        if not (config := self.family.decoder_config).has_head:
            raise RoleBreakError(
                f"Only the first {config.depth} layers of {self.name} are loaded, so it can read a "
                "given response but cannot write one. Load it without `layers`."
            )

    def __repr__(self) -> str:
        return f"Model({self.name!r}, family={self.family.name!r}, dtype={self.dtype!r})"


def load_model(
    folder_or_hub_id: storage.PathLike,
    dtype: str = "float32",
    *,
    system_prompt: str | None = None,
    preprocessing: str | None = None,
    max_pixels: int | None = None,
    passage_intro: str | None = None,
    model_parallelism: int = 1,
    unroll: bool = False,
    layers: int | None = None,
    revision: str | None = None,
    base_model: storage.PathLike | None = None,
) -> Model:
    """Loads a checkpoint in Hugging Face format onto every local device.

    Args:
      folder_or_hub_id: A folder, a hub id, `hub/id@revision`, or a short name: "smolvlm",
        "smolvlm-500m" or "builtin". The first two read an image as one tile. The model's family is
        read from its config.json. A PEFT LoRA adapter is merged into its base.
      dtype: "float32", "bfloat16" or "float16", for weights and matrix products. Attention scores,
        softmax and pooling are always float32.
      system_prompt: Replaces the family's system text. "" removes it.
      preprocessing: For LLaVA, "crop" (as on the hub) or "pad" (as in the original code).
      max_pixels: Bounds the area at which an image is read, and so its number of tokens, for the
        families whose images vary in size.
      passage_intro: For the `text` family, the words before the passage.
      model_parallelism: Divides each copy of the decoder among this many devices.
      unroll: Compiles each layer separately, which takes longer but makes generation faster.
        "smolvlm" and "smolvlm-500m" always do.
      layers: Loads only this many of the decoder's first layers. Such a model reads a given
        response but cannot write one, and its traces have NaN for log-probabilities and entropies.
      revision: For a hub id, a branch, tag or commit. `model.record["commit"]` gives its commit.
      base_model: For an adapter, its base's folder or hub id, in place of the one that it names.

    Returns:
      The model, to pass to `trace`, `generate` or `detect`. `model.identity` gives its numbers of
      attention layers L and heads H.

    Raises:
      RoleBreakError: If the checkpoint is missing, damaged, unsupported or too large for the
        devices, or if an option does not apply to its family.
    """
    options = {
        "system_prompt": system_prompt,
        "preprocessing": preprocessing,
        "max_pixels": max_pixels,
        "passage_intro": passage_intro,
    }
    given = {name: value for name, value in options.items() if value is not None}
    model = Model(
        folder_or_hub_id,
        dtype,
        given,
        model_parallelism=model_parallelism,
        unroll=unroll or None,
        layers=layers,
        revision=revision,
        base_model=base_model,
    )
    _ = model.network
    return model
