"""POPE extraction against two peers on torch, at a real model's width, in bfloat16."""

import collections
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from absl import app, flags

import rolebreak_jax as rb
from benchmarks import peers
from benchmarks.common import clock, pope_on, report, write_random_checkpoint
from rolebreak_jax.data.example import Benchmark, Example
from rolebreak_jax.data.images import open_image
from rolebreak_jax.extraction import work
from rolebreak_jax.extraction.extract import Settings, extract
from rolebreak_jax.models.loading import Model
from rolebreak_jax.models.reference import Reference

METADATA = flags.DEFINE_string("metadata", "llava-hf/llava-1.5-7b-hf", "Has the config.")
ANNOTATIONS = flags.DEFINE_list("annotations", None, "POPE's three files.", required=True)
IMAGES = flags.DEFINE_string("images", None, "Has some of POPE's photographs.", required=True)
COUNT = flags.DEFINE_integer("count", 8, "How many photographs.")
DEPTHS = flags.DEFINE_list("depths", ["4", "2"], "Decoder layers. Two give the cost of one layer.")
SCRATCH = flags.DEFINE_string("scratch", "runs/benchmarks", "Keeps the random checkpoints.")


def product_peak() -> float:
    """GFLOPS of a bare bfloat16 product of an MLP's size: the best of several."""
    x, weight = jnp.ones((2048, 4096), jnp.bfloat16), jnp.ones((11008, 4096), jnp.bfloat16)
    product = jax.jit(
        lambda a, b: jnp.einsum("ti,oi->to", a, b, preferred_element_type=jnp.float32)
    )
    times = []
    for _ in range(6):
        start = time.perf_counter()
        product(x, weight).block_until_ready()
        times.append(time.perf_counter() - start)
    return 2 * 2048 * weight.size / min(times) / 1e9


def time_ours(model: Model, benchmark: Benchmark) -> tuple[float, float, dict[str, np.ndarray]]:
    """All of `extract`, from image files to shards: seconds, compile seconds, and the rows."""
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        with clock() as cold:
            extract(lambda: model, benchmark, first, Settings())
        with clock() as warm:
            extract(lambda: model, benchmark, second, Settings())
        features = rb.load_features(second)
    return warm.seconds, cold.compiling, dict(zip(features.ids, features.allocations, strict=True))


def measure(folder: Path, benchmark: Benchmark) -> dict[str, float]:
    """Seconds an image for each way, and the distinct tokens of an image."""
    model = rb.load_model(folder, "bfloat16")
    ours, compiling, rows = time_ours(model, benchmark)
    del model.network
    reference, family = Reference(model.family, "bfloat16"), model.family
    by_image: dict[str, list[Example]] = collections.defaultdict(list)
    for example in benchmark.examples:
        by_image[example.image_id].append(example)
    totals, differences = {"ours": ours, "plain": 0.0, "tuned": 0.0, "tokens": 0.0}, []
    for number, (name, examples) in enumerate(by_image.items()):
        path = Path(IMAGES.value) / name
        prepared = work.prepare_image(family, family.prepare(open_image(path)), examples)
        turns = list(prepared.turns)
        expected = np.stack([rows[f"{prepared.turns[t][0].id}/{t.text}"] for t in turns])
        totals["tokens"] += sum(sum(pack.sizes) for pack in prepared.packs)
        # Its passes for one image cost the same to within a token or two, so one is timed. The
        # first image warms both peers up.
        for _ in range(1 if number else 2):
            with clock() as plain:
                differences.append(peers.plain(reference, open_image(path), turns[0]) - expected[0])
            with clock() as tuned:
                if family.name == "llava":
                    differences.append(peers.tuned(reference, open_image(path), turns) - expected)
        totals["plain"] += plain.seconds * 2 * len(examples)
        totals["tuned"] += tuned.seconds
    figures = {key: value / len(by_image) for key, value in totals.items()}
    difference = max(float(np.abs(d).max()) for d in differences)
    assert difference < 0.05, f"The peers' allocations differ from ours by {difference}."
    if family.name != "llava":
        del figures["tuned"]
    report(model=folder.name, **figures, compile_seconds=compiling, largest_difference=difference)
    return figures


def ratios(seconds: dict[str, float]) -> dict[str, float]:
    return {f"times_{p}": seconds[p] / seconds["ours"] for p in ("plain", "tuned") if p in seconds}


def main(_: Sequence[str]) -> None:
    benchmark, results = pope_on(ANNOTATIONS.value, IMAGES.value, COUNT.value), {}
    for depth in map(int, DEPTHS.value):
        folder = Path(SCRATCH.value) / f"{Path(METADATA.value).name}-{depth}"
        results[depth] = measure(write_random_checkpoint(METADATA.value, folder, depth), benchmark)
        report(layers=depth, **ratios(results[depth]))
    if len(results) == 2:
        (deep, first), (shallow, second) = sorted(results.items(), reverse=True)
        layer = {key: (first[key] - second[key]) / (deep - shallow) for key in first}
        block = Model(folder, "bfloat16", {}).family.network.decoder.layers[0]
        weights = sum(leaf.size for leaf in jax.tree.leaves(block)) / depth
        # Only the decoder's weight products on distinct tokens count as useful work.
        useful, peak = 2 * weights * first["tokens"] / layer["ours"] / 1e9, product_peak()
        report(layers="each further", ours=layer["ours"], **ratios(layer))
        report(useful_gflops=useful, product_peak_gflops=peak, share_of_peak=useful / peak)


if __name__ == "__main__":
    app.run(main)
