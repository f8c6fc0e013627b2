"""Validates a benchmark's files, and its images if given, without loading a model."""

import json
from collections.abc import Sequence

from absl import flags

from rolebreak_jax import pipeline
from rolebreak_jax.data.benchmarks.check import check_benchmark
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.terminal import show_counts


def define_flags() -> None:
    settings.define(*settings.BENCHMARK)
    settings.flag("json", bool, False, "Print the counts as JSON.")


def main(_: Sequence[str]) -> None:
    counts = check_benchmark(pipeline.read_benchmark(settings.read("benchmark", "annotations")))
    if flags.FLAGS.json:
        print(json.dumps(counts, indent=2))
    else:
        show_counts(counts)


if __name__ == "__main__":
    runner.run(define_flags, main)
