"""Run by `test_devices.py` in a process with four CPU devices: FOLDER SLICES ... OUTPUT."""

import sys

import jax
import numpy as np
from PIL import Image

import rolebreak_jax as rb
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import Decoding
from rolebreak_jax.engine.forcing import force
from rolebreak_jax.engine.packing import pack
from rolebreak_jax.engine.sampling import GREEDY
from rolebreak_jax.engine.tracing import make_request


def run(folder, slices):
    """Five images' forced and generated allocations, and one device's share of two arrays."""
    model = rb.load_model(folder, model_parallelism=slices)
    family, rng = model.family, np.random.default_rng(0)
    pixels = [rng.integers(0, 256, (64, 64 + 16 * n, 3), np.uint8) for n in range(5)]
    images = [
        f"{n} dogs." if family.reads_text else Image.fromarray(p) for n, p in enumerate(pixels)
    ]
    requests = [make_request(model, image, "Describe.") for image in images]
    answers = [[turns.answer(family, turn, text) for text in ("Yes", "No")] for _, turn in requests]
    packs = [pack(family, r[0], pair)[0] for r, pair in zip(requests, answers, strict=True)]
    # Copying weights or caches between devices at each call would be ruinous at full size.
    with jax.transfer_guard_device_to_device("disallow"):
        forced = dict(force(model, packs))
        decoding = Decoding(model, requests, 4, batch_size=1, branches=1)
        drafts = sorted(decoding, key=lambda draft: draft.index)
        drafts += decoding.branch(drafts[3], 2, [GREEDY], [drafts[3].ids[2]])
        list(decoding)
    traces = [forced[turn] for pair in answers for turn in pair] + [*map(decoding.trace, drafts)]
    weight = model.network.decoder.layers[-1].mlp.down_proj.weight.get_value()
    keys = decoding.rows.cache.layers[-1].keys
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
