"""Moves a probe to a related model or setting, from unlabelled photographs, into WORKDIR/probe."""

import os
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from rolebreak_jax import pipeline, shipped
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.hub import load_probe
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.method.record import read_record
from rolebreak_jax.report.terminal import show_moved_probe

FLAGS = flags.FLAGS
_FOR_PHOTOGRAPHS = (
    *("images", "limit", "caption_prompt", "judge", *settings.GENERATION),
    *("batch_size", "false_alarm_rate", "labels"),
)


def define_flags() -> None:
    settings.define("workdir", *settings.MODEL, *_FOR_PHOTOGRAPHS)
    settings.flag("probe", str, None, "The probe to move: a folder, a shipped name or a hub id.")
    settings.flag("unchanged", bool, False, "Only record the move. It needs no photographs.")


def main(_: Sequence[str]) -> None:
    runner.import_transformers_without_torch()
    source = load_probe(name := settings.required_flag("probe"))
    record = read_record(source.info)
    config = settings.read("workdir", "model", model=shipped.name_of(record.fingerprint))
    if FLAGS.unchanged and (clash := list(filter(settings.given, _FOR_PHOTOGRAPHS))):
        raise RoleBreakError(f"--unchanged reads no photographs, so leave out --{clash[0]}.")
    if not (FLAGS.unchanged or config.images):
        raise RoleBreakError("Give about 200 photographs as --images, or else --unchanged.")
    if os.path.realpath(name) == os.path.realpath(path := f"{config.workdir}/probe"):
        raise RoleBreakError(f"The new probe would replace {name}. Choose another --workdir.")
    if record.caption_prompt and not (settings.given("caption_prompt") or FLAGS.config):
        config.caption_prompt = record.caption_prompt
    if os.path.exists(name):  # A probe may be published, and the rest of a path is private.
        name = "/".join(Path(name).resolve().parts[-2:])
    if probe := pipeline.adapt(config, source, name, unchanged=FLAGS.unchanged):
        show_moved_probe(probe, path)


if __name__ == "__main__":
    runner.run(define_flags, main, on_many_hosts=True)
