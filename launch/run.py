"""Extracts, trains, evaluates and analyses, skipping what is finished."""

from collections.abc import Sequence

from ml_collections import ConfigDict

from rolebreak_jax import hosts, pipeline
from rolebreak_jax.configs.default import SETTINGS
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.analysis_tables import show_analysis
from rolebreak_jax.report.result_tables import show_results

REQUIRED = ("model", "benchmark", "annotations", "workdir")


def define_flags() -> None:
    settings.define(*SETTINGS)


def main(_: Sequence[str]) -> None:
    run_steps(settings.read(*REQUIRED))


def run_steps(config: ConfigDict) -> None:
    """All hosts share the extraction, and the first does the rest."""
    pipeline.extract(config)
    if hosts.is_lead():
        pipeline.train(config)
        show_results(pipeline.evaluate(config))
        show_analysis(pipeline.analyze(config), config.workdir)


if __name__ == "__main__":
    runner.run(define_flags, main, on_many_hosts=True)
