"""What repair by a word probe does to SmolVLM's captions: to objects, and to other claims.

Objects are judged by COCO's labels. The other claims are put to a judge that neither the probe's
training nor the repair has used. The captions are kept in --output, so that they can be read.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from absl import flags

import rolebreak_jax as rb
from benchmarks.common import rate_with_interval, report
from rolebreak_jax import progress, second_answers, storage
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.formats.evidence import Images
from rolebreak_jax.data.inputs import InputRow
from rolebreak_jax.detection.batch import detect_all
from rolebreak_jax.detection.repair import dropped
from rolebreak_jax.detection.requests import Options
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine.asking import chances_of_yes
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.caption_trial import CaptionTrial, compared, gap_at_equal_recall
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.store.format import Response
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.phrases import claim_phrases

FLAGS = flags.FLAGS
_SHOWN = ("chair_once", "chair_i", "chair_s", "recall", "words")


def define_flags() -> None:
    settings.flag("model", str, "smolvlm", "The model that writes.")
    settings.flag("judge", str, "smolvlm-500m", "The model that is asked about the other claims.")
    settings.flag("annotations", tuple, (), "COCO-format instances and captions files.")
    settings.flag("images", str, None, "The folder of photographs.")
    settings.flag("num_images", int, 300, "How many.")
    settings.flag("skip", int, 0, "Leave out this many of the sample first, such as training's.")
    settings.flag("judged_images", int, 100, "For how many of them the judge is asked.")
    settings.flag("max_new_tokens", int, 128, "The longest caption.")
    settings.flag("threshold", float, None, "By default, the probe's own.")
    settings.flag("output", str, None, "The JSON file of captions. One that exists is used again.")


def write_captions(trial: CaptionTrial) -> dict[str, list[str]]:
    model = rb.load_model(FLAGS.model, "bfloat16")
    probe = rb.load_probe(f"{FLAGS.model}/words")
    scorer = Scorer.for_model(model, probe, threshold=FLAGS.threshold)
    rows = [
        InputRow(
            id=record.example_id,
            image_id=record.image_id,
            prompt=record.prompt,
            response=None,
            origin=record.image_id,
            evidence=lambda name=record.image_id: trial.evidence(name),  # type: ignore[misc]
        )
        for record in trial.records
    ]
    options = Options(max_new_tokens=FLAGS.max_new_tokens, repair="resample")
    texts: dict[str, list[str]] = {"original": [], "drop": [], "resample": []}
    with progress.bar("Repairing", len(rows), "captions") as advance:
        for _, result in detect_all(model, lambda _: scorer, rows, options):
            if isinstance(result, RoleBreakError):
                raise result
            assert result.before
            for name, verdict in zip(
                texts, (result.before, dropped(result.before), result), strict=True
            ):
                texts[name].append(verdict.text)
            advance(1)
    return texts


def judge_other_claims(trial: CaptionTrial, texts: dict[str, list[str]]) -> None:
    """Reports the share of the claims outside COCO's objects that the judge denies."""

    def questions(text: str) -> Iterable[str]:
        phrases = (p for claim, p in claim_phrases(text, trial.lexicon) if not claim.category)
        return map(second_answers.QUESTION.format, dict.fromkeys(phrases))

    judge, records = rb.load_model(FLAGS.judge, "bfloat16"), trial.records[: FLAGS.judged_images]
    images = [judge.family.prepare(trial.evidence(record.image_id)) for record in records]
    asked = {
        image: [question for each in texts.values() for question in questions(each[place])]
        for place, image in enumerate(images)
    }
    chances = chances_of_yes(judge, asked)
    for name, captions in texts.items():
        denied = [
            [chances[image][question] < 0.5 for question in questions(caption)]
            for image, caption in zip(images, captions, strict=False)
        ]
        places = np.repeat(np.arange(len(denied)), list(map(len, denied)))
        hits = np.array(list(itertools.chain(*denied)))
        report(remedy=name, other_claims=len(hits), denied=rate_with_interval(hits, places))


def main(_: Sequence[str]) -> None:
    count, output = FLAGS.skip + FLAGS.num_images, settings.required_flag("output")
    records = [
        Response(
            example_id=e.id,
            image_id=e.image_id,
            prompt=e.prompt,
            text="",
            token_ids=[],
            objects=sorted(e.objects or ()),
        )
        for e in load_benchmark("coco", FLAGS.annotations, num_images=count).examples[FLAGS.skip :]
    ]
    trial = CaptionTrial(records, Images(FLAGS.images), Lexicon())
    if not storage.exists(output):
        storage.write_json(output, write_captions(trial))
    texts = storage.read_json(output)
    original = trial.tallies(texts["original"])
    endings = [original, *map(trial.tallies, trial.early_endings(texts["original"]).values())]
    for name, captions in texts.items():
        figures = compared(tallies := trial.tallies(captions), original)
        report(
            remedy=name,
            **{metric: figures[metric] for metric in _SHOWN},
            changes={m: np.round(figures["change_intervals"][m], 4).tolist() for m in _SHOWN},
            against_early_ending=gap_at_equal_recall(tallies, endings, "chair_once"),
            emptied=sum(not caption.strip() for caption in captions),
        )
    if FLAGS.judged_images:
        judge_other_claims(trial, texts)


if __name__ == "__main__":
    runner.run(define_flags, main)
