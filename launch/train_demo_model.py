"""Trains the demo's small LLaVA from scratch on drawn scenes."""

import dataclasses
from collections.abc import Sequence

from absl import flags, logging

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.recipes.demo_model.train import DECODER, TOWER, train


def define_flags() -> None:
    settings.flag("output", str, None, "A new local folder for the checkpoint.")
    settings.flag("tower_steps", int, TOWER.steps, "Steps for the vision tower.")
    settings.flag("decoder_steps", int, DECODER.steps, "Steps for the decoder.")


def main(_: Sequence[str]) -> None:
    if not flags.FLAGS.output:
        raise RoleBreakError("Name a new folder for the checkpoint with --output.")
    logging.set_verbosity(logging.INFO)  # The loss is logged at this level.
    train(
        flags.FLAGS.output,
        dataclasses.replace(TOWER, steps=flags.FLAGS.tower_steps),
        dataclasses.replace(DECODER, steps=flags.FLAGS.decoder_steps),
    )


if __name__ == "__main__":
    runner.run(define_flags, main)
