"""Flags the hallucinated parts of a response: a given one, or one that the model writes now."""

import functools
import json
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from absl import flags
from ml_collections import ConfigDict

from rolebreak_jax import pipeline, progress, shipped
from rolebreak_jax.data.inputs import Inputs
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report import terminal

if TYPE_CHECKING:
    from rolebreak_jax.detection.batch import ScorerFor
    from rolebreak_jax.detection.requests import Options
    from rolebreak_jax.method import Probe
    from rolebreak_jax.models.model import Model

FLAGS = flags.FLAGS
WORTH_UNROLLING = 64  # Responses to write, whose faster steps repay the longer compilation.
_BETTER_MODEL = "This is the small builtin model. --model=smolvlm sees and describes far more."
_GREEDY_PROBE = (
    "This probe was calibrated on greedy captions, so its probabilities and its false-alarm rate "
    "do not hold for sampled ones. To mend that, extract with the same --temperature and train."
)


def define_flags() -> None:
    names = (*settings.GENERATION, "batch_size", "images", "columns", "plausibility")
    settings.define(*settings.MODEL, *names)
    settings.define_turn()
    define_scoring_flags()
    settings.flag("repair", str, None, "drop removes what is flagged; resample rewrites it.")
    settings.flag("retries", int, 0, "How many flagged mentions to roll back and rewrite.")
    settings.flag("json", bool, False, "Print the result as JSON.")
    settings.flag(
        "html", str, None, "Also write this page: a score's reasons, or a batch to review."
    )
    settings.flag("input", tuple, (), "Many at once: a folder of images, or files of rows.")
    settings.flag("history", bool, False, "With --input: keep each row's earlier turns and images.")
    settings.flag("output", str, None, "With --input: the JSON Lines file to write or to resume.")


def define_scoring_flags() -> None:
    settings.flag("probe", str, None, "A probe's folder or hub id. By default, the model's own.")
    settings.flag("unit", str, None, "answer, mention, word or sentence. By default, the probe's.")
    settings.flag("threshold", float, None, "Flag above this. By default, the probe's own.")
    settings.flag(
        "raw", bool, False, "Use the paper's uncalibrated probability, flagged above 0.5."
    )


def main(_: Sequence[str]) -> None:
    # This must come before anything imports transformers, so the library is imported only below.
    runner.import_transformers_without_torch()
    from rolebreak_jax.detection.requests import Options

    config, probe = read_config_and_probe(usual_model=shipped.BUILTIN)
    if not any(map(settings.given, ("model", "probe", "config"))):
        progress.note(_BETTER_MODEL)
    fields = {name: config[name] for name in (*settings.GENERATION, "plausibility")}
    options = Options(**fields, retries=FLAGS.retries, repair=FLAGS.repair)
    (detect_many if FLAGS.input else detect_one)(config, probe, options)


def read_config_and_probe(usual_model: str) -> "tuple[ConfigDict, Probe | None]":
    """The settings, and any probe that they name. Without --model, that probe's model is used."""
    from rolebreak_jax.detection.probes import no_probe_error
    from rolebreak_jax.hub import load_probe
    from rolebreak_jax.method.record import read_record

    probe = load_probe(FLAGS.probe) if FLAGS.probe else None
    trained_for = read_record(probe.info).fingerprint if probe else None
    config = settings.read(model=shipped.name_of(trained_for) or usual_model)
    if not (probe or shipped.may_have_probes(config.model)):
        raise no_probe_error(config.model)  # Before a large model is downloaded for nothing.
    return config, probe


def detect_one(config: ConfigDict, probe: "Probe | None", options: "Options") -> None:
    from rolebreak_jax.detection.api import Stream
    from rolebreak_jax.detection.requests import Request
    from rolebreak_jax.engine.tracing import make_conversation

    if clash := list(filter(settings.given, ("output", "columns", "history"))):
        raise RoleBreakError(f"--{clash[0]} goes with --input. For one response, use --json.")
    evidence = settings.read_evidence()
    model, scorer_for = open_model(config, probe, to_generate=int(FLAGS.response is None))
    request = Request(
        scorer=scorer_for(FLAGS.prompt),
        conversation=make_conversation(model, evidence, FLAGS.prompt),
        response=FLAGS.response,
        options=options,
        live=not (FLAGS.json or FLAGS.repair),
    )
    stream, shown = Stream(model, request), 0
    for span in stream:
        shown = terminal.show_span(stream.text, span, shown)
    detection = stream.result()
    if FLAGS.json:
        print(json.dumps(detection.to_json(), indent=2))
    else:
        terminal.show_detection(detection, shown)
    if FLAGS.html:
        from rolebreak_jax.report.detection_page import write_detection_page

        scored = detection.before or detection
        explanations = [request.scorer.explain(scored.trace, span) for span in scored.spans]
        write_detection_page(FLAGS.html, detection, explanations, evidence)


def detect_many(config: ConfigDict, probe: "Probe | None", options: "Options") -> None:
    from rolebreak_jax.detection.batch import write_detections
    from rolebreak_jax.method.record import read_record

    if clash := list(filter(settings.given, ("image", "context", "response"))):
        raise RoleBreakError(f"--{clash[0]} is for one response, and --input for many.")
    if (
        FLAGS.html
        and FLAGS.output
        and os.path.realpath(FLAGS.html) == os.path.realpath(FLAGS.output)
    ):
        raise RoleBreakError("--html and --output name the same file.")
    rows = Inputs(
        FLAGS.input,
        prompt=FLAGS.prompt,
        images=config.images,
        columns=config.columns,
        history=FLAGS.history,
    )
    for sentence in rows.notes:
        progress.note(sentence)
    model, scorer_for = open_model(config, probe, rows.to_generate)
    origin = read_record(probe.info).origin if probe else ""
    if notice := f"{origin} {model.family.notice}".strip():
        progress.note(notice)
    review = None
    if FLAGS.html:
        from rolebreak_jax.review import review_batch

        review = functools.partial(review_batch, FLAGS.html, model_flags(config, model), notice)
    write_detections(model, scorer_for, rows, FLAGS.output, options, config.batch_size, review)


def model_flags(config: ConfigDict, model: "Model") -> dict[str, object]:
    """The flags with which another command opens the same model, with the same prompt format."""
    named = {name: config[name] for name in ("model", "revision", "base_model") if config[name]}
    return named | {k: v for k, v in model.family.options.items() if v != model.family.defaults[k]}


def open_model(
    config: ConfigDict, probe: "Probe | None", to_generate: int
) -> "tuple[Model, ScorerFor]":
    """Opens the model, and returns it with a function from a prompt to its scorer."""
    from rolebreak_jax.detection.probes import default_probe, for_default_probes
    from rolebreak_jax.detection.scorer import Scorer

    # Unrolled layers compile slowly and decode fast. That never pays for one response, and always
    # for many. In between, None leaves the choice to the model.
    unroll = None if 1 < to_generate < WORTH_UNROLLING else to_generate > 1
    model = pipeline.open_model(config, probe, unroll, generates=to_generate > 0)
    model = model if probe else for_default_probes(model)

    @functools.cache
    def scorer_of(chosen: "Probe") -> Scorer:
        scorer = Scorer.for_model(model, chosen, **settings.values(("unit", "threshold", "raw")))
        if config.temperature and scorer.record.is_greedy:
            progress.note(_GREEDY_PROBE)
        return scorer

    return model, lambda prompt: scorer_of(probe or default_probe(model, prompt, FLAGS.unit))


if __name__ == "__main__":
    runner.run(define_flags, main)
