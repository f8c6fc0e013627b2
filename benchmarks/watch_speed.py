"""What `rb.watch` adds to the time of transformers' `generate`, and how near it is to `detect`."""

import time
from collections.abc import Sequence

import transformers
from absl import app, flags
from PIL import Image

import rolebreak_jax as rb
from benchmarks.common import report, spread
from rolebreak_jax import shipped
from rolebreak_jax.text.prompts import CAPTION_PROMPT

IMAGE = flags.DEFINE_string("image", None, "A photograph.", required=True)
TOKENS = flags.DEFINE_integer("max_new_tokens", 100, "The caption's length.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "Timed pairs of runs, after one to warm up.")


def main(_: Sequence[str]) -> None:
    alias, image = shipped.ALIASES["smolvlm"], Image.open(IMAGE.value).convert("RGB")
    processor = transformers.AutoProcessor.from_pretrained(alias.hub_id, revision=alias.commit)
    network = transformers.AutoModelForImageTextToText.from_pretrained(
        alias.hub_id, revision=alias.commit, dtype="float32"
    )
    parts = [{"type": "image"}, {"type": "text", "text": CAPTION_PROMPT}]
    text = processor.apply_chat_template(
        [{"role": "user", "content": parts}], add_generation_prompt=True
    )
    inputs = processor(text=text, images=[image], size={"longest_edge": 512}, return_tensors="pt")

    def seconds() -> float:
        start = time.perf_counter()
        network.generate(**inputs, max_new_tokens=TOKENS.value)
        return time.perf_counter() - start

    plain, watched, entering = [], [], []
    for _round in range(1 + ROUNDS.value):
        plain.append(seconds())
        start = time.perf_counter()
        with rb.watch(network, processor) as watching:
            entering.append(time.perf_counter() - start)
            watched.append(seconds())
    (ours,) = watching.detections
    expected = rb.detect(rb.load_model("smolvlm"), image=image, max_new_tokens=TOKENS.value)
    pairs = zip(ours.spans, expected.spans, strict=True)
    report(
        generate=spread(plain[1:]),
        ratio=spread([w / p for w, p in zip(watched[1:], plain[1:], strict=True)]),
        entering=spread(entering[1:]),
        first_entering=entering[0],
        same_text=ours.text == expected.text,
        largest_difference=max(abs(a.probability - b.probability) for a, b in pairs),
    )


if __name__ == "__main__":
    app.run(main)
