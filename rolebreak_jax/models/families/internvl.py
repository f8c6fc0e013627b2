"""InternVL3 in transformers' format: an InternViT on tiles, in front of a Qwen."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax import nnx
from PIL import Image

from rolebreak_jax import storage
from rolebreak_jax.models.conversation import PreparedImage
from rolebreak_jax.models.families import tiles
from rolebreak_jax.models.families.family import Network
from rolebreak_jax.models.families.llava import DECODER
from rolebreak_jax.models.loading.weights import Naming, decoder_rules, prefix_aliases
from rolebreak_jax.models.nn.decoder import Decoder
from rolebreak_jax.models.nn.layers import MLP, LayerNorm, activation_of, require
from rolebreak_jax.models.towers.vision import VitTower, join_squares

_PROJECTOR_EPS = 1e-5  # torch's default, which is not the tower's.
_SQUARE = 2  # The side of the square of patches that makes one token.


class InternVLEncoder(nnx.Module):
    def __init__(self, config: Any):
        vision, width = config.vision_config, config.text_config.hidden_size
        require(config, "vision_feature_layer", -1)
        require(config, "vision_feature_select_strategy", "default")
        require(config, "downsample_ratio", 1 / _SQUARE)
        require(vision, "use_absolute_position_embeddings", True)
        require(vision, "use_mean_pooling", True)
        rms = require(vision, "norm_type", "layer_norm", "rms_norm") == "rms_norm"
        self.tower = VitTower(vision, None, scaled=True, rms=rms)
        joined = vision.hidden_size * _SQUARE**2
        self.layer_norm = LayerNorm(joined, _PROJECTOR_EPS)
        self.projector = MLP(joined, width, width, activation_of(config, "projector_hidden_act"))

    def __call__(self, **inputs: jax.Array) -> jax.Array:
        return tiles.encode_tiles(self._encode, **inputs)

    def _encode(self, pixels: jax.Array) -> jax.Array:
        squares = join_squares(self.tower(pixels)[:, 1:], _SQUARE)
        return self.projector(self.layer_norm(squares.reshape(*squares.shape[:2], 1, -1)))


class InternVL(tiles.Tiled):
    name = "internvl"
    image_processor_type = "GotOcr2ImageProcessor"
    stop_tokens = ("<|im_end|>",)

    @classmethod
    def read_config(cls, fields: dict[str, Any]) -> Any:
        # transformers says that every InternVL has tied embeddings, but then uses the output layer
        # that the checkpoints store. Only the language model's own setting is true.
        return super().read_config(fields | {"tie_word_embeddings": False})

    def settle_tying(self, has_output_layer: Callable[[], bool]) -> None:
        # A checkpoint that transformers saved with its default config really is tied.
        stated = storage.read_json(self.folder / "config.json").get("tie_word_embeddings", True)
        if stated and not self.decoder_config.tied and not has_output_layer():
            self.config.tie_word_embeddings = True
            self.decoder_config = dataclasses.replace(self.decoder_config, tied=True)
            self.network = Network(self.network.encoder, Decoder(self.decoder_config))

    def build_encoder(self) -> InternVLEncoder:
        return InternVLEncoder(self.config)

    def naming(self) -> Naming:
        return Naming(
            rules=(
                *decoder_rules(*DECODER),
                (r"^encoder\.projector\.fc", "multi_modal_projector.linear_"),
                (r"^encoder\.layer_norm", "multi_modal_projector.layer_norm"),
                (r"^encoder\.tower\.blocks", "vision_tower.encoder.layer.{}"),
                (r"^encoder\.tower", "vision_tower.embeddings"),
                (r"\.class_embedding", ".cls_token"),
                (r"\.position_embedding", ".position_embeddings"),
                (r"\.patch_embedding", ".patch_embeddings.projection"),
                *((rf"\.qkv\.{i}", f".attention.{part}_proj") for i, part in enumerate("qkv")),
                *((rf"\.qk_norms\.{i}", f".attention.{part}_norm") for i, part in enumerate("qk")),
                *((rf"\.scales\.{i}", f".lambda_{i + 1}") for i in range(2)),
                (r"\.out\.", ".attention.projection_layer."),
                (r"\.norm1", ".layernorm_before"),
                (r"\.norm2", ".layernorm_after"),
            ),
            aliases=prefix_aliases(*DECODER),
        )

    def tiling(self, processor: Any, most_tiles: int) -> dict[str, Any]:
        # preprocessor_config.json turns tiles off, but transformers' processor turns them on again.
        most = max(min(processor.max_patches, most_tiles), processor.min_patches)
        return {"crop_to_patches": True, "min_patches": processor.min_patches, "max_patches": most}

    def prepare(self, image: Image.Image) -> PreparedImage:
        """The tiles come row by row, and the overview last, all between `<img>` and `</img>`."""
        from transformers.models.got_ocr2.image_processing_pil_got_ocr2 import (
            get_optimal_tiled_canvas,
        )

        limits = self.image_processor.min_patches, self.image_processor.max_patches
        columns, rows = get_optimal_tiled_canvas(image.size[::-1], (self.tile_side,) * 2, *limits)
        side = self.tile_side // self.config.vision_config.patch_size[0] // _SQUARE
        cells = tiles.cells_by_tile(rows, columns, side)
        start, end = self.original_tokenizer.convert_tokens_to_ids(["<img>", "</img>"])
        ids = np.repeat([start, self.image_token_id, end], [1, len(cells), 1])
        return PreparedImage(inputs=self.cut(image)[0], cells=cells, ids=ids)
