"""Runs the paper's six models on its four benchmarks, and writes every table to WORKDIR/tables.

Each pair is a `run` in WORKDIR/MODEL_BENCHMARK, so finished work is skipped. Here --config is a
Python file whose get_config takes such a name. Other flags apply to every pair.
"""

import gc
from collections.abc import Sequence

import jax
from absl import flags, logging

from rolebreak_jax import hosts, storage
from rolebreak_jax.configs import paper
from rolebreak_jax.configs.default import SETTINGS
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.compare import compare
from rolebreak_jax.experiments.results import results_path
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.launch.run import REQUIRED, run_steps
from rolebreak_jax.report.comparison_tables import show_comparison, write_comparison
from rolebreak_jax.report.terminal import say

FLAGS = flags.FLAGS

# These settings are what makes one pair differ from another, so no flag may set them for all.
_OF_A_PAIR = ("model", "benchmark", "annotations", "images", "contexts", "num_images", "labels")


def define_flags() -> None:
    settings.define(*(name for name in SETTINGS if name not in _OF_A_PAIR))
    settings.flag("models", tuple, tuple(paper.MODELS), "The models to run.")
    settings.flag("benchmarks", tuple, (), "By default all four, and the findings' coco500.")


def main(_: Sequence[str]) -> None:
    root = storage.as_path(settings.required_flag("workdir"))
    if FLAGS.config and not FLAGS.config.endswith(".py"):
        raise RoleBreakError(
            "For grid, --config is a Python file whose get_config takes a name such as "
            "llava_7b_pope. To run part of the grid, give --models and --benchmarks."
        )
    if not (names := paper.grid(FLAGS.models, FLAGS.benchmarks)):
        raise RoleBreakError("--models is empty.")
    # Reading every config first finds a wrong name before hours of work.
    prefix = f"{FLAGS.config}:" if FLAGS.config else ""
    configs = {name: settings.read(*REQUIRED, config_name=prefix + name) for name in names}

    failures = {}
    for number, (name, config) in enumerate(configs.items(), 1):
        config.workdir = str(root / name)
        if hosts.is_lead():
            say((f"\n{name} ({number} of {len(configs)})", "bold"))
        try:
            run_steps(config)
        except RoleBreakError as error:
            if jax.process_count() > 1:
                raise  # The other hosts do not know of it, and would fall out of step.
            logging.error("%s failed, and the grid goes on without it: %s", name, error)
            failures[name] = str(error)
        gc.collect()  # Frees this model's weights before the next one is loaded.

    # Pairs that other jobs have finished belong in the tables too.
    wanted = [name for name in dict.fromkeys([*paper.grid(), *names]) if name not in failures]
    finished = [root / name for name in wanted if results_path(root / name).exists()]
    if finished and hosts.is_lead():
        comparison = compare(finished)
        write_comparison(comparison, root / "tables")
        show_comparison(comparison)
        say(f"The tables are in {root / 'tables'}.")
    if failures:
        raise RoleBreakError(
            f"{len(failures)} of {len(configs)} runs failed, and are in no table. Mend them and "
            "run this again.\n" + "\n".join(f"{name}: {why}" for name, why in failures.items())
        )


if __name__ == "__main__":
    runner.run(define_flags, main, on_many_hosts=True)
