"""POPE extraction against two peers on torch, at a real model's width.

The ways take turns, each in a process of its own: two deep models would not fit the memory at once.
"""

import collections
import dataclasses
import functools
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from absl import app, flags
from PIL import Image

import rolebreak_jax as rb
from benchmarks import common, peers
from rolebreak_jax.data.benchmarks.example import Benchmark
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.extraction import Settings, extract, prepare_work
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import read_family
from rolebreak_jax.store import planning

METADATA = flags.DEFINE_string("metadata", "llava-hf/llava-1.5-7b-hf", "Has the config.")
ANNOTATIONS = flags.DEFINE_list("annotations", None, "POPE's three files.", required=True)
IMAGES = flags.DEFINE_string("images", None, "Has some of POPE's photographs.", required=True)
COUNT = flags.DEFINE_integer("count", 13, "How many photographs.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "How many times each way is timed.")
DIVIDE = flags.DEFINE_bool("divide", False, "Give each round only its share of the photographs.")
LAYERS = flags.DEFINE_integer("layers", 4, "Decoder layers.")
HALF = flags.DEFINE_bool("half", False, "Also time `--layers` with half of them.")
SCRATCH = flags.DEFINE_string("scratch", "runs/benchmarks", "Keeps the random checkpoints.")


class Run(NamedTuple):
    seconds: dict[str, float]  # For one image, by the way's name.
    allocations: dict[str, np.ndarray]  # By the row's id.
    peak_bytes: int


def ours(folder: Path, benchmark: Benchmark, dtype: str, layers: int | None) -> Run:
    """All of `extract`, from image files to shards, but not loading and compiling."""
    model, name = rb.load_model(folder, dtype, layers=layers), "half" if layers else "ours"
    assert model.network is not None  # Reads the weights.
    with tempfile.TemporaryDirectory() as workdir:
        with common.clock() as taken:
            extract(lambda: model, benchmark, workdir, Settings())
        features = rb.load_features(workdir)
    seconds = (taken.seconds - taken.compiling) / len(planning.by_image(benchmark.examples))
    rows = dict(zip(features.ids, features.allocations, strict=True))
    return Run({name: seconds}, rows, common.peak_bytes())


def theirs(folder: Path, benchmark: Benchmark, dtype: str) -> Run:
    family, by_image = read_family(ModelFiles(folder), {}), planning.by_image(benchmark.examples)
    reference, rows = Reference(family, dtype), {}
    seconds = collections.defaultdict[str, float](float)
    assert benchmark.evidence is not None
    for number, (name, examples) in enumerate(by_image.items()):
        image = benchmark.evidence(name)
        turns = prepare_work(family, family.prepare(image), benchmark.unit, examples).turns
        ids = [f"{asked[0].id}/{turn.text}" for turn, asked in turns.items()]
        if not number:
            # The passes cost about the same, so one stands for them all. It also warms torch up.
            with common.clock() as plain:
                rows[ids[0]] = peers.plain(reference, image, next(iter(turns)))
            seconds["plain"] = plain.seconds * 2 * len(examples)
        if family.name == "llava":
            with common.clock() as tuned:
                rows |= zip(ids, peers.tuned(reference, image, list(turns)), strict=True)
            seconds["tuned"] += tuned.seconds / len(by_image)
    return Run(dict(seconds), rows, common.peak_bytes())


def _photograph(folder: str, name: str) -> Image.Image:
    return open_image(Path(folder, name))


def main(_: Sequence[str]) -> None:
    whole = common.pope_on(ANNOTATIONS.value, IMAGES.value, COUNT.value)
    folder = Path(SCRATCH.value) / f"{Path(METADATA.value).name}-{LAYERS.value}"
    common.write_random_checkpoint(METADATA.value, folder, LAYERS.value)
    ways = {
        "ours": functools.partial(ours, dtype=peers.DTYPE.value, layers=None),
        "peers": functools.partial(theirs, dtype=peers.PEER_DTYPE.value),
    }
    if HALF.value:
        ways["half"] = functools.partial(ways["ours"], layers=LAYERS.value // 2)
    # A plain function reads the images, so that the benchmark can be sent to another process.
    whole = dataclasses.replace(whole, evidence=functools.partial(_photograph, IMAGES.value))
    groups = list(planning.by_image(whole.examples).values())
    seconds, peaks, difference = collections.defaultdict(list), {}, 0.0
    for number in range(ROUNDS.value):
        chosen = groups[number :: ROUNDS.value] if DIVIDE.value else groups
        benchmark = dataclasses.replace(whole, examples=tuple(e for g in chosen for e in g))
        runs = {name: common.in_a_new_process(way, folder, benchmark) for name, way in ways.items()}
        for name, run in runs.items():
            common.report(round=number, **run.seconds)
            peaks[f"{name}_peak_gb"] = run.peak_bytes / 1e9
            for way, taken in run.seconds.items():
                seconds[way].append(taken)
            for row, found in run.allocations.items():
                gaps = found - runs["ours"].allocations[row][: len(found)]
                difference = max(difference, float(np.abs(gaps).max()))
    assert difference < 0.1, f"The peers' allocations differ from ours by {difference}."
    common.report(**{way: common.spread(taken) for way, taken in seconds.items()}, **peaks)
    ratios = {
        f"against_{peer}": common.times_as_fast(seconds["ours"], seconds[peer])
        for peer in ("plain", "tuned")
        if peer in seconds
    }
    if HALF.value:
        ratios["half_against_all"] = common.times_as_fast(seconds["half"], seconds["ours"])
    common.report(**ratios, largest_difference=difference)


if __name__ == "__main__":
    app.run(main)
