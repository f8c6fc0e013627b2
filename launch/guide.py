"""Compares the repairs on a coco workdir's held-out images, into WORKDIR/guided.json."""

from collections.abc import Sequence

from absl import flags

from rolebreak_jax import pipeline
from rolebreak_jax.data.formats.evidence import Images, Passages
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.launch import runner, settings

FLAGS = flags.FLAGS


def define_flags() -> None:
    names = ("workdir", "images", "contexts", "batch_size", "plausibility", "allow_partial")
    settings.define(*settings.MODEL, *names, "limit")
    settings.flag("probe", str, None, "A probe trained on other images. By default, the workdir's.")
    rates = (0.01, 0.02, 0.05, 0.1, 0.2)
    settings.flag("false_alarm_rates", tuple, rates, "Each sets a threshold for both signals.")
    settings.flag("retries", int, 4, "For rollback: the most mentions to take back.")


def main(_: Sequence[str]) -> None:
    config = settings.read("model", "workdir")
    if bool(config.images) == bool(config.contexts):
        raise RoleBreakError("Give --images, or --contexts for a text model.")
    try:
        rates = [float(rate) for rate in FLAGS.false_alarm_rates]
    except ValueError as error:
        given = ",".join(FLAGS.false_alarm_rates)
        raise RoleBreakError(f"--false_alarm_rates takes fractions, not {given}.") from error
    from rolebreak_jax.experiments.repair_trial import guide
    from rolebreak_jax.hub import load_probe
    from rolebreak_jax.report.detection_figures import write_trade_off
    from rolebreak_jax.report.trial_tables import show_guided

    results = guide(
        lambda probe: pipeline.open_model(config, probe, unroll=True),
        config.workdir,
        Images(config.images) if config.images else Passages(config.contexts),
        false_alarm_rates=rates,
        retries=FLAGS.retries,
        plausibility=config.plausibility,
        probe=load_probe(FLAGS.probe) if FLAGS.probe else None,
        limit=config.limit,
        batch_size=config.batch_size,
        allow_partial=config.allow_partial,
    )
    write_trade_off(results, config.workdir)
    show_guided(results)


if __name__ == "__main__":
    runner.run(define_flags, main)
