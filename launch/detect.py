"""Flags the hallucinated parts of a response: a given one, or one that the model writes now."""

import functools
import json
from collections.abc import Sequence

from absl import flags

from rolebreak_jax import pipeline, progress, shipped
from rolebreak_jax.data.requests import Requests
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.report import terminal

FLAGS = flags.FLAGS
_WORTH_UNROLLING = 64  # Responses to write, whose faster steps repay the longer compilation.
_BETTER_MODEL = "This is the small builtin model. --model=smolvlm sees and describes far more."
_GREEDY_PROBE = (
    "This probe was calibrated on greedy captions, so its probabilities and its false-alarm rate "
    "do not hold for sampled ones. To mend that, extract with the same --temperature and train."
)


def define_flags() -> None:
    names = (*settings.GENERATION, "batch_size", "images", "columns", "plausibility")
    settings.define(*settings.MODEL, *names)
    settings.define_turn()
    settings.flag("probe", str, None, "A probe's folder or hub id. By default, the model's own.")
    settings.flag("unit", str, None, "answer, mention or sentence. By default, the probe's own.")
    settings.flag("threshold", float, None, "Flag above this. By default, the probe's own.")
    settings.flag(
        "raw", bool, False, "Use the paper's uncalibrated probability, flagged above 0.5."
    )
    settings.flag("repair", str, None, "drop removes what is flagged; resample rewrites it.")
    settings.flag("retries", int, 0, "How many flagged mentions to roll back and rewrite.")
    settings.flag("json", bool, False, "Print the result as JSON.")
    settings.flag("html", str, None, "Also write this page, with the reasons for each score.")
    settings.flag("input", tuple, (), "Many at once: a folder of images, or files of rows.")
    settings.flag("output", str, None, "With --input: the JSON Lines file to write or to resume.")


def main(_: Sequence[str]) -> None:
    runner.import_transformers_without_torch()
    from rolebreak_jax.detection import api, batch_output, default_probe, scoring
    from rolebreak_jax.detection.options import Options
    from rolebreak_jax.hub import load_probe
    from rolebreak_jax.method import Probe
    from rolebreak_jax.models.model import Model

    def open_model(to_generate: int) -> Model:
        # For a few responses, None leaves the choice to the model.
        unroll = None if 1 < to_generate < _WORTH_UNROLLING else to_generate > 1
        model = pipeline.open_model(config, probe, unroll, generates=to_generate > 0)
        return model if probe else default_probe.for_default_probes(model)

    @functools.cache
    def scorer_of(probe: Probe) -> scoring.Scorer:
        trained = probe.info.training.get("extraction", {}) if probe.info else {}
        if config.temperature and "max_new_tokens" in trained and "sampling" not in trained:
            progress.note(_GREEDY_PROBE)
        return scoring.Scorer(model, probe, **rule)

    def scorer_for(prompt: str) -> scoring.Scorer:
        return scorer_of(probe or default_probe.default_probe(model, prompt, FLAGS.unit))

    probe = load_probe(FLAGS.probe) if FLAGS.probe else None
    trained_for = probe.info.model.get("fingerprint") if probe and probe.info else None
    config = settings.read(model=shipped.name_of(trained_for) or shipped.BUILTIN)
    if not (probe or shipped.may_have_probes(config.model)):
        # This comes before a large model is downloaded for nothing.
        raise default_probe.no_probe_error(config.model)
    if not any(map(settings.given, ("model", "probe", "config"))):
        progress.note(_BETTER_MODEL)
    options = {name: config[name] for name in (*settings.GENERATION, "plausibility")}
    options |= {"retries": FLAGS.retries, "repair": FLAGS.repair}
    Options(**options)  # Refuses a bad value before the model is loaded.
    rule = {"unit": FLAGS.unit, "threshold": FLAGS.threshold, "raw": FLAGS.raw}
    if FLAGS.input:
        if clash := list(filter(settings.given, ("image", "context", "response", "html"))):
            raise RoleBreakError(f"--{clash[0]} is for one response, and --input for many.")
        files = {"images": config.images, "columns": config.columns}
        requests = Requests(FLAGS.input, prompt=FLAGS.prompt, **files)
        for sentence in requests.notes:
            progress.note(sentence)
        model = open_model(requests.to_generate)
        if model.family.notice:
            progress.note(model.family.notice)
        options["batch_size"] = config.batch_size
        batch_output.write_detections(
            model, lambda row: scorer_for(row.prompt), requests, FLAGS.output, **options
        )
        return
    if clash := list(filter(settings.given, ("output", "columns"))):
        raise RoleBreakError(f"--{clash[0]} goes with --input. For one response, use --json.")
    evidence, shown = settings.read_evidence(), 0
    model = open_model(int(FLAGS.response is None))
    scorer = scorer_for(FLAGS.prompt)
    arguments, options = (model, probe, evidence, FLAGS.prompt), options | rule
    if FLAGS.response is None and not (FLAGS.json or FLAGS.repair):
        del options["repair"]
        spans = api.stream(*arguments, **options)
        for span in spans:
            shown = terminal.show_span(spans.text, span, shown)
        detection = spans.result()
    else:
        detection = api.detect(*arguments, FLAGS.response, **options)
    if FLAGS.json:
        print(json.dumps(detection.to_json(), indent=2))
    else:
        terminal.show_detection(detection, shown)
    if FLAGS.html:
        from rolebreak_jax.report.detection_page import write_detection_page

        scored = detection.before or detection
        explanations = [scorer.explain(scored.trace, span) for span in scored.spans]
        write_detection_page(FLAGS.html, detection, explanations, evidence)


if __name__ == "__main__":
    runner.run(define_flags, main)
