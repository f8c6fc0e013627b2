"""Tests the paper's findings on stored features, into WORKDIR/analysis.json and report.html."""

from collections.abc import Sequence

from rolebreak_jax import hosts, pipeline
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.analysis_tables import show_analysis


def define_flags() -> None:
    settings.define("workdir", "only", *settings.FITTING)


def main(_: Sequence[str]) -> None:
    config = settings.read("workdir")
    if hosts.is_lead():
        show_analysis(pipeline.analyze(config), config.workdir)


if __name__ == "__main__":
    runner.run(define_flags, main, on_many_hosts=True)
