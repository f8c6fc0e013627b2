"""Fits a probe to WORKDIR/features, calibrates it, and saves it in WORKDIR/probe."""

from collections.abc import Sequence

from rolebreak_jax import hosts, pipeline
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.terminal import show_probe


def define_flags() -> None:
    settings.define("workdir", "plus", "tune", "mix", "false_alarm_rate", *settings.FITTING)


def main(_: Sequence[str]) -> None:
    config = settings.read("workdir")
    if hosts.is_lead():
        show_probe(pipeline.train(config), f"{config.workdir}/probe")


if __name__ == "__main__":
    runner.run(define_flags, main, on_many_hosts=True)
