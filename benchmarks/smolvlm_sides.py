"""The programs that `smolvlm_speed` compares. Each captions photographs with SmolVLM at one tile.

A peer may run in an environment without this package, so nothing is imported before it is needed.
Given one photograph, the script captions it and ends. Otherwise it answers each line of standard
input, a JSON list of files and a batch size, with the seconds taken and each caption's ids.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from typing import Any

_PROMPT = "Describe this image."

Captioner = Callable[[list[str], int], list[list[int]]]


def ours(model_name: str, dtype: str, tokens: int) -> Captioner:
    """It also scores every object that a caption names, which the peers do not."""
    import rolebreak_jax as rb
    from rolebreak_jax.data.formats.images import open_image
    from rolebreak_jax.data.inputs import InputRow
    from rolebreak_jax.detection.batch import detect_all
    from rolebreak_jax.detection.probes import default_probe
    from rolebreak_jax.detection.requests import Options
    from rolebreak_jax.detection.scorer import Scorer

    model = rb.load_model(model_name, dtype)
    scorer = Scorer.for_model(model, default_probe(model, _PROMPT))

    def row(file: str) -> InputRow:
        names: dict[str, Any] = dict.fromkeys(("id", "image_id", "origin"), file)
        return InputRow(prompt=_PROMPT, response=None, evidence=lambda: open_image(file), **names)

    def caption(files: list[str], batch: int) -> list[list[int]]:
        results: list[Any]
        if batch == 1:
            results = [rb.detect(model, image=file, max_new_tokens=tokens) for file in files]
        else:
            rows, options = map(row, files), Options(max_new_tokens=tokens)
            results = [result for _, result in detect_all(model, lambda _: scorer, rows, options)]
        return [r.trace.token_ids[-len(r.trace.logprobs) :].tolist() for r in results]

    return caption


def peer(side: str, folder: str, dtype: str, tokens: int) -> Captioner:
    import transformers
    from PIL import Image

    # The PIL image processor needs no torchvision, and makes the same tile as ours.
    kind = getattr(transformers, "Idefics3ImageProcessorPil", None)
    pictures = (kind or transformers.Idefics3ImageProcessor).from_pretrained(
        folder, size={"longest_edge": 512}
    )
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    if side == "openvino":
        from optimum.intel import OVModelForVisualCausalLM

        hint = {"INFERENCE_PRECISION_HINT": {"bfloat16": "bf16", "float32": "f32"}[dtype]}
        network = OVModelForVisualCausalLM.from_pretrained(folder, ov_config=hint)
    else:
        network = transformers.AutoModelForImageTextToText.from_pretrained(
            folder, dtype=dtype, attn_implementation="sdpa"
        )
    image = f"<fake_token_around_image><global-img>{'<image>' * 64}<fake_token_around_image>"
    text = f"<|im_start|>User:{image}{_PROMPT}<end_of_utterance>\nAssistant:"

    def caption(files: list[str], batch: int) -> list[list[int]]:
        captions = []
        for start in range(0, len(files), batch):
            images = [[Image.open(file).convert("RGB")] for file in files[start : start + batch]]
            inputs = tokenizer([text] * len(images), return_tensors="pt", add_special_tokens=False)
            pixels = pictures(images, return_tensors="pt")
            ids = network.generate(**inputs, **pixels, max_new_tokens=tokens, do_sample=False)
            captions += ids[:, inputs["input_ids"].shape[1] :].tolist()
        return captions

    return caption


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("side", choices=("ours", "transformers", "openvino"))
    parser.add_argument("model")
    parser.add_argument("dtype")
    parser.add_argument("tokens", type=int)
    parser.add_argument("image", nargs="?")
    given = parser.parse_args()
    settings = given.model, given.dtype, given.tokens
    caption = ours(*settings) if given.side == "ours" else peer(given.side, *settings)
    if given.image:
        print(caption([given.image], 1))
        return
    for line in sys.stdin:
        start = time.perf_counter()
        ids = caption(*json.loads(line))
        print(json.dumps([time.perf_counter() - start, ids]), flush=True)


if __name__ == "__main__":
    main()
