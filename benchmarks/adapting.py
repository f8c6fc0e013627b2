"""SmolVLM's probes at five tiles and on a fine-tune: unchanged, adapted and trained afresh."""

import collections
import json
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import flags
from ml_collections import ConfigDict
from sklearn.metrics import roc_auc_score

import rolebreak_jax as rb
from benchmarks.common import auroc_draws, in_a_new_process, interval, rate_with_interval, report
from benchmarks.fine_tune import fine_tune
from rolebreak_jax import pipeline
from rolebreak_jax.configs import default
from rolebreak_jax.data.benchmarks.example import UNLABELLED
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.experiments.adapt import adapt
from rolebreak_jax.experiments.train import FALSE_ALARM_RATE, scored_rows, train, tuning_rows
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.method.out_of_distribution import is_unfamiliar
from rolebreak_jax.method.record import read_record
from rolebreak_jax.recipes import smolvlm_probes, smolvlm_words

FLAGS = flags.FLAGS
_TO_ADAPT, _TO_FINE_TUNE, _CAPTIONS_JOINED, _MOST_TOKENS = 200, 96, 4, 96


def define_flags() -> None:
    settings.flag(
        "workdir", str, None, "The folder for the fine-tune, the features and the probes."
    )
    settings.flag("annotations", tuple, (), "The recipe's instances file, and then its captions.")
    settings.flag("images", str, None, "The recipe's photographs.")
    settings.flag("test_annotations", tuple, (), "The same two files for the test.")
    settings.flag("test_images", str, None, "The test's photographs.")
    settings.flag("num_images", int, 160, "How many of those.")
    settings.flag("settings", tuple, ("lora", "tiles"), "Which to measure.")


def spare_photographs() -> list[str]:
    """The recipe's photographs that it did not caption for the shipped probes, in a fixed order."""

    def sample(count: int) -> list[str]:
        benchmark = load_benchmark("coco", FLAGS.annotations, images=FLAGS.images, num_images=count)
        return [example.image_id for example in benchmark.examples]

    used = set(sample(smolvlm_probes.PHOTOGRAPHS["smolvlm"]))
    return [name for name in sample(len(os.listdir(FLAGS.images))) if name not in used]


def write_fine_tune(names: Sequence[str], folder: str) -> None:
    file = json.loads(Path(FLAGS.annotations[1]).read_text())
    name_of = {image["id"]: image["file_name"] for image in file["images"]}
    captions = collections.defaultdict(list)
    for row in file["annotations"]:
        captions[name_of[row["image_id"]]].append(f"{row['caption'].strip(' .').capitalize()}.")
    chosen = [name for name in names if len(captions[name]) >= _CAPTIONS_JOINED][:_TO_FINE_TUNE]
    examples = [
        (open_image(f"{FLAGS.images}/{name}"), " ".join(captions[name][:_CAPTIONS_JOINED]))
        for name in chosen
    ]
    in_a_new_process(fine_tune, examples, folder)


def configure(setting: str, part: str, **fields: object) -> ConfigDict:
    config = default.get_config()
    config.update(
        model=f"{FLAGS.workdir}/adapter" if setting == "lora" else "smolvlm",
        base_model="smolvlm" if setting == "lora" else None,
        max_pixels=512**2 if setting == "lora" else 1024**2,
        max_new_tokens=_MOST_TOKENS,
        benchmark="coco",
        workdir=f"{FLAGS.workdir}/{setting}/{part}",
    )
    config.update(fields)
    return config


def extract(setting: str, names: Sequence[str]) -> None:
    test = {"annotations": tuple(FLAGS.test_annotations), "images": FLAGS.test_images}
    labelled = {
        "annotations": tuple(FLAGS.annotations),
        "num_images": len(os.listdir(FLAGS.images)),
    }
    for config in (
        configure(setting, "unlabelled", benchmark=UNLABELLED, images=FLAGS.images),
        configure(setting, "labelled", images=FLAGS.images, **labelled),
    ):
        pipeline.extract(
            config, smolvlm_words.on_photographs(pipeline.read_benchmark(config), names)
        )
    pipeline.extract(configure(setting, "test", num_images=FLAGS.num_images, **test))


def measure(setting: str) -> None:
    """Scores the COCO nouns of the test's captions, each up to ten times, by people's labels."""
    folder = f"{FLAGS.workdir}/{setting}"
    unlabelled, test = (rb.load_features(f"{folder}/{part}") for part in ("unlabelled", "test"))
    probes = {}
    for name in ("smolvlm/words", "smolvlm/captions"):
        probes[f"{name}, unchanged"] = source = rb.load_probe(name)
        probes[f"{name}, adapted"] = adapted = adapt(source, name, unlabelled, FALSE_ALARM_RATE)
        move = read_record(adapted.info).adaptations[-1]
        report(setting=setting, probe=name, role_agreement=move.role_agreement, rows=move.rows)
    for part in ("labelled", "unlabelled"):
        probes[f"afresh, {part}"] = train(f"{folder}/{part}", tune=True)
    rows = tuning_rows(test)
    right, wrong = rows & (test.labels == 0), rows & (test.labels == 1)
    report(
        setting=setting,
        rows=int(rows.sum()),
        wrong=int(wrong.sum()),
        denied_by_second_answers=float(unlabelled.labels.mean()),
        logprob_auroc=roc_auc_score(test.labels[rows], -test.span_logprobs[rows]),
    )
    afresh = auroc_draws(test, rows, scored_rows(probes["afresh, labelled"], test).logits)
    for name, probe in probes.items():
        assert probe.calibration and probe.familiar
        scores = scored_rows(probe, test).logits
        flagged, draws = scores > float(probe.calibration.cut), auroc_draws(test, rows, scores)
        residuals = rb.role_break(rb.ilr(test.allocations[rows]), probe.role)
        report(
            probe=name,
            auroc=roc_auc_score(test.labels[rows], scores[rows]),
            interval=interval(draws),
            minus_afresh=interval(draws - afresh),
            false_alarms=rate_with_interval(flagged[right], test.image_ids[right]),
            caught=float(flagged[wrong].mean()),
            unfamiliar=float(np.mean(np.asarray(is_unfamiliar(probe.familiar, residuals)))),
        )


def main(_: Sequence[str]) -> None:
    spare = spare_photographs()
    if "lora" in FLAGS.settings and not os.path.exists(adapter := f"{FLAGS.workdir}/adapter"):
        write_fine_tune(spare[_TO_ADAPT:], adapter)
    for setting in FLAGS.settings:
        extract(setting, spare[:_TO_ADAPT])
        measure(setting)


if __name__ == "__main__":
    runner.run(define_flags, main)
