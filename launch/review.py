"""Writes a page on which to see and correct the labels that a workdir's probe will learn from."""

from collections.abc import Sequence

from absl import flags

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report.terminal import say
from rolebreak_jax.review import review_workdir

_OPTIONS = ("images", "contexts", "labels", "allow_partial")


def define_flags() -> None:
    settings.define("workdir", *_OPTIONS)
    settings.flag("html", str, None, "The page to write. By default, WORKDIR/review.html.")


def main(_: Sequence[str]) -> None:
    config = settings.read("workdir")
    if bool(config.images) == bool(config.contexts):
        raise RoleBreakError("Give the folder of --images, or --contexts for a text model.")
    path = flags.FLAGS.html or f"{config.workdir}/review.html"
    review_workdir(path, config.workdir, **{name: config[name] for name in _OPTIONS})
    say(f"The page to review is {path}.")


if __name__ == "__main__":
    runner.run(define_flags, main)
