"""Merges a LoRA adapter, ours or PEFT's, into the matrices that it adapts as they are read.

Any setting in PEFT's adapter_config.json that is not implemented is refused.
"""

import collections
import dataclasses
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.models.loading.tensors import Index, Tensor, Tensors
from rolebreak_jax.models.loading.weights import Rules, rewrite

DOWN, UP = ".lora_A.weight", ".lora_B.weight"


def merge_lora(stored: Tensors, scale: float) -> Tensors:
    """Adds `scale * B @ A` to each `NAME.weight` that has the two factors beside it."""
    tensors = dict(stored)
    for layer in [name.removesuffix(DOWN) for name in stored if name.endswith(DOWN)]:
        base, down, up = (tensors.pop(layer + end, None) for end in (".weight", DOWN, UP))
        tensors[f"{layer}.weight"] = with_lora(layer, base, down, up, scale)
    return tensors


def with_lora(
    layer: str,
    base: Tensor | None,
    down: Tensor | None,
    up: Tensor | None,
    scale: float,
    *,
    transposed: bool = False,
    magnitude: Tensor | None = None,
) -> Tensor:
    """Returns the tensor `base + scale * up @ down`, which is computed when it is read.

    Args:
      layer: The layer's name, for error messages.
      base: [outputs, inputs], or a convolution's kernel [outputs, inputs, ...].
      down: LoRA's A [rank, inputs, ...].
      up: LoRA's B [outputs, rank], with further axes of size 1 for a convolution.
      scale: The factor of the change.
      transposed: Whether `base` is [inputs, outputs], as an embedding table is.
      magnitude: For DoRA, the length [outputs] to which each output's weights are then scaled.
    """
    if not (base and down and up) or min(len(down.shape), len(up.shape)) < 2:
        raise RoleBreakError(f"The adapter's tensors for {layer} are incomplete.")
    shape = base.shape[::-1] if transposed else base.shape
    outputs, rank = up.shape[0], down.shape[0]
    if (outputs, *down.shape[1:]) != shape or (
        math.prod(up.shape[1:]) != rank or (magnitude and math.prod(magnitude.shape) != outputs)
    ):
        raise RoleBreakError(
            f"The adapter's tensors for {layer} do not fit the model's: A is {list(down.shape)} "
            f"and B is {list(up.shape)}, for a weight of {list(base.shape)}."
        )

    def read(index: Index) -> np.ndarray:
        a, b = (f.read(()).astype(np.float32).reshape(f.shape[0], -1) for f in (down, up))
        merged, stored = scale * b @ a, base.read(())
        merged += (stored.T if transposed else stored).reshape(outputs, -1)
        if magnitude:
            lengths = magnitude.read(()).astype(np.float32).reshape(-1, 1)
            merged *= lengths / np.linalg.norm(merged, axis=1, keepdims=True)
        return (merged.T if transposed else merged.reshape(shape))[index]

    return Tensor(base.shape, read, (base, down, up, *filter(None, [magnitude])))


_IMPLEMENTED = (
    "peft_type base_model_name_or_path revision r lora_alpha use_rslora rank_pattern alpha_pattern "
    "init_lora_weights trainable_token_indices ensure_weight_tying"
)
# The adapter's tensors show what these settings chose.
_SHOWN_BY_TENSORS = (
    "target_modules exclude_modules layers_to_transform layers_pattern modules_to_save bias "
    "lora_bias use_dora fan_in_fan_out task_type"
)
# These take part only in training, or only together with a setting that is refused.
_WITHOUT_EFFECT = (
    "auto_mapping peft_version inference_mode lora_dropout runtime_config megatron_core "
    "qalora_group_size eva_config velora_config loftq_config corda_config lora_ga_config"
)
_KNOWN = frozenset(f"{_IMPLEMENTED} {_SHOWN_BY_TENSORS} {_WITHOUT_EFFECT}".split())
# The other ways to start an adapter, such as PiSSA and LoftQ, also change the base's weights.
_PLAIN_STARTS = (True, False, "gaussian", "eva", "orthogonal")

MERGE_ADVICE = "Merge it with PEFT's `merge_and_unload`, save that model, and name its folder."


class AdapterConfig:
    """The settings of a LoRA adapter that its tensors do not show."""

    def __init__(self, path: Path):
        self._path, self._fields = path, storage.read_json(path)
        fields = self._fields
        if "peft_type" not in fields and fields.keys() & {
            "lora_parameters",
            "fine_tune_type",
            "rank",
        }:
            raise RoleBreakError(
                f"{path} is in MLX's format, and only PEFT's adapters are read. Fuse it into its "
                "base with MLX, without quantising, and name that model's folder."
            )
        refused = [name for name, value in fields.items() if value and name not in _KNOWN]
        if fields.get("init_lora_weights", True) not in _PLAIN_STARTS:
            refused.append("init_lora_weights")
        if str(fields.get("peft_type")).upper() != "LORA":
            refused = ["peft_type"]
        if refused:
            listed = some_of(f"{name}={fields.get(name)!r:.40}" for name in refused)
            raise RoleBreakError(f"{path} has {listed}, which is not implemented. {MERGE_ADVICE}")
        self.base = str(fields.get("base_model_name_or_path") or "")
        self.base_revision: str | None = fields.get("revision") or None
        self.keeps_tying = bool(fields.get("ensure_weight_tying"))

    def scale(self, layer: str, rank: int) -> float:
        """Returns the factor of a layer's `B @ A`, given the rank that its tensors have."""
        stated = self._of_layer(layer, "r", "rank_pattern")
        if stated != rank:
            raise RoleBreakError(
                f"{self._path} gives {layer} the rank {stated:g}, but its tensors have rank {rank}."
            )
        alpha = self._of_layer(layer, "lora_alpha", "alpha_pattern")
        return alpha / (math.sqrt(rank) if self._fields.get("use_rslora") else rank)

    def token_ids(self, layer: str) -> list[int]:
        """Returns the rows of an embedding table that were trained by themselves."""
        ids = self._fields.get("trainable_token_indices") or []
        if isinstance(ids, dict):
            return next((rows for name, rows in ids.items() if layer.endswith(name)), [])
        return ids

    def _of_layer(self, layer: str, setting: str, exceptions: str) -> float:
        """The value of the first pattern that matches the end of a layer's name, or the default."""
        try:
            for pattern, value in (self._fields.get(exceptions) or {}).items():
                if re.fullmatch(rf"(.*\.)?({pattern})", layer):
                    return float(value)
            return float(self._fields.get(setting, 8))  # PEFT's default, for both settings.
        except (re.error, TypeError, ValueError, AttributeError) as error:
            raise RoleBreakError(
                f"{self._path} has a {setting} or {exceptions} that is not valid: {error}."
            ) from error


# The ends of the names of the tensors that change a layer, each with its part in the change.
_PARTS = {
    ".lora_A.weight": "down",
    ".lora_B.weight": "up",
    ".lora_B.bias": "bias",
    ".lora_embedding_A": "down",
    ".lora_embedding_B": "up",
    ".lora_magnitude_vector": "magnitude",
    ".lora_magnitude_vector.weight": "magnitude",
    ".token_adapter.trainable_tokens_delta": "rows",
}
# Any other tensor replaces one of the base's. Those of the layer inside a wrapper were not trained,
# and are saved in case the vocabulary has grown.
_WRAPPED = re.compile(r"\.(token_adapter\.base_layer|base_layer|original_module)(?=\.)")
_TABLE, _HEAD = re.compile(r"(^|\.)(embed_tokens|wte)\.weight$"), re.compile(r"lm_head\.weight$")
# These layers store their matrices as [inputs, outputs]: embedding tables, and GPT-2's.
_TRANSPOSED = re.compile(r"(embed_tokens|_embeddings?|wte|wpe|\.c_(attn|proj|fc))$")


class Adapter:
    """An adapter whose tensors have been sorted by their parts, but not read."""

    def __init__(self, config: AdapterConfig, tensors: Tensors):
        self._config = config
        self._changes: dict[str, Tensors] = collections.defaultdict(dict)  # By layer, then by part.
        self._untrained: Tensors = {}
        self._trained: Tensors = {}
        for spelling, tensor in tensors.items():
            name = spelling.removeprefix("base_model.model.")
            if end := next((end for end in _PARTS if name.endswith(end)), None):
                self._changes[name.removesuffix(end)][_PARTS[end]] = tensor
            elif _WRAPPED.search(name):
                self._untrained[_WRAPPED.sub("", name)] = tensor
            else:
                self._trained[name.replace(".modules_to_save.", ".")] = tensor

    def config_changes(self) -> dict[str, Any]:
        """Returns the fields of the base's text config that the adapter changes."""
        saved = self._untrained | self._trained
        rows = [
            t.shape[0] for name, t in saved.items() if _TABLE.search(name) or _HEAD.search(name)
        ]
        untied = {"tie_word_embeddings": False} if self._unties() else {}
        return untied | ({"vocab_size": rows[0]} if rows else {})

    def _unties(self) -> bool:
        """Whether the embeddings and the output layer differ now, even if the base ties them.

        In training, PEFT changes only the one that is named, unless it was told to keep them tied.
        Rows that are trained by themselves always change in both.
        """
        changed = [f"{layer}.weight" for layer, parts in self._changes.items() if "up" in parts]
        names = [*changed, *self._trained]
        if any(map(_HEAD.search, changed)) or not self._config.keeps_tying:
            return any(_TABLE.search(name) or _HEAD.search(name) for name in names)
        return False

    def apply(self, base: Tensors, aliases: Rules, base_is_tied: bool) -> Tensors:
        """Returns the base's tensors with the adapter merged in. Nothing is read yet.

        Args:
          base: The tensors as the base's files name them.
          aliases: The family's rules for other spellings. An adapter names layers as transformers
            did in memory, which differs from the files, and from one version to the next.
          base_is_tied: Whether the base's config ties its output layer to its embeddings.
        """
        tensors, rules = dict(base), ((r"^transformer\.", ""), *aliases)
        table = next(filter(_TABLE.search, base), None)
        head = next(filter(_HEAD.search, base), "lm_head.weight")
        tied = [table, head] if base_is_tied and table else []
        spellings = {rewrite(name, rules): name for name in (*base, *tied)}
        wanted = [*self._untrained, *self._trained, *(f"{name}.weight" for name in self._changes)]
        wanted += [f"{name}.bias" for name, parts in self._changes.items() if "bias" in parts]
        if unknown := sorted({name for name in wanted if rewrite(name, rules) not in spellings}):
            raise RoleBreakError(
                f"The adapter has tensors that match nothing in its base: {some_of(unknown, 3)}. "
                f"If it was trained on another base, name that with --base_model. If it is a kind "
                f"of adapter that is not implemented: {MERGE_ADVICE}"
            )
        place = {name: spellings[rewrite(name, rules)] for name in wanted}
        if tied:
            tensors[head] = tensors[tied[0]]
        for name, tensor in self._untrained.items():
            tensors |= dict.fromkeys(tied if place[name] in tied else [place[name]], tensor)
        tensors |= {place[name]: tensor for name, tensor in self._trained.items()}
        # Trained rows come first, because a tied output layer shares them.
        for layer, parts in self._changes.items():
            if rows := parts.get("rows"):
                weight = place[f"{layer}.weight"]
                changed = _with_rows(layer, tensors[weight], self._config.token_ids(layer), rows)
                tensors |= dict.fromkeys(tied if weight in tied else [weight], changed)
        for layer, parts in self._changes.items():
            if parts.keys() - {"rows"}:
                tensors |= self._with_lora(layer, tensors, place)
        if tied and not self._unties():
            del tensors[head]
        return tensors

    def _with_lora(self, layer: str, tensors: Tensors, place: dict[str, str]) -> Tensors:
        parts, name = self._changes[layer], place[f"{layer}.weight"]
        base, down = tensors[name], parts.get("down")
        scale = self._config.scale(layer, down.shape[0]) if down and len(down.shape) > 1 else 0
        transposed = len(base.shape) == 2 and bool(_TRANSPOSED.search(layer))
        options: Any = {"transposed": transposed, "magnitude": parts.get("magnitude")}
        weight = with_lora(layer, base, down, parts.get("up"), scale, **options)
        # The scale enters the fingerprint, or two adapters with other alphas would have the same.
        merged = {name: dataclasses.replace(weight, origins=(*weight.origins, _constant([scale])))}
        if change := parts.get("bias"):
            bias = tensors[name := place[f"{layer}.bias"]]
            if change.shape != bias.shape:
                raise RoleBreakError(f"The adapter's bias for {layer} does not fit the model's.")

            def read(index: Index) -> np.ndarray:
                return bias.read(index) + scale * change.read(index).astype(np.float32)

            merged[name] = Tensor(bias.shape, read, (bias, change))
        return merged


def _with_rows(layer: str, table: Tensor, ids: list[int], rows: Tensor) -> Tensor:
    """Replaces some rows of an embedding table. PEFT calls them deltas, but they are whole rows."""
    if rows.shape != (len(ids), *table.shape[1:]) or not set(ids) <= set(range(table.shape[0])):
        raise RoleBreakError(
            f"The adapter's trainable_token_indices do not fit its rows for {layer}, or the "
            f"{table.shape[0]} rows of the model's table."
        )

    def read(index: Index) -> np.ndarray:
        values = table.read(()).astype(np.float32)
        values[ids] = rows.read(())
        return values[index]

    return Tensor(table.shape, read, (table, rows, _constant(ids)))


def _constant(values: list[Any]) -> Tensor:
    return Tensor((len(values),), lambda index: np.array(values)[index])
