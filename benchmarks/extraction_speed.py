"""POPE extraction against two peers on torch, at a real model's width."""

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
from benchmarks.common import Clock, clock, pope_on, report, write_random_checkpoint
from benchmarks.peers import DTYPE, PEER_DTYPE
from rolebreak_jax.data.benchmarks.example import Benchmark, Example
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.extraction import work
from rolebreak_jax.extraction.extract import Settings, extract
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.reference import Reference

METADATA = flags.DEFINE_string("metadata", "llava-hf/llava-1.5-7b-hf", "Has the config.")
ANNOTATIONS = flags.DEFINE_list("annotations", None, "POPE's three files.", required=True)
IMAGES = flags.DEFINE_string("images", None, "Has some of POPE's photographs.", required=True)
COUNT = flags.DEFINE_integer("count", 4, "How many photographs.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "How many times each way is timed.")
DEPTHS = flags.DEFINE_list("depths", ["4", "2"], "Decoder layers. Two give the cost of one layer.")
SCRATCH = flags.DEFINE_string("scratch", "runs/benchmarks", "Keeps the random checkpoints.")


def product_peak() -> float:
    """GFLOPS of a bare product of an MLP's size: the best of several."""
    rng = np.random.default_rng(0)
    # Rows are padded as the model's are, or this would understate the peak.
    x, weight = (jnp.asarray(rng.random((n, 4128), np.float32), DTYPE.value) for n in (2048, 11008))
    product = jax.jit(
        lambda a, b: jnp.einsum("ti,oi->to", a, b, preferred_element_type=jnp.float32)
    )
    times = []
    for _ in range(6):
        start = time.perf_counter()
        product(x, weight).block_until_ready()
        times.append(time.perf_counter() - start)
    return 2 * 2048 * weight.size / min(times) / 1e9


def time_ours(model: Model, benchmark: Benchmark) -> tuple[Clock, dict[str, np.ndarray]]:
    """All of `extract`, from image files to shards, and the rows that it stored."""
    with tempfile.TemporaryDirectory() as workdir:
        with clock() as taken:
            extract(lambda: model, benchmark, workdir, Settings())
        features = rb.load_features(workdir)
    return taken, dict(zip(features.ids, features.allocations, strict=True))


def measure(folder: Path, benchmark: Benchmark) -> dict[str, float]:
    """Seconds an image for each way, and the distinct tokens of an image.

    The ways take turns, and each keeps its best round: a machine's other work only ever adds time.
    """
    model = rb.load_model(folder, DTYPE.value)
    reference, family = Reference(model.family, PEER_DTYPE.value), model.family
    by_image: dict[Path, list[Example]] = collections.defaultdict(list)
    for example in benchmark.examples:
        by_image[Path(IMAGES.value) / example.image_id].append(example)
    images = {
        path: work.prepare_image(family, family.prepare(open_image(path)), examples)
        for path, examples in by_image.items()
    }
    totals: dict[str, list[float]] = collections.defaultdict(list)
    compiling, differences = 0.0, []
    for number in range(ROUNDS.value):
        ours, rows = time_ours(model, benchmark)
        compiling += ours.compiling
        totals["ours"].append(ours.seconds - ours.compiling)
        stored = {
            t: rows[f"{e[0].id}/{t.text}"] for i in images.values() for t, e in i.turns.items()
        }
        if family.name == "llava":
            with clock() as tuned:
                for path, image in images.items():
                    theirs = peers.tuned(reference, open_image(path), list(image.turns))
                    differences.append(theirs - np.stack([stored[turn] for turn in image.turns]))
            totals["tuned"].append(tuned.seconds)
        # Its passes cost about the same, so one on the smallest image stands for them all.
        path = min(images, key=lambda path: len(images[path].evidence.cells))
        turn = list(images[path].turns)[number]
        with clock() as plain:
            differences.append(peers.plain(reference, open_image(path), turn) - stored[turn])
        totals["plain"].append(plain.seconds * 2 * len(benchmark.examples))
    totals["tokens"] = [sum(sum(pack.sizes) for image in images.values() for pack in image.packs)]
    difference = max(float(np.abs(d).max()) for d in differences)
    assert difference < 0.1, f"The peers' allocations differ from ours by {difference}."
    rounds = {key: [round(v / len(images), 2) for v in values] for key, values in totals.items()}
    report(model=folder.name, **rounds, compile_seconds=compiling, largest_difference=difference)
    return {key: min(values) / len(images) for key, values in totals.items()}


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
        blocks = Model(folder, DTYPE.value, {}).family.network.decoder.layers
        weights = sum(leaf.size for leaf in jax.tree.leaves(blocks)) / depth
        # Only the decoder's weight products on distinct tokens count as useful work.
        useful, peak = 2 * weights * first["tokens"] / layer["ours"] / 1e9, product_peak()
        report(layers="each further", ours=layer["ours"], **ratios(layer))
        report(useful_gflops=useful, product_peak_gflops=peak, share_of_peak=useful / peak)


if __name__ == "__main__":
    app.run(main)
