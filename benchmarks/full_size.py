"""Loads a paper-size checkpoint of random weights, and extracts two photographs' POPE questions."""

import multiprocessing
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from absl import app, flags

import rolebreak_jax as rb
from benchmarks.common import clock, peak_bytes, pope_on, report, write_random_checkpoint
from rolebreak_jax.extraction import Settings, extract

METADATA = flags.DEFINE_string("metadata", "llava-hf/llava-1.5-7b-hf", "Has the config and index.")
ANNOTATIONS = flags.DEFINE_list("annotations", None, "POPE's three files.", required=True)
IMAGES = flags.DEFINE_string("images", None, "Has some of POPE's photographs.", required=True)
LAYERS = flags.DEFINE_integer("layers", None, "A smaller depth, if the model does not fit.")
SCRATCH = flags.DEFINE_string("scratch", None, "A folder with room for the weights.")


def main(_: Sequence[str]) -> None:
    benchmark = pope_on(ANNOTATIONS.value, IMAGES.value, 2)
    with tempfile.TemporaryDirectory(dir=SCRATCH.value) as scratch:
        folder = Path(scratch) / "model"
        # In another process, so that writing does not count towards this one's peak.
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(write_random_checkpoint, (METADATA.value, folder, LAYERS.value))
        with clock() as loading:
            model = rb.load_model(folder, "bfloat16")
        weights = sum(leaf.nbytes for leaf in jax.tree.leaves(model.network))
        report(load_seconds=loading.seconds, weights_gb=weights / 1e9, peak_gb=peak_bytes() / 1e9)
        with clock() as running:
            extract(lambda: model, benchmark, scratch, Settings())
        allocations = rb.load_features(scratch).allocations
    np.testing.assert_allclose(allocations.sum(-1), 1, atol=1e-4)
    report(
        allocations=allocations.shape,
        compile_seconds=running.compiling,
        run_seconds=running.seconds - running.compiling,
        peak_gb=peak_bytes() / 1e9,
        peak_over_weights=peak_bytes() / weights,
    )


if __name__ == "__main__":
    app.run(main)
