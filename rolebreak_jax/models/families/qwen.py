"""Qwen2.5-VL, Qwen3-VL and Qwen3.5, which read an image at its own size and shape."""

from typing import Any, ClassVar

import numpy as np
from flax import nnx
from PIL import Image

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.conversation import PreparedImage
from rolebreak_jax.models.families import tiles
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.loading.weights import Naming, Rules, decoder_rules, prefix_aliases
from rolebreak_jax.models.towers.qwen_vision import QwenEncoder, WindowedEncoder
from rolebreak_jax.padding import bucket, pad_to

_DECODER = "model.language_model", "lm_head"


class Qwen3VL(Family):
    name = "qwen3_vl"
    image_processor_type = "Qwen2VLImageProcessor"
    defaults: ClassVar = {"system_prompt": "", "max_pixels": None}
    fixed_size = False
    cell_count = tiles.CELL_COUNT
    # Qwen3.5's config names only <|endoftext|>, but its turns end with <|im_end|>.
    stop_tokens = ("<|im_end|>", "<|endoftext|>")
    encoder_type: ClassVar[type[QwenEncoder | WindowedEncoder]] = QwenEncoder
    mlp_rules: ClassVar[Rules] = ((r"(\.projector)?\.fc(\d)\.", r".linear_fc\2."),)

    def build_encoder(self) -> nnx.Module:
        vision, limit = self.config.vision_config, self.options["max_pixels"]
        token_area = (vision.patch_size * vision.spatial_merge_size) ** 2
        if limit is not None and limit < token_area:
            raise RoleBreakError(f"max_pixels is {limit}, but one image token takes {token_area}.")
        return self.encoder_type(vision)

    def naming(self) -> Naming:
        return Naming(
            rules=(
                *decoder_rules(*_DECODER),
                (r"^encoder\.patch_embedding", "encoder.patch_embed.proj"),
                (r"^encoder\.blocks", "encoder.blocks.{}"),
                (r"^encoder", "model.visual"),
                (r"\.qkv\.0\.", ".attn.qkv."),
                (r"\.out\.", ".attn.proj."),
                *self.mlp_rules,
            ),
            aliases=(*prefix_aliases(*_DECODER), (r"^visual\.", "model.visual.")),
            # Qwen3.5's multi-token prediction head serves only speculative decoding.
            ignored=(r"^mtp\.",),
        )

    def preprocessing(self) -> dict[str, Any]:
        return super().preprocessing() | self._areas()

    def _areas(self) -> dict[str, int]:
        """Returns the least and greatest image area in pixels, under the processor's own keys."""
        size = self.image_processor.size
        most = self.options["max_pixels"] or size["longest_edge"]
        return {"shortest_edge": min(size["shortest_edge"], most), "longest_edge": most}

    def prepare(self, image: Image.Image) -> PreparedImage:
        try:
            processed = self.image_processor(image, size=self._areas(), return_tensors="np")
        except ValueError as error:
            raise RoleBreakError(f"Cannot use an image of {image.size} pixels: {error}.") from error
        merge, grid = (
            self.config.vision_config.spatial_merge_size,
            processed["image_grid_thw"][0, 1:],
        )
        squares = np.indices(grid // merge).reshape(2, -1).T  # [tokens, 2]: row and column.
        order = self._order(squares)
        places = merge * squares[order, None] + np.indices((merge, merge)).reshape(2, -1).T
        patches = processed["pixel_values"].reshape(len(squares), merge**2, -1)[order]
        length = [bucket(len(squares), per_doubling=4) * merge**2]
        return PreparedImage(
            inputs={
                "patches": pad_to(patches.reshape(grid.prod(), -1), length),
                "places": pad_to(places.reshape(-1, 2), length),
                "grid": grid,
            },
            cells=tiles.cells(*grid // merge).ravel(),
            offsets=np.pad(squares, ((0, 0), (1, 0))),
            embedding_ids=np.argsort(order),
        )

    def _order(self, squares: np.ndarray) -> np.ndarray:
        """The order in which the tower reads the tokens at these rows and columns [tokens, 2]."""
        return np.arange(len(squares))


class Qwen35(Qwen3VL):
    """It differs from Qwen3-VL only in the decoder options that its config sets."""

    name = "qwen3_5"


class Qwen25VL(Qwen3VL):
    name = "qwen2_5_vl"
    encoder_type = WindowedEncoder
    mlp_rules = (
        (r"\.merger\.norm\.", ".merger.ln_q."),
        (r"\.projector\.fc1\.", ".mlp.0."),
        (r"\.projector\.fc2\.", ".mlp.2."),
        (r"\.gate\.", ".gate_proj."),
        (r"\.fc1\.", ".up_proj."),
        (r"\.fc2\.", ".down_proj."),
    )

    def _order(self, squares: np.ndarray) -> np.ndarray:
        vision = self.config.vision_config
        windows = squares // (vision.window_size // (vision.patch_size * vision.spatial_merge_size))
        return np.lexsort(windows.T)
