"""Pushes a probe's top heads to their role while captioning, into WORKDIR/intervention.json."""

from collections.abc import Sequence

from rolebreak_jax import pipeline
from rolebreak_jax.data.formats.evidence import Images, Passages
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.launch import runner, settings

_TRIAL = {
    "head_fractions": (tuple, (0.05, 0.15, 0.3), "The shares of all heads to try pushing."),
    "strengths": (tuple, (0.5, 1), "How far to try pushing them. At 1 they reach the role."),
    "draws": (int, 5, "How many sets of random heads to compare with."),
    "tuning_images": (int, 200, "The most images on which to choose the heads and strength."),
    "test_images": (int, 400, "The most held-out images on which to measure that choice."),
}


def define_flags() -> None:
    settings.define(*settings.MODEL, "workdir", "images", "contexts", "batch_size", "allow_partial")
    for name, definition in _TRIAL.items():
        settings.flag(name, *definition)


def main(_: Sequence[str]) -> None:
    config, trial = settings.read("model", "workdir"), settings.values(_TRIAL)
    if bool(config.images) == bool(config.contexts):
        raise RoleBreakError("Give --images, or --contexts for a text model.")
    for name in ("head_fractions", "strengths"):
        try:
            trial[name] = [float(value) for value in trial[name]]
        except ValueError as error:
            raise RoleBreakError(f"--{name} takes numbers, not {','.join(trial[name])}.") from error
    from rolebreak_jax.experiments.intervention import Settings, intervene
    from rolebreak_jax.report.trial_tables import show_intervention

    results = intervene(
        lambda probe: pipeline.open_model(config, probe, unroll=True),
        config.workdir,
        Images(config.images) if config.images else Passages(config.contexts),
        Settings(**trial),
        batch_size=config.batch_size,
        allow_partial=config.allow_partial,
    )
    show_intervention(results)


if __name__ == "__main__":
    runner.run(define_flags, main)
