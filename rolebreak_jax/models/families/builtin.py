"""The photograph model: a frozen DINOv2 and a frozen GPT-2, joined by a projector and an adapter.

Its folder holds only what was trained. config.json names the two frozen parts, each as a folder or
as `hub/id@revision`.
"""

import dataclasses
import functools
from typing import Any, ClassVar

import numpy as np
import transformers
from PIL import Image

from rolebreak_jax import storage
from rolebreak_jax.models.conversation import PreparedImage
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.loading.gpt2 import in_common_layout
from rolebreak_jax.models.loading.lora import merge_lora
from rolebreak_jax.models.loading.tensors import Tensors, open_tensors
from rolebreak_jax.models.loading.tokenizer import load_tokenizer
from rolebreak_jax.models.loading.weights import Naming, decoder_rules
from rolebreak_jax.models.prompts import QUESTION, SYSTEM_TEXT, Template
from rolebreak_jax.models.towers.object_encoder import ObjectEncoder

SYSTEM_PROMPT = "You describe photographs."
_SMALL_FILES = {
    "tower": ["preprocessor_config.json"],
    "decoder": ["tokenizer.json", "tokenizer_config.json"],
}
_OFFLINE_ADVICE = (
    "The builtin model downloads its two frozen parts (440 MB) on first use, and needs no network "
    "after that. `rolebreak demo` needs none at all."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class BuiltinConfig:
    tower: ModelFiles
    decoder: ModelFiles
    objects: list[str]  # The categories that the head scores.
    image_size: int  # Every photograph is squashed to a square of this side.
    cells_across: int
    lora_rank: int
    lora_scale: float

    @functools.cached_property
    def vision_config(self) -> Any:
        return _config_of(self.tower)

    @functools.cached_property
    def text_config(self) -> Any:
        return _config_of(self.decoder)

    def get_text_config(self) -> Any:
        return self.text_config


def _config_of(part: ModelFiles) -> Any:
    return transformers.AutoConfig.for_model(**storage.read_json(part.folder / "config.json"))


class Builtin(Family):
    name = "builtin"
    has_chat = False
    defaults: ClassVar = {"system_prompt": SYSTEM_PROMPT}
    notice = "This is a small model that knows only COCO's 80 kinds of object."
    # No response that it learnt is this long, and each spare cache slot costs time and memory.
    most_new_tokens = 64

    @classmethod
    def read_config(cls, fields: dict[str, Any]) -> BuiltinConfig:
        parts: dict[str, Any] = {
            name: ModelFiles(fields[name], ("config.json", *files), _OFFLINE_ADVICE)
            for name, files in _SMALL_FILES.items()
        }
        sizes = {field.name: fields[field.name] for field in dataclasses.fields(BuiltinConfig)}
        return BuiltinConfig(**sizes | parts)

    def build_encoder(self) -> ObjectEncoder:
        self.cell_count = 1 + self.config.cells_across**2
        return ObjectEncoder(self.config)

    def tensors(self, stored: Tensors) -> Tensors:
        tower = open_tensors(self.config.tower.weight_files())
        decoder = in_common_layout(open_tensors(self.config.decoder.weight_files()))
        frozen = {f"tower.{name}": tensor for name, tensor in tower.items()} | decoder
        return merge_lora(frozen | stored, self.config.lora_scale)

    def naming(self) -> Naming:
        return Naming(
            rules=(
                *decoder_rules("model", "lm_head"),
                (r"^encoder\.", ""),
                (r"^tower\.class_embedding", "tower.embeddings.cls_token"),
                (r"^tower\.position_embedding", "tower.embeddings.position_embeddings"),
                (r"^tower\.patch_embedding", "tower.embeddings.patch_embeddings.projection"),
                (r"^tower\.norm", "tower.layernorm"),
                (r"^tower\.blocks", "tower.encoder.layer.{}"),
                (r"\.qkv\.0\.", ".attention.attention.query."),
                (r"\.qkv\.1\.", ".attention.attention.key."),
                (r"\.qkv\.2\.", ".attention.attention.value."),
                (r"\.out\.", ".attention.output.dense."),
                (r"\.scales\.0", ".layer_scale1.lambda1"),
                (r"\.scales\.1", ".layer_scale2.lambda1"),
            ),
            ignored=(r"\.mask_token$",),  # DINOv2 used it only in its own training.
        )

    @functools.cached_property
    def original_tokenizer(self) -> Any:
        return load_tokenizer(self.config.decoder.folder, config=self.config.text_config)

    @property
    def image_token_id(self) -> int:
        # GPT-2 has no image token. Users' text never gives its one control token, so that serves.
        return self.original_tokenizer.eos_token_id

    def template(self) -> Template:
        before, after = f"{SYSTEM_TEXT}\nImage:", f"\nQuestion: {QUESTION}\nAnswer:"
        return Template((before, self.image_token_id, after))

    @functools.cached_property
    def _pixel_settings(self) -> dict[str, Any]:
        return storage.read_json(self.config.tower.folder / "preprocessor_config.json")

    def preprocessing(self) -> dict[str, Any]:
        return {key: self._pixel_settings[key] for key in ("image_mean", "image_std", "resample")}

    def prepare(self, image: Image.Image) -> PreparedImage:
        # DINOv2's own processor crops, which would hide the objects at a photograph's edges.
        settings, side = self._pixel_settings, self.config.image_size
        square = np.asarray(image.resize((side, side), settings["resample"])) / 255
        pixels = ((square - settings["image_mean"]) / settings["image_std"]).astype(np.float32)
        return PreparedImage(
            inputs={"pixels": pixels.transpose(2, 0, 1)}, cells=np.arange(self.cell_count)
        )
