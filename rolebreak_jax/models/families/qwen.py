"""Qwen3-VL and Qwen3.5. They differ only in the decoder options that their configs set."""

import functools
from typing import Any, ClassVar

import numpy as np
from PIL import Image

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families import prompt
from rolebreak_jax.models.families.family import Evidence, Family
from rolebreak_jax.models.loading.weights import Naming, decoder_rules
from rolebreak_jax.models.padding import bucket, pad_to
from rolebreak_jax.models.towers.qwen_vision import QwenEncoder

# The `image_attention` channel needs the same size for every image, so image tokens are pooled into
# a fixed grid. 12 x 12 is the grid that the DHCP baseline uses.
_CELLS_ACROSS = 12


class Qwen3VL(Family):
    name = "qwen3_vl"
    image_processor_type = "Qwen2VLImageProcessor"
    defaults: ClassVar = {"system_prompt": "", "max_pixels": None}
    fixed_size = False
    cell_count = _CELLS_ACROSS**2

    def build_encoder(self) -> QwenEncoder:
        vision, limit = self.config.vision_config, self.options["max_pixels"]
        token_area = (vision.patch_size * vision.spatial_merge_size) ** 2
        if limit is not None and limit < token_area:
            raise RoleBreakError(f"max_pixels is {limit}, but one image token takes {token_area}.")
        return QwenEncoder(vision)

    def naming(self) -> Naming:
        return Naming(
            rules=(
                *decoder_rules("model.language_model", "lm_head"),
                (r"^encoder\.patch_embedding", "encoder.patch_embed.proj"),
                (r"^encoder\.blocks", "encoder.blocks.{}"),
                (r"^encoder", "model.visual"),
                (r"\.qkv\.0\.", ".attn.qkv."),
                (r"\.out\.", ".attn.proj."),
                (r"(\.projector)?\.fc(\d)\.", r".linear_fc\2."),
            ),
            # Qwen3.5's multi-token prediction head serves only speculative decoding.
            ignored=(r"^mtp\.",),
        )

    def template(self) -> prompt.Template:
        system = bool(self.options["system_prompt"])
        template = prompt.chat_template(self.folder, self.original_tokenizer, system)
        if template is None:
            raise RoleBreakError(f"{self.folder} has no chat template.")
        return template

    @functools.cached_property
    def stop_ids(self) -> frozenset[int]:
        # Qwen3.5's config names only <|endoftext|>, but its turns end with <|im_end|>.
        vocabulary = self.original_tokenizer.get_added_vocab()
        ends = {vocabulary[end] for end in ("<|im_end|>", "<|endoftext|>") if end in vocabulary}
        return super().stop_ids | ends

    def preprocessing(self) -> dict[str, Any]:
        return super().preprocessing() | self._areas()

    def _areas(self) -> dict[str, int]:
        """Returns the least and greatest image area in pixels, under the processor's own keys."""
        size = self.image_processor.size
        most = self.options["max_pixels"] or size["longest_edge"]
        return {"shortest_edge": min(size["shortest_edge"], most), "longest_edge": most}

    def prepare(self, image: Image.Image) -> Evidence:
        try:
            processed = self.image_processor(image, size=self._areas(), return_tensors="np")
        except ValueError as error:
            raise RoleBreakError(f"Cannot use an image of {image.size} pixels: {error}.") from error
        merge, grid = (
            self.config.vision_config.spatial_merge_size,
            processed["image_grid_thw"][0, 1:],
        )
        squares = np.indices(grid // merge).reshape(2, -1).T  # [tokens, 2]: row and column.
        places = merge * squares[:, None] + np.indices((merge, merge)).reshape(2, -1).T
        length = [bucket(len(squares), per_doubling=4) * merge**2]
        cells = (2 * squares + 1) * _CELLS_ACROSS // (2 * grid // merge)  # By the token's centre.
        return Evidence(
            inputs={
                "patches": pad_to(processed["pixel_values"], length),
                "places": pad_to(places.reshape(-1, 2), length),
                "grid": grid,
            },
            cells=cells[:, 0] * _CELLS_ACROSS + cells[:, 1],
            offsets=np.pad(squares, ((0, 0), (1, 0))),
        )


class Qwen35(Qwen3VL):
    name = "qwen3_5"
