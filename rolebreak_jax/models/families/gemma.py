"""Gemma 3: a SigLIP whose patches are averaged into a fixed number of tokens."""

import dataclasses
import math
from typing import Any

import jax
from flax import nnx

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.families.llava import ALIASES, DECODER, TOWER
from rolebreak_jax.models.loading.weights import Naming, decoder_rules
from rolebreak_jax.models.nn.layers import RMSNorm, parameter, require
from rolebreak_jax.models.nn.precision import row_product
from rolebreak_jax.models.prompts import Template
from rolebreak_jax.models.towers.vision import SiglipTower, clip_rules, join_squares


class GemmaEncoder(nnx.Module):
    def __init__(self, config: Any):
        vision, width = config.vision_config, config.text_config.hidden_size
        require(vision, "model_type", "siglip_vision_model")
        self.tower = SiglipTower(vision)
        self.square = (
            vision.image_size // vision.patch_size // math.isqrt(config.mm_tokens_per_image)
        )
        self.mm_soft_emb_norm = RMSNorm(vision.hidden_size, vision.layer_norm_eps, offset=1.0)
        # Unlike every other matrix, this one is stored as [inputs, outputs].
        self.mm_input_projection_weight = parameter(vision.hidden_size, width, large=True)

    def __call__(self, pixels: jax.Array) -> jax.Array:
        """[B, 3, height, width] -> [B, tokens, 1, D]."""
        x = self.mm_soft_emb_norm(join_squares(self.tower(pixels), self.square).mean(2))
        return row_product("BTi,io->BTo", x, self.mm_input_projection_weight.get_value())[
            :, :, None
        ]


class Gemma3(Family):
    name = "gemma3"
    image_processor_type = "Gemma3ImageProcessor"
    stop_tokens = ("<end_of_turn>",)

    def build_encoder(self) -> GemmaEncoder:
        self.cell_count = self.config.mm_tokens_per_image
        return GemmaEncoder(self.config)

    def naming(self) -> Naming:
        return Naming(
            rules=(
                *decoder_rules(*DECODER),
                *clip_rules(TOWER),
                (r"^encoder\.", "multi_modal_projector."),
            ),
            aliases=ALIASES,
        )

    def template(self) -> Template:
        template = super().template()
        *first, text = template.pieces
        return dataclasses.replace(template, pieces=(*first, self.with_image_markers(str(text))))

    def with_image_markers(self, prompt: str) -> str:
        # The blank lines go in the text, because they join the line breaks beside them into one
        # token.
        image = "\n\n<start_of_image><image_soft_token><end_of_image>\n\n"
        return prompt.replace("<start_of_image>", image)

    def preprocessing(self) -> dict[str, Any]:
        if self.image_processor.do_pan_and_scan:
            raise RoleBreakError(f"{self.folder} sets do_pan_and_scan, which is not implemented.")
        return super().preprocessing()
