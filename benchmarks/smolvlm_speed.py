"""The time and memory in which SmolVLM-256M captions a photograph, here and in transformers.

The model has its real size and random weights. Each run is a fresh process. transformers runs
twice: as it usually does, and with the attention maps that allocations would be computed from.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

import rolebreak_jax as rb
from benchmarks.common import clock, in_a_new_process, peak_bytes, report, write_random_checkpoint
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import read_family

METADATA = flags.DEFINE_string("metadata", "HuggingFaceTB/SmolVLM-256M-Instruct", "Has the config.")
IMAGE = flags.DEFINE_string("image", None, "A photograph.", required=True)
TOKENS = flags.DEFINE_integer("tokens", 64, "The caption's length.")
MAX_PIXELS = flags.DEFINE_integer("max_pixels", None, "Bounds the tiles. 262144 leaves one.")
_PROMPT = "Describe this image."

Run = tuple[list[int], dict[str, Any]]  # The caption's ids, and the figures.


def ours(folder: Path, image: str, tokens: int, max_pixels: int | None) -> Run:
    model = rb.load_model(folder, max_pixels=max_pixels)
    with clock() as running:
        trace = rb.generate(model, image, _PROMPT, tokens)
    figures = {
        "prompt_tokens": int(np.sum(trace.sources != SELF)),
        "seconds": running.seconds - running.compiling,
        "compile_seconds": running.compiling,
        "peak_gb": peak_bytes() / 1e9,
    }
    return trace.token_ids[trace.sources == SELF].tolist(), figures


def theirs(folder: Path, image: str, tokens: int, max_pixels: int | None, maps: bool) -> Run:
    import torch
    import transformers

    processor = transformers.AutoProcessor.from_pretrained(folder)
    family = read_family(ModelFiles(folder), {"max_pixels": max_pixels})
    processor.image_processor = family.image_processor
    # Only the decoder's maps are needed, so the tower keeps the faster attention.
    attention = {"text_config": "eager" if maps else "sdpa", "vision_config": "sdpa"}
    network = transformers.AutoModelForImageTextToText.from_pretrained(
        folder, dtype=torch.float32, attn_implementation=attention
    )
    content = [{"type": "image"}, {"type": "text", "text": _PROMPT}]
    text = processor.apply_chat_template(
        [{"role": "user", "content": content}], add_generation_prompt=True
    )
    with clock() as running:
        inputs = processor(images=[open_image(image)], text=text, return_tensors="pt")
        outputs = network.generate(
            **inputs, max_new_tokens=tokens, output_attentions=maps, return_dict_in_generate=True
        )
    start = inputs["input_ids"].shape[1]
    figures = {"prompt_tokens": start, "seconds": running.seconds, "peak_gb": peak_bytes() / 1e9}
    return outputs.sequences[0, start:].tolist(), figures


def main(_: Sequence[str]) -> None:
    depth = read_family(ModelFiles(METADATA.value), {}).decoder_config.depth
    with tempfile.TemporaryDirectory() as scratch:
        # The real weights are one file, with no index to follow, so the depth is given.
        folder = write_random_checkpoint(METADATA.value, Path(scratch), depth)
        job = folder, IMAGE.value, TOKENS.value, MAX_PIXELS.value
        caption, figures = in_a_new_process(ours, *job)
        report(run="ours, with allocations", tokens=len(caption), **figures)
        for maps in (False, True):
            ids, figures = in_a_new_process(theirs, *job, maps)
            name = "transformers, with attention maps" if maps else "transformers, caption only"
            report(run=name, tokens=len(ids), same_caption=ids == caption, **figures)


if __name__ == "__main__":
    app.run(main)
