"""Measures the detector, baselines and controls on held-out images, into WORKDIR/results.json."""

from collections.abc import Sequence

from rolebreak_jax import hosts, pipeline
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.result_tables import show_results


def define_flags() -> None:
    settings.define("workdir", "methods", "original_recipes", *settings.FITTING)


def main(_: Sequence[str]) -> None:
    config = settings.read("workdir")
    if hosts.is_lead():
        show_results(pipeline.evaluate(config))


if __name__ == "__main__":
    runner.run(define_flags, main, on_many_hosts=True)
