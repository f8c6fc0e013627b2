"""SmolVLM, SmolVLM2 and Idefics3: a SigLIP on tiles, in front of a Llama."""

import functools
import math
from typing import Any

import jax
import numpy as np
from flax import nnx
from PIL import Image

from rolebreak_jax.models.conversation import PreparedImage
from rolebreak_jax.models.families import tiles
from rolebreak_jax.models.loading.weights import Naming, decoder_rules, prefix_aliases
from rolebreak_jax.models.nn.layers import Linear
from rolebreak_jax.models.towers.vision import SiglipTower, clip_rules, join_squares

_DECODER = "model.text_model", "lm_head"
_MARKER = "<fake_token_around_image>"


class SmolVLMEncoder(nnx.Module):
    def __init__(self, config: Any):
        self.tower, self.square = SiglipTower(config.vision_config), config.scale_factor
        joined = config.vision_config.hidden_size * self.square**2
        self.projector = Linear(joined, config.text_config.hidden_size, bias=False)

    def __call__(self, **inputs: jax.Array) -> jax.Array:
        return tiles.encode_tiles(self._encode, **inputs)

    def _encode(self, pixels: jax.Array) -> jax.Array:
        squares = join_squares(self.tower(pixels), self.square)
        return self.projector(squares.reshape(*squares.shape[:2], 1, -1))


class SmolVLM(tiles.Tiled):
    name = "smolvlm"
    image_processor_type = "Idefics3ImageProcessor"

    def build_encoder(self) -> SmolVLMEncoder:
        return SmolVLMEncoder(self.config)

    def naming(self) -> Naming:
        return Naming(
            rules=(
                *decoder_rules(*_DECODER),
                (r"^encoder\.projector", "model.connector.modality_projection.proj"),
                *clip_rules("model.vision_model"),
            ),
            aliases=(*prefix_aliases(*_DECODER), (r"^(?=(connector|vision_model)\.)", "model.")),
        )

    @functools.cached_property
    def stop_ids(self) -> frozenset[int]:
        # The text config's end token is the language model's, from before it learnt to see.
        return frozenset({self.original_tokenizer.convert_tokens_to_ids("<end_of_utterance>")})

    def tiling(self, processor: Any, most_tiles: int) -> dict[str, Any]:
        # Unless the checkpoint turns resizing off, every image gets this length on its long side.
        longest = min(processor.size["longest_edge"], math.isqrt(most_tiles) * self.tile_side)
        splits = processor.do_image_splitting
        resizes = bool(processor.do_resize or self.options["max_pixels"])
        return {
            "size": {"longest_edge": longest},
            "do_resize": resizes,
            "do_image_splitting": splits,
        }

    def prepare(self, image: Image.Image) -> PreparedImage:
        """Markers give each tile's row and column, and a line break ends each row of tiles."""
        inputs, output = self.cut(image, return_row_col_info=True, do_pad=False)
        rows, columns = (int(np.ravel(output[key])[0]) for key in ("rows", "cols"))  # 0 if unsplit.
        text = ""
        for row in range(1, rows + 1):
            text += "".join(f"{_MARKER}<row_{row}_col_{c + 1}><image>" for c in range(columns))
            text += "\n" if row < rows else "\n\n"
        text += f"{_MARKER}<global-img><image>{_MARKER}"
        ids = np.array(self.tokenizer.encode(self.tokenizer.as_control(text))[0])
        side = self.tile_side // self.config.vision_config.patch_size // self.config.scale_factor
        return PreparedImage(
            inputs=inputs,
            cells=tiles.cells_by_tile(rows or 1, columns or 1, side),
            ids=np.repeat(ids, np.where(ids == self.image_token_id, side**2, 1)),
        )
