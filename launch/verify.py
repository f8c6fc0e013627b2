"""Compares our allocations with transformers' on a checkpoint. Needs torch."""

import sys
from collections.abc import Sequence

from absl import flags

from rolebreak_jax import pipeline
from rolebreak_jax.launch import runner, settings

# Images are scaled down by default, because transformers keeps whole attention maps, which for a
# photograph at full size take over 100 GB.
_MAX_PIXELS = 448 * 448


def define_flags() -> None:
    settings.define(*settings.MODEL)
    settings.define_turn()
    settings.flag("max_new_tokens", int, 32, "The longest response to generate.")


def main(_: Sequence[str]) -> None:
    from rolebreak_jax.interop.verify import verify
    from rolebreak_jax.report.terminal import show_verdict

    evidence, given = settings.read_evidence(), flags.FLAGS
    model = pipeline.open_model(settings.read("model"), max_pixels=_MAX_PIXELS)
    verdict = verify(model, evidence, given.prompt, given.response, given.max_new_tokens)
    show_verdict(verdict)
    sys.exit(0 if verdict.passed else 1)


if __name__ == "__main__":
    runner.run(define_flags, main)
