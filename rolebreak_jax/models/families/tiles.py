"""What the families that cut an image into square tiles share.

Such a model reads a grid of tiles, and an overview, which is the whole image in one more tile.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from PIL import Image

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.towers.vision import side_of

# The `image_attention` channel needs the same size for every image, so image tokens are pooled into
# a fixed grid. 12 x 12 is the grid that the DHCP baseline uses.
_CELLS_ACROSS = 12
CELL_COUNT = _CELLS_ACROSS**2


def cells(rows: int, columns: int) -> np.ndarray:
    """The cell that holds the centre of each token in a map of the image, [rows, columns]."""
    row, column = ((2 * np.arange(n) + 1) * _CELLS_ACROSS // (2 * n) for n in (rows, columns))
    return row[:, None] * _CELLS_ACROSS + column


def cells_by_tile(rows: int, columns: int, side: int) -> np.ndarray:
    """The cells of a grid of tiles of `side` x `side` tokens, tile by tile, and of its overview.

    A single tile is its own overview.
    """
    grid = cells(rows * side, columns * side).reshape(rows, side, columns, side).swapaxes(1, 2)
    return np.append(grid, cells(side, side)) if rows * columns > 1 else grid.ravel()


def encode_tiles(
    encode: Callable[[jax.Array], jax.Array], tiles: jax.Array, scale: jax.Array, shift: jax.Array
) -> jax.Array:
    """Encodes each image's tiles one after another, so that memory does not grow with their number.

    Args:
      encode: Maps one tile of each image [B, 3, side, side] to its tokens [B, tokens, 1, D].
      tiles: [B, tiles, 3, side, side], as bytes.
      scale: [B, 3], what each colour is multiplied by.
      shift: [B, 3], what is then added to it.

    Returns:
      The decoder's `image_embeddings`, [B, tiles * tokens, 1, D].
    """
    tokens = jax.lax.map(
        lambda tile: encode(tile * scale[..., None, None] + shift[..., None, None]),
        tiles.swapaxes(0, 1),
    )
    return tokens.swapaxes(0, 1).reshape(len(tiles), -1, *tokens.shape[3:])


class Tiled(Family):
    """A family with tiles. `max_pixels` bounds the area of their grid, without the overview."""

    defaults: ClassVar = {"system_prompt": "", "max_pixels": None}
    fixed_size = False
    cell_count = CELL_COUNT

    @abc.abstractmethod
    def tiling(self, processor: Any, most_tiles: int) -> dict[str, Any]:
        """The settings that make `processor` use at most this many tiles, or its smallest grid."""

    @property
    def tile_side(self) -> int:
        """A tile's side in pixels."""
        return side_of(self.config.vision_config.image_size)

    @functools.cached_property
    def _tiling(self) -> dict[str, Any]:
        limit = self.options["max_pixels"]
        if limit is not None and limit < 1:
            raise RoleBreakError(f"max_pixels is {limit}, but it must be positive.")
        most_tiles = max((limit or 1 << 40) // self.tile_side**2, 1)
        return self.tiling(self.stated_image_processor(), most_tiles)

    @functools.cached_property
    def image_processor(self) -> Any:
        return self.stated_image_processor(**self._tiling)

    def preprocessing(self) -> dict[str, Any]:
        return super().preprocessing() | self._tiling

    def cut(self, image: Image.Image, **options: Any) -> tuple[dict[str, np.ndarray], Any]:
        """Returns the arguments of `encode_tiles` for one image, and all the processor's output."""
        # The tiles stay bytes until they are on the device. As floats, those of one image would
        # take up to 50 MB, and many images wait in memory.
        processor = self.image_processor
        output = processor(
            image, do_rescale=False, do_normalize=False, return_tensors="np", **options
        )
        pixels = self._checked(output["pixel_values"])
        mean, std = (
            (processor.image_mean, processor.image_std) if processor.do_normalize else (0, 1)
        )
        factor = processor.rescale_factor if processor.do_rescale else 1
        inputs: dict[str, np.ndarray] = {
            "tiles": pixels.reshape(-1, *pixels.shape[-3:]).astype(np.uint8),
            "scale": np.full(3, np.divide(factor, std), np.float32),
            "shift": np.full(3, -np.divide(mean, std), np.float32),
        }
        return inputs, output
