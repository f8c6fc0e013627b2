"""LLaVA-1.5: a CLIP tower and a two-layer projector in front of a Llama.

LLaVA-NeXT (1.6) runs the same encoder on tiles, in front of a Vicuna or a Mistral.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from PIL import Image

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models import prompts
from rolebreak_jax.models.conversation import PreparedImage
from rolebreak_jax.models.families import tiles
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.loading.weights import Naming, decoder_rules, prefix_aliases
from rolebreak_jax.models.nn.layers import MLP, activation_of, parameter, require
from rolebreak_jax.models.nn.sequence import NONE
from rolebreak_jax.models.towers.vision import ClipTower, clip_rules

# The hub's template has no system text, but the model was trained and evaluated with Vicuna's.
VICUNA_SYSTEM_PROMPT = (
    "A chat between a curious user and an artificial intelligence assistant. "
    "The assistant gives helpful, detailed, and polite answers to the user's questions."
)
# What LLaVA's checkpoints call their parts. InternVL and Gemma 3 use the same names.
DECODER = "language_model.model", "language_model.lm_head"
TOWER = "vision_tower.vision_model"
ALIASES = (*prefix_aliases(*DECODER), (r"^vision_tower\.(?!vision_model\.)", f"{TOWER}."))


class LlavaEncoder(nnx.Module):
    def __init__(self, config: Any):
        vision, width = config.vision_config, config.text_config.hidden_size
        total = vision.num_hidden_layers
        layer = require(config, "vision_feature_layer", *range(-total, 0), *range(1, total + 1))
        self.depth = layer % (total + 1)
        self.tower = ClipTower(vision, self.depth)
        strategy = require(config, "vision_feature_select_strategy", "default", "full")
        self.first_token = int(strategy == "default")  # By default the class token is dropped.
        activation = activation_of(config, "projector_hidden_act")
        self.projector = MLP(
            vision.hidden_size, width, width, activation, config.multimodal_projector_bias
        )

    def __call__(self, pixels: jax.Array) -> jax.Array:
        """[B, 3, height, width] -> [B, patches, 1, D]."""
        return self.projector(self.tower(pixels)[:, self.first_token :])[:, :, None]

    def naming(self, stored_layers: int) -> Naming:
        return Naming(
            rules=(
                *decoder_rules(*DECODER),
                (r"^encoder\.projector\.fc", "multi_modal_projector.linear_"),
                *clip_rules(TOWER),
                (r"^encoder\.", ""),
            ),
            aliases=ALIASES,
            ignored=(
                rf"^{TOWER}\.post_layernorm\.",
                *(rf"^{TOWER}\.encoder\.layers\.{i}\." for i in range(self.depth, stored_layers)),
            ),
        )


class Llava(Family):
    name = "llava"
    image_processor_type = "CLIPImageProcessor"
    defaults: ClassVar = {"system_prompt": VICUNA_SYSTEM_PROMPT, "preprocessing": "crop"}

    def build_encoder(self) -> LlavaEncoder:
        if self.options["preprocessing"] not in ("crop", "pad"):
            raise RoleBreakError(
                f"preprocessing is 'crop' or 'pad', not {self.options['preprocessing']!r}."
            )
        encoder, vision = LlavaEncoder(self.config), self.config.vision_config
        self.cell_count = (vision.image_size // vision.patch_size) ** 2 + 1 - encoder.first_token
        return encoder

    def naming(self) -> Naming:
        encoder = self.network.encoder
        assert isinstance(encoder, LlavaEncoder)
        return encoder.naming(self.config.vision_config.num_hidden_layers)

    def template(self) -> prompts.Template:
        system = bool(self.options["system_prompt"])
        template = prompts.chat_template(self.folder, self.original_tokenizer, system)
        if template is None:
            # Copies made before the hub added a template.
            turn = f"USER: <image>\n{prompts.QUESTION} ASSISTANT:"
            template = prompts.Template((f"{prompts.SYSTEM_TEXT} {turn}" if system else turn,))
        return prompts.with_bos(template, self.original_tokenizer)

    def prepare(self, image: Image.Image) -> PreparedImage:
        if self.options["preprocessing"] == "pad":
            side = max(image.size)
            self.check_area(image, side**2)
            mean = tuple(int(255 * value) for value in self.image_processor.image_mean)
            square = Image.new("RGB", (side, side), mean)
            square.paste(image, ((side - image.width) // 2, (side - image.height) // 2))
            image = square
        return super().prepare(image)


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

    def prepare(self, image: Image.Image) -> PreparedImage:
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
        return PreparedImage(
            inputs=self.cut(image)[0],
            cells=np.append(tiles.cells(side, side), cells),
            embedding_ids=np.append(overview, np.pad(grid, row_ends)),
        )


def _inside_padding(size: tuple[int, ...], canvas: tuple[int, ...]) -> tuple[slice, ...]:
    """The rows and columns of a canvas that an image covers, once it is fitted and centred."""
    tight = 1 if size[1] * canvas[0] > size[0] * canvas[1] else 0
    margins = [
        (c - s * canvas[tight] // size[tight]) // 2 for s, c in zip(size, canvas, strict=True)
    ]
    return tuple(slice(margin, c - margin) for margin, c in zip(margins, canvas, strict=True))
