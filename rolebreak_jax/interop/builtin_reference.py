"""The photograph model put together from transformers' own DINOv2 and GPT-2, on torch.

It shares no arithmetic with the port, which is checked against it. Importing it needs torch.
"""

from typing import Any

import safetensors.torch
import torch
import transformers
from torch.nn import functional

from rolebreak_jax.models.families.family import Family


def assemble(family: Family, **loading: Any) -> Any:
    """A `GPT2LMHeadModel` that also takes `pixel_values`. `loading` goes to `from_pretrained`."""
    config = family.config
    tower = transformers.Dinov2Model.from_pretrained(config.tower.folder, **loading).eval()
    stored = safetensors.torch.load_file(family.folder / "model.safetensors")
    trained = {name: tensor.to(tower.dtype) for name, tensor in stored.items()}

    class WithImage(transformers.GPT2LMHeadModel):
        def forward(
            self,
            input_ids: Any,
            attention_mask: Any = None,
            position_ids: Any = None,
            pixel_values: Any = None,
            **inputs: Any,
        ) -> Any:
            embeddings = self.transformer.wte(input_ids)
            is_image = input_ids == family.image_token_id
            # The stop token has the same id, and a finished row of a batch feeds it back.
            if pixel_values is not None and is_image.any():
                embeddings[is_image] = torch.cat(
                    [
                        _image_tokens(features, trained, config.cells_across)
                        for features in tower(pixel_values).last_hidden_state
                    ]
                )
            inputs |= {"attention_mask": attention_mask, "position_ids": position_ids}
            return super().forward(**inputs | {"inputs_embeds": embeddings})

    network = transformers.GPT2LMHeadModel.from_pretrained(config.decoder.folder, **loading)
    network.__class__ = WithImage
    for number, block in enumerate(network.transformer.h):
        for module, names in (
            (block.attn.c_attn, [f"self_attn.{part}_proj" for part in "qkv"]),
            (block.attn.c_proj, ["self_attn.o_proj"]),
            (block.mlp.c_fc, ["mlp.up_proj"]),
            (block.mlp.c_proj, ["mlp.down_proj"]),
        ):
            stems = [f"model.layers.{number}.{name}.lora_" for name in names]
            change = torch.cat([trained[f"{s}B.weight"] @ trained[f"{s}A.weight"] for s in stems])
            module.weight.data += config.lora_scale * change.T
    return network


def _image_tokens(features: Any, trained: dict[str, Any], cells_across: int) -> Any:
    """The tower's output [1 + patches, D] -> the decoder's image tokens [1 + cells, width]."""

    def linear(name: str, x: Any) -> Any:
        return functional.linear(x, trained[f"{name}.weight"], trained.get(f"{name}.bias"))

    def standardised(x: Any) -> Any:
        return functional.layer_norm(x, x.shape[-1:])

    def by_cell(x: Any) -> Any:
        side = round(len(x) ** 0.5)
        return (
            functional.adaptive_max_pool2d(x.T.reshape(-1, side, side), cells_across).flatten(1).T
        )

    summary, patches = standardised(features[:1]), standardised(features[1:])
    cells = by_cell(linear("head.local", patches))
    odds = torch.cat([linear("head.whole", summary) + cells.amax(0), cells])
    pooled = standardised(torch.cat([features[:1], by_cell(features[1:])]))
    return linear("projector", torch.cat([odds.sigmoid(), pooled / pooled.shape[1] ** 0.5], 1))
