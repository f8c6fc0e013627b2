"""Runs a model over a benchmark, into WORKDIR/features. Run it again to resume."""

from collections.abc import Sequence

from rolebreak_jax import hosts, pipeline
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.terminal import say


def define_flags() -> None:
    settings.define("workdir", *settings.MODEL, *settings.BENCHMARK, *settings.EXTRACTION)


def main(_: Sequence[str]) -> None:
    config = settings.read("model", "benchmark", "annotations", "workdir")
    pipeline.extract(config)
    if hosts.is_lead():
        say(f"The features are in {config.workdir}/features.")


if __name__ == "__main__":
    runner.run(define_flags, main, on_many_hosts=True)
