"""Captioning at LLaVA-1.5-7B's width: against transformers, and our own overheads."""

import dataclasses
import re
import statistics
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import torch
from absl import app, flags
from PIL import Image

import rolebreak_jax as rb
from benchmarks.common import clock, report, write_random_checkpoint
from benchmarks.peers import DTYPE, PEER_DTYPE
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.engine import programs
from rolebreak_jax.engine.channels import NARROW_CHANNELS
from rolebreak_jax.engine.decoding import Decoding, decode
from rolebreak_jax.engine.tracing import make_request
from rolebreak_jax.method import ProbeInfo
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.reference import Reference

METADATA = flags.DEFINE_string("metadata", "llava-hf/llava-1.5-7b-hf", "Has the config.")
IMAGES = flags.DEFINE_string("images", None, "A folder of photographs.", required=True)
BATCH = flags.DEFINE_integer("batch", 8, "Captions at once.")
TOKENS = flags.DEFINE_integer("tokens", 112, "Of each caption: about LLaVA-1.5's usual length.")
LAYERS = flags.DEFINE_integer("layers", 4, "Decoder layers.")
SCRATCH = flags.DEFINE_string("scratch", "runs/benchmarks", "Keeps the random checkpoints.")
PARTS = flags.DEFINE_list("parts", ["throughput", "allocations", "live"], "Which to measure.")
PROMPT = "Describe this image."


def throughput(model: Model, images: list[Image.Image]) -> None:
    """From images to captions. Ours measures all that `extract` does; theirs, nothing."""
    for count in (2, TOKENS.value):  # The first compiles and warms up.
        with clock() as ours:
            requests = [make_request(model, image, PROMPT) for image in images]
            decoding = Decoding(model, requests, TOKENS.value, NARROW_CHANNELS)
            decoding.advance()
            with clock() as our_steps:
                while len(decoding.drafts[0].steps) <= count:
                    decoding.advance()
                traces = [decoding.trace(index) for index in range(len(images))]
        jax.block_until_ready(decoding._state)
    reference, ids = Reference(model.family, PEER_DTYPE.value), requests[0][1].prompt.ids
    reference.network.set_attn_implementation("sdpa")
    for batch, count in ((images[:1], 2), (images, TOKENS.value)):
        times: list[float] = []
        hook = reference.network.register_forward_hook(
            lambda *_, t=times: t.append(time.perf_counter())
        )
        with clock() as theirs, torch.inference_mode():
            each = [reference.inputs(image, PROMPT, ids) for image in batch]
            inputs = {key: torch.cat([one[key] for one in each]) for key in each[0]}
            reference.network.generate(
                **inputs, min_new_tokens=count, max_new_tokens=count, do_sample=False
            )
        hook.remove()
    total = sum(len(trace.logprobs) for trace in traces)
    report(
        our_tokens_a_second=total / ours.seconds,
        their_tokens_a_second=len(images) * count / theirs.seconds,
        our_step_ms=1e3 * our_steps.seconds / count,
        their_step_ms=1e3 * (times[-1] - times[0]) / (count - 1),
    )


def allocations(model: Model, images: list[Image.Image]) -> None:
    """The step program with nothing, the shares, or all default channels measured, in turns."""
    state = Decoding(
        model, [make_request(model, image, PROMPT) for image in images], TOKENS.value
    )._state
    variants = {
        "none": (),
        "allocations": ("allocations",),
        "all": ("allocations", *NARROW_CHANNELS),
    }
    times: dict[str, list[float]] = {name: [] for name in variants}
    for _ in range(TOKENS.value // len(variants)):
        for name, channels in variants.items():
            start = time.perf_counter()
            _, readings = model.devices.run(
                programs.step,
                model.network,
                state,
                None,
                channels=channels,
                cell_count=0,
            )
            jax.device_get(readings)
            times[name].append(time.perf_counter() - start)
    base = times.pop("none")
    added = {
        f"{name}_adds_percent": 100 * statistics.median(np.divide(taken, base) - 1)
        for name, taken in times.items()
    }
    report(step_ms=1e3 * statistics.median(base), **added)


def live(model: Model, images: list[Image.Image]) -> None:
    """One caption streamed with a probe, against the same decoded without, in turns."""
    request = make_request(model, images[0], PROMPT)
    trace = next(decode(model, [request], TOKENS.value))[1]
    # Random weights name no objects, so words become objects until one token in 15 ends a mention.
    words, chosen = re.findall(r"(?<!\S)[A-Za-z]+(?!\S)", trace.text), list[str]()
    for word in dict.fromkeys(words[::3]):
        if sum(words.count(word) for word in chosen) < TOKENS.value / 15:
            chosen.append(word)
    info = ProbeInfo(
        model=model.identity,
        prompt=model.prompt_identity,
        unit="mention",
        scored_token="last",
        eps=1e-6,
        synonyms="\n".join({word.lower() for word in chosen}),
    )
    fitted = rb.fit_probe(trace.allocations, np.arange(len(trace.logprobs)) % 2)
    probe, times = dataclasses.replace(fitted, info=info), []
    for _ in range(4):
        decoding = Decoding(model, [request], TOKENS.value)
        jax.block_until_ready(decoding._state)
        with clock() as plain:
            decoding.finish()
            decoding.trace(0)
        stream = rb.stream(model, probe, images[0], PROMPT, max_new_tokens=TOKENS.value)
        jax.block_until_ready(stream._watch.decoding._state)
        with clock() as watched:
            spans = stream.result().spans
        times.append((plain.seconds, watched.seconds - watched.compiling))
    added = statistics.median(100 * (watched / plain - 1) for plain, watched in times)
    report(mentions=len(spans), decoding_seconds=min(times)[0], live_adds_percent=added)


def main(_: Sequence[str]) -> None:
    folder = Path(SCRATCH.value) / f"{Path(METADATA.value).name}-{LAYERS.value}"
    write_random_checkpoint(METADATA.value, folder, LAYERS.value)
    model = rb.load_model(folder, DTYPE.value, unroll=True)
    model.family.stop_ids = frozenset()  # Every caption runs to the same length.
    images = [open_image(path) for path in sorted(Path(IMAGES.value).iterdir())[: BATCH.value]]
    for part in PARTS.value:
        {"throughput": throughput, "allocations": allocations, "live": live}[part](model, images)


if __name__ == "__main__":
    app.run(main)
