"""Trains the photograph model and its probes into WORKDIR/builtin. Run it again to resume."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from absl import flags, logging

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.coco import read_photographs
from rolebreak_jax.data.formats.evidence import Images
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.recipes.builtin_model.train import Recipe, hold_back, train, train_probes
from rolebreak_jax.report.terminal import say

FLAGS, DEFAULT = flags.FLAGS, Recipe()


def define_flags() -> None:
    settings.flag("workdir", str, None, "A local folder for the model, and for its progress.")
    settings.flag("annotations", tuple, (), "COCO-format instances and captions files.")
    settings.flag("images", str, None, "The folder of photographs.")
    settings.flag("tower", str, DEFAULT.tower, "The frozen DINOv2: a folder, or hub/id@revision.")
    settings.flag("decoder", str, DEFAULT.decoder, "The frozen GPT-2, named likewise.")
    settings.flag("head_steps", int, DEFAULT.head.steps, "Steps for the object head.")
    settings.flag("adapter_steps", int, DEFAULT.adapter.steps, "Steps for projector and adapter.")
    settings.flag("refinement_steps", int, DEFAULT.refinement.steps, "Steps to refine those two.")
    settings.flag("dtype", str, DEFAULT.dtype, "Use float32 on a CPU that has no bfloat16.")
    settings.flag("seed", int, DEFAULT.seed, "Of the weights, the data's order and the split.")


def main(_: Sequence[str]) -> None:
    workdir, images = settings.required_flag("workdir"), settings.required_flag("images")
    if storage.is_remote(workdir) or not FLAGS.annotations:
        raise RoleBreakError("This command needs --annotations, and a local --workdir.")
    recipe = Recipe(
        head=dataclasses.replace(DEFAULT.head, steps=FLAGS.head_steps),
        adapter=dataclasses.replace(DEFAULT.adapter, steps=FLAGS.adapter_steps),
        refinement=dataclasses.replace(DEFAULT.refinement, steps=FLAGS.refinement_steps),
        **{name: getattr(FLAGS, name) for name in ("tower", "decoder", "dtype", "seed")},
    )
    folder = Path(workdir).expanduser()
    own, held_back = hold_back(read_photographs(FLAGS.annotations), recipe.seed)
    logging.set_verbosity(logging.INFO)  # The loss is logged at this level.
    model = train(own, Images(images), folder, recipe)
    logging.set_verbosity(logging.WARNING)
    train_probes(model, held_back, images, folder)
    say(f"The model and its probes are in {model}. Try: rolebreak detect --model={model} ...")


if __name__ == "__main__":
    runner.run(define_flags, main)
