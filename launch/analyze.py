"""Tests the paper's findings on stored features, into WORKDIR/analysis.json and report.html."""

from collections.abc import Sequence

from absl import flags

from rolebreak_jax import hosts
from rolebreak_jax.analysis.analyze import analyze
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.analysis_tables import show_analysis


def define_flags() -> None:
    settings.define("workdir", *settings.FITTING)
    settings.flag(
        "only", tuple, (), "Analyses or groups, such as finding2,ladder. By default, all."
    )


def main(_: Sequence[str]) -> None:
    config = settings.read("workdir")
    if hosts.is_lead():
        fitting = {name: config[name] for name in settings.FITTING}
        results = analyze(config.workdir, only=flags.FLAGS.only or None, **fitting)
        show_analysis(results, config.workdir)


if __name__ == "__main__":
    runner.run(define_flags, main, on_many_hosts=True)
