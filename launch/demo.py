"""Runs the whole pipeline on the small demo model and drawn scenes, offline."""

from collections.abc import Sequence

from absl import flags

from rolebreak_jax.launch import runner, settings


def define_flags() -> None:
    settings.flag("workdir", str, "runs/demo", "The folder for the model, data and results.")


def main(_: Sequence[str]) -> None:
    from rolebreak_jax.demo.walkthrough import walk_through

    walk_through(flags.FLAGS.workdir)


if __name__ == "__main__":
    runner.run(define_flags, main)
