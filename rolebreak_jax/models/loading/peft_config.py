"""Reads PEFT's adapter_config.json, and refuses every setting that is not implemented."""

import math
import re
from pathlib import Path

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError, some_of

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
