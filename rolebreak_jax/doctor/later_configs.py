"""The small configs and image processors of the families that came after the paper."""

from collections.abc import Callable
from typing import Any

import transformers

FAMILIES = (
    *("qwen2_5_vl", "llava_next", "llava_next_mistral"),
    *("internvl", "gemma3", "idefics3", "smolvlm"),
)
TILE = 84
GEMMA_WINDOW = 24  # Shorter than any prompt, so that it ends inside or after the image.
TOWER = {
    "hidden_size": 32,
    "intermediate_size": 40,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "image_size": TILE,
    "patch_size": 14,
}
_SQUARE = {"height": TILE, "width": TILE}


def config_and_processor(
    family: str, text: dict[str, Any], token_id: Callable[[str], int]
) -> tuple[dict[str, Any], Any]:
    """The fields of config.json around the decoder's `text`, and the image processor."""
    if family == "qwen2_5_vl":
        rope = {"rope_type": "default", "rope_theta": 500.0, "mrope_section": [1, 3, 2]}
        vision = {"depth": 3, "hidden_size": 32, "intermediate_size": 40, "num_heads": 2}
        config: dict[str, Any] = {
            "text_config": text | {"rope_parameters": rope, "head_dim": 12},
            "vision_config": vision | {"out_hidden_size": 48, "fullatt_block_indexes": [1]},
            "image_token_id": token_id("<|image_pad|>"),
        }
        areas = {"shortest_edge": 56 * 56, "longest_edge": 320 * 320}
        return config, transformers.Qwen2VLImageProcessorPil(size=areas)
    if family.startswith("llava_next"):
        grids = [[TILE * r, TILE * c] for r, c in ((1, 2), (2, 1), (2, 2), (3, 1), (1, 3))]
        mistral = {"model_type": "mistral", "sliding_window": None}
        config = {
            "text_config": (mistral if "mistral" in family else {"model_type": "llama"}) | text,
            "vision_config": TOWER | {"model_type": "clip_vision_model"},
            "image_token_index": token_id("<image>"),
            "image_grid_pinpoints": grids,
        }
        return config, transformers.LlavaNextImageProcessorPil(
            size={"shortest_edge": TILE}, crop_size=_SQUARE, image_grid_pinpoints=grids
        )
    if family == "internvl":
        rope = {"rope_type": "dynamic", "rope_theta": 500.0, "factor": 2.0}
        config = {
            "text_config": text | {"model_type": "qwen2", "rope_parameters": rope},
            "vision_config": TOWER | {"attention_bias": True},
            "image_token_id": token_id("<IMG_CONTEXT>"),
            "tie_word_embeddings": False,
        }
        return config, transformers.GotOcr2ImageProcessorPil(size=_SQUARE, max_patches=6)
    if family == "gemma3":
        gemma = {
            "layer_types": [
                f"{kind}_attention" for kind in ("sliding", "sliding", "full", "sliding")
            ],
            "sliding_window": GEMMA_WINDOW,
            "query_pre_attn_scalar": 24,
            "rope_parameters": {
                "sliding_attention": {"rope_type": "default", "rope_theta": 100.0},
                "full_attention": {"rope_type": "linear", "rope_theta": 900.0, "factor": 8.0},
            },
        }
        config = {
            "text_config": gemma | text | {"num_hidden_layers": 4},
            "vision_config": TOWER | {"vision_use_head": False},
            "mm_tokens_per_image": 9,
            "image_token_index": token_id("<image_soft_token>"),
        }
        return config, transformers.Gemma3ImageProcessorPil(size=_SQUARE)
    # As in SmolVLM2-2.2B, the `smolvlm` tile has a few pixels more than its patches cover.
    side, scale = (TILE, 2) if family == "idefics3" else (TILE + 6, 3)
    config = {
        "text_config": text | {"model_type": "llama"},
        "vision_config": TOWER | {"image_size": side},
        "scale_factor": scale,
        "image_token_id": token_id("<image>"),
        "pad_token_id": 0,
    }
    kind = "Idefics3" if family == "idefics3" else "SmolVLM"
    return config, getattr(transformers, f"{kind}ImageProcessorPil")(
        size={"longest_edge": 3 * side}, max_image_size={"longest_edge": side}
    )
