"""LLaVA-1.5: a CLIP tower and a two-layer projector in front of a Llama."""

from typing import Any, ClassVar

import jax
from flax import nnx
from PIL import Image

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families import prompt
from rolebreak_jax.models.families.family import Evidence, Family
from rolebreak_jax.models.loading.weights import Naming, decoder_rules, prefix_aliases
from rolebreak_jax.models.nn.layers import MLP, activation_of, require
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

    def template(self) -> prompt.Template:
        system = bool(self.options["system_prompt"])
        template = prompt.chat_template(self.folder, self.original_tokenizer, system)
        if template is None:
            # Copies made before the hub added a template.
            turn = f"USER: <image>\n{prompt.QUESTION} ASSISTANT:"
            template = prompt.Template((f"{prompt.SYSTEM_TEXT} {turn}" if system else turn,))
        return prompt.with_bos(template, self.original_tokenizer)

    def prepare(self, image: Image.Image) -> Evidence:
        if self.options["preprocessing"] == "pad":
            side = max(image.size)
            mean = tuple(int(255 * value) for value in self.image_processor.image_mean)
            square = Image.new("RGB", (side, side), mean)
            square.paste(image, ((side - image.width) // 2, (side - image.height) // 2))
            image = square
        return super().prepare(image)
