"""LLaVA-NeXT (1.6): LLaVA-1.5's encoder on tiles, in front of a Vicuna or a Mistral."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image

from rolebreak_jax.models.families import tiles
from rolebreak_jax.models.families.family import Evidence
from rolebreak_jax.models.families.llava import LlavaEncoder
from rolebreak_jax.models.loading.weights import Naming
from rolebreak_jax.models.nn.layers import parameter, require
from rolebreak_jax.models.nn.sequence import NONE


class LlavaNextEncoder(LlavaEncoder):
    def __init__(self, config: Any):
        require(config, "vision_feature_select_strategy", "default")
        super().__init__(config)
        self.image_newline = parameter(config.text_config.hidden_size)

    def __call__(self, **inputs: jax.Array) -> jax.Array:  # type: ignore[override]
        """Returns the vector that ends a row, and then every tile's tokens: [B, tokens, 1, D]."""
        tokens = tiles.encode_tiles(super().__call__, **inputs)
        newline = jnp.broadcast_to(self.image_newline.get_value(), tokens[:, :1].shape)
        return jnp.concatenate([newline, tokens], 1)


class LlavaNext(tiles.Tiled):
    name = "llava_next"
    image_processor_type = "LlavaNextImageProcessor"

    def build_encoder(self) -> LlavaNextEncoder:
        return LlavaNextEncoder(self.config)

    def naming(self) -> Naming:
        assert isinstance(self.network.encoder, LlavaEncoder)
        return self.network.encoder.naming(self.config.vision_config.num_hidden_layers)

    def tiling(self, processor: Any, most_tiles: int) -> dict[str, Any]:
        canvases = [list(canvas) for canvas in processor.image_grid_pinpoints]
        area = max(most_tiles * self.tile_side**2, min(h * w for h, w in canvases))
        return {"image_grid_pinpoints": [[h, w] for h, w in canvases if h * w <= area]}

    def prepare(self, image: Image.Image) -> Evidence:
        """The overview comes first. The tiles follow as one map, row by row, without padding."""
        from transformers.image_processing_utils import select_best_resolution

        size, side = image.size[::-1], self.tile_side // self.config.vision_config.patch_size
        canvas = select_best_resolution(size, self.image_processor.image_grid_pinpoints)
        rows, columns = (length // self.tile_side for length in canvas)
        overview, grid = np.split(1 + np.arange((1 + rows * columns) * side**2), [side**2])
        grid = grid.reshape(rows, columns, side, side).swapaxes(1, 2).reshape(rows * side, -1)
        grid = grid[_inside_padding(size, grid.shape)]
        row_ends = ((0, 0), (0, 1))
        cells = np.pad(tiles.cells(*grid.shape), row_ends, constant_values=NONE)
        return Evidence(
            inputs=self.cut(image)[0],
            cells=np.append(tiles.cells(side, side), cells),
            slots=np.append(overview, np.pad(grid, row_ends)),
        )


def _inside_padding(size: tuple[int, ...], canvas: tuple[int, ...]) -> tuple[slice, ...]:
    """The rows and columns of a canvas that an image covers, once it is fitted and centred."""
    tight = 1 if size[1] * canvas[0] > size[0] * canvas[1] else 0
    margins = [
        (c - s * canvas[tight] // size[tight]) // 2 for s, c in zip(size, canvas, strict=True)
    ]
    return tuple(slice(margin, c - margin) for margin, c in zip(margins, canvas, strict=True))
