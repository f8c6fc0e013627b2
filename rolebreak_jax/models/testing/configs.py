"""A small config of every family. The tests compare the same ones with transformers."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import transformers

from rolebreak_jax.models.loading.tokenizer import load_tokenizer

DECODER = {
    "hidden_size": 48,
    "intermediate_size": 80,
    "num_hidden_layers": 3,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 16,
    "max_position_embeddings": 1024,
}
TOWER = {
    "hidden_size": 32,
    "intermediate_size": 40,
    "num_hidden_layers": 3,
    "image_size": 56,
    "patch_size": 14,
}
QFORMER = {"hidden_size": 24, "intermediate_size": 40, "num_hidden_layers": 4}
# The builtin model's config.json, but for the names of its two frozen parts.
BUILTIN = {
    "model_type": "builtin",
    "objects": ["cat", "dog", "bus"],
    "lora_scale": 0.7,
    "image_size": 56,
    "cells_across": 2,
    "lora_rank": 3,
}
TILE = 84
GEMMA_WINDOW = 24  # Shorter than any prompt, so that it ends inside or after the image.
TILE_TOWER = {
    "hidden_size": 32,
    "intermediate_size": 40,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "image_size": TILE,
    "patch_size": 14,
}
_SQUARE = {"height": TILE, "width": TILE}
_MODEL_TYPES = {"minigpt4": "blip-2", "llava_next_mistral": "llava_next"}


def config_and_processor(
    folder: Path, family: str, text: dict[str, Any] | None = None, **changes: Any
) -> tuple[Any, Any]:
    """Returns transformers' config and, unless the family reads text, its image processor.

    Args:
      folder: Where the family's tokenizer has been written.
      family: A `model_type`, or "minigpt4" or "llava_next_mistral".
      text: Fields to change in the decoder's config.
      **changes: Fields to change in the whole config.
    """
    if family == "gpt2":
        sizes = {"n_embd": 48, "n_head": 4, "n_layer": 3, "n_positions": 256, "vocab_size": 400}
        return transformers.GPT2Config(**sizes | changes, bos_token_id=0, eos_token_id=0), None
    if family == "dinov2":
        sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
        config = transformers.Dinov2Config(**sizes, image_size=98, patch_size=14)
        return config, transformers.BitImageProcessorPil()
    fields, processor = _fields_and_processor(family, load_tokenizer(folder), text or {})
    copied = json.loads(json.dumps(fields | changes))  # transformers changes what it is given.
    return transformers.AutoConfig.for_model(_MODEL_TYPES.get(family, family), **copied), processor


def _qwen_config(
    family: str, text: dict[str, Any], token_id: Callable[[str], int]
) -> dict[str, Any]:
    vision: dict[str, Any] = {
        "depth": 4,
        "hidden_size": 32,
        "intermediate_size": 40,
        "num_heads": 2,
        "out_hidden_size": 48,
        "num_position_embeddings": 25,
    }
    rope = {"rope_type": "default", "rope_theta": 500.0, "mrope_interleaved": True}
    if family == "qwen3_vl":
        vision["deepstack_visual_indexes"] = [0, 2]
        text["rope_parameters"] = rope | {"mrope_section": [4, 2, 2]}
    else:
        text |= {
            "num_hidden_layers": 6,
            "layer_types": ["linear_attention", "linear_attention", "full_attention"] * 2,
            "linear_num_key_heads": 2,
            "linear_num_value_heads": 4,
            "linear_key_head_dim": 8,
            "linear_value_head_dim": 12,
            "rope_parameters": rope | {"mrope_section": [2, 1, 1], "partial_rotary_factor": 0.5},
        }
    return {
        "text_config": text,
        "vision_config": vision,
        "image_token_id": token_id("<|image_pad|>"),
        "vision_start_token_id": token_id("<|vision_start|>"),
        "vision_end_token_id": token_id("<|vision_end|>"),
    }


def _fields_and_processor(
    family: str, tokenizer: Any, text_changes: dict[str, Any]
) -> tuple[dict[str, Any], Any]:
    token_id = tokenizer.convert_tokens_to_ids
    text: dict[str, Any] = DECODER | {
        "vocab_size": len(tokenizer) + 3,
        "eos_token_id": tokenizer.eos_token_id,
    }
    text |= {"bos_token_id": tokenizer.bos_token_id} | text_changes
    llama: dict[str, Any] = {"text_config": text | {"model_type": "llama"}}
    if family in ("llama", "qwen2", "qwen3"):
        return text, None
    if family == "qwen3_5_text":
        return _qwen_config(family, text, token_id)["text_config"], None
    if family not in ("llava", "qwen3_vl", "qwen3_5", "instructblip", "minigpt4"):
        return _fields_beyond_the_paper(family, text, token_id)
    if family == "llava":
        vision = TOWER | {"model_type": "clip_vision_model", "num_attention_heads": 4}
        config = llama | {"vision_config": vision, "image_token_index": token_id("<image>")}
        return config, transformers.CLIPImageProcessorPil(size={"shortest_edge": 56}, crop_size=56)
    if family in ("qwen3_vl", "qwen3_5"):
        areas = {"shortest_edge": 64 * 64, "longest_edge": 320 * 320}
        processor = transformers.Qwen2VLImageProcessorPil(size=areas, patch_size=16)
        return _qwen_config(family, text, token_id), processor
    config = llama | {"vision_config": TOWER, "qformer_config": QFORMER, "num_query_tokens": 6}
    config["image_token_index"] = 0 if family == "minigpt4" else token_id("<image>")
    config |= {"rolebreak_family": "minigpt4"} if family == "minigpt4" else {}
    return config, transformers.BlipImageProcessorPil(size={"height": 56, "width": 56})


def _fields_beyond_the_paper(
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
            "vision_config": TILE_TOWER | {"model_type": "clip_vision_model"},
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
            "vision_config": TILE_TOWER | {"attention_bias": True},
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
            "vision_config": TILE_TOWER | {"vision_use_head": False},
            "mm_tokens_per_image": 9,
            "image_token_index": token_id("<image_soft_token>"),
        }
        return config, transformers.Gemma3ImageProcessorPil(size=_SQUARE)
    # As in SmolVLM2-2.2B, the `smolvlm` tile has a few pixels more than its patches cover.
    side, scale = (TILE, 2) if family == "idefics3" else (TILE + 6, 3)
    config = {
        "text_config": text | {"model_type": "llama"},
        "vision_config": TILE_TOWER | {"image_size": side},
        "scale_factor": scale,
        "image_token_id": token_id("<image>"),
        "pad_token_id": 0,
    }
    kind = "Idefics3" if family == "idefics3" else "SmolVLM"
    return config, getattr(transformers, f"{kind}ImageProcessorPil")(
        size={"longest_edge": 3 * side}, max_image_size={"longest_edge": side}
    )
