"""The paper's six models on its four benchmarks: `--config=MODEL_BENCHMARK`.

Models from outside the paper have the same configs, but are not part of its grid.
The benchmark `coco500` is the smaller sample of captions on which the paper tests its findings.
Files are looked for under `data/`, and MiniGPT-4 under `models/`. Flags override either.
"""

from collections.abc import Iterable, Sequence
from typing import Any

from ml_collections import ConfigDict

from rolebreak_jax.configs import default
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.traces import WIDE_CHANNELS

MODELS = {
    "llava_7b": "llava-hf/llava-1.5-7b-hf",
    "llava_13b": "llava-hf/llava-1.5-13b-hf",
    "instructblip": "Salesforce/instructblip-vicuna-7b",
    "minigpt4": "models/minigpt4-7b",
    "qwen3_vl": "Qwen/Qwen3-VL-8B-Instruct",
    "qwen3_5": "Qwen/Qwen3.5-9B",
}
OTHER_MODELS = {
    "qwen2_5_vl": "Qwen/Qwen2.5-VL-7B-Instruct",
    "llava_next_vicuna": "llava-hf/llava-v1.6-vicuna-7b-hf",
    "llava_next_mistral": "llava-hf/llava-v1.6-mistral-7b-hf",
    "internvl3": "OpenGVLab/InternVL3-8B-hf",
    "gemma3": "google/gemma-3-4b-it",
    "smolvlm": "HuggingFaceTB/SmolVLM-256M-Instruct",
}
_COCO_IMAGES = "data/coco/val2014"
BENCHMARKS: dict[str, dict[str, Any]] = {
    "pope": {
        "annotations": tuple(
            f"data/pope/coco_pope_{subset}.json" for subset in ("random", "popular", "adversarial")
        ),
        "images": _COCO_IMAGES,
    },
    "amber": {
        "annotations": ("data/amber/query/query_all.json", "data/amber/annotations.json"),
        "images": "data/amber/image",
    },
    "mhaldetect": {"annotations": ("data/mhaldetect/val_raw.json",), "images": _COCO_IMAGES},
    "coco": {
        "annotations": tuple(
            f"data/coco/annotations/{kind}_val2014.json" for kind in ("instances", "captions")
        ),
        "images": _COCO_IMAGES,
    },
}
# Section 3.1: the findings use 500 captions by these two models, and need no baseline.
FINDINGS_MODELS = ("llava_7b", "qwen3_vl")
SAMPLES: dict[str, dict[str, Any]] = {
    "coco500": BENCHMARKS["coco"]
    | {"benchmark": "coco", "num_images": 500, "channels": (), "methods": ("role_break",)}
    | {"only": ("finding1", "finding2", "finding3")}
}


def grid(models: Iterable[str] = MODELS, benchmarks: Sequence[str] = ()) -> list[str]:
    """The configs' names for these models, on these benchmarks or else on all the paper's."""
    return [
        f"{model}_{benchmark}"
        for model in models
        for benchmark in benchmarks or (*BENCHMARKS, *(SAMPLES if model in FINDINGS_MODELS else ()))
    ]


def get_config(name: str = "llava_7b_pope") -> ConfigDict:
    model, _, benchmark = name.rpartition("_")
    models, benchmarks = MODELS | OTHER_MODELS, BENCHMARKS | SAMPLES
    if model not in models or benchmark not in benchmarks:
        raise RoleBreakError(
            f"There is no config {name!r}. Give a Python file, or MODEL_BENCHMARK with a model "
            f"among {', '.join(models)} and a benchmark among {', '.join(benchmarks)}."
        )
    config = default.get_config()
    config.update(model=models[model], benchmark=benchmark)
    config.update(dtype="bfloat16", channels=WIDE_CHANNELS, original_recipes=True)
    config.update(benchmarks[benchmark])
    return config
