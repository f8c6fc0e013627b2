"""Applies the tensors of a PEFT LoRA adapter to those of its base."""

import collections
import dataclasses
import re
from typing import Any

import numpy as np

from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.models.loading.adapters import with_lora
from rolebreak_jax.models.loading.peft_config import MERGE_ADVICE, AdapterConfig
from rolebreak_jax.models.loading.tensors import Index, Tensor, Tensors
from rolebreak_jax.models.loading.weights import Rules, rewrite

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
