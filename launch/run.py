"""Extracts, trains, evaluates and analyses, skipping what is finished."""

from collections.abc import Sequence

from rolebreak_jax import hosts, pipeline
from rolebreak_jax.configs.default import SETTINGS
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.analysis_tables import show_analysis
from rolebreak_jax.report.result_tables import show_results


def define_flags() -> None:
    settings.define(*SETTINGS)


def main(_: Sequence[str]) -> None:
    config = settings.read("model", "benchmark", "annotations", "workdir")
    pipeline.extract(config)
    if hosts.is_lead():
        pipeline.train(config)
        show_results(pipeline.evaluate(config))
        show_analysis(pipeline.analyze(config), config.workdir)


if __name__ == "__main__":
    runner.run(define_flags, main, on_many_hosts=True)
