"""Run by `test_devices.py` in a process with four CPU devices: FOLDER SLICES ... OUTPUT."""

import sys

import jax
import numpy as np
from PIL import Image

import rolebreak_jax as rb
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import Decoding
from rolebreak_jax.engine.sampling import GREEDY
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.engine.tracing import make_turn


def finish(decoding):
    while not decoding.idle:
        decoding.step()


def run(folder, slices):
    """Five images' forced and generated allocations, and one device's share of two arrays."""
    model = rb.load_model(folder, model_parallelism=slices)
    family, rng = model.family, np.random.default_rng(0)
    pixels = [rng.integers(0, 256, (64, 64 + 16 * n, 3), np.uint8) for n in range(5)]
    images = [
        f"{n} dogs." if family.reads_text else Image.fromarray(p) for n, p in enumerate(pixels)
    ]
    asked = [make_turn(model, image, "Describe.") for image in images]
    answers = [
        [turns.with_response(family, turn, text) for text in ("Yes", "No")] for turn in asked
    ]
    packs = [pack(family, pair)[0] for pair in answers]
    # Copying weights or caches between devices at each call would be ruinous at full size.
    with jax.transfer_guard_device_to_device("disallow"):
        forced = dict(teacher_force(model, packs))
        decoding = Decoding(model, batch_size=1)
        generations = [decoding.submit(turn, 4, max_branches=1) for turn in asked]
        finish(decoding)
        generations += decoding.branch(generations[3], 2, [GREEDY], [generations[3].ids[2]])
        finish(decoding)
    traces = [forced[turn] for pair in answers for turn in pair]
    traces += [generation.trace() for generation in generations]
    weight = model.network.decoder.layers[-1].mlp.down_proj.weight.get_value()
    keys = decoding.batch.cache.layers[-1].keys
    return {
        "ids": np.concatenate([trace.token_ids for trace in traces]),
        "allocations": np.concatenate([trace.allocations for trace in traces]),
        "logprobs": np.concatenate([trace.logprobs for trace in traces]),
        "shares": np.array([a.size // a.addressable_shards[0].data.size for a in (weight, keys)]),
    }


if __name__ == "__main__":
    *cases, output = sys.argv[1:]
    for number, (folder, slices) in enumerate(zip(cases[::2], cases[1::2], strict=True)):
        np.savez(f"{output}/{number}.npz", **run(folder, int(slices)))
