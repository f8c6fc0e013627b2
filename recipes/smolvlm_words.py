"""Remakes the word probe of one of the SmolVLMs. Run it again to resume.

    python -m recipes.smolvlm_words --model=smolvlm --workdir=runs/smolvlm \
        --annotations=instances_train.json,captions_train.json --images=train \
        --pairs=replace_obj.json,replace_att.json,replace_rel.json,add_obj.json,add_att.json \
        --aokvqa=questions.json,annotations.json \
        --genome=question_answers.json --genome_images=VG_100K

It runs `extract` on five sources, each into WORKDIR/SOURCE/train, and then `train --tune --mix`.
"""

import collections
import dataclasses
from collections.abc import Collection, Iterator, Sequence

from absl import flags
from ml_collections import ConfigDict

from rolebreak_jax import pipeline, shipped
from rolebreak_jax.data.benchmarks.example import UNLABELLED, Benchmark
from rolebreak_jax.data.formats.evidence import photograph_key
from rolebreak_jax.data.formats.folders import list_pictures
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.recipes import smolvlm_probes

SOURCES = (UNLABELLED, "captions", "pairs", "genome", "aokvqa")
# The larger model gets less of these two, because it takes longer. The first says how many of the
# captioned photographs are asked about. The second is for each photograph and kind of question.
ASKED_PHOTOGRAPHS = {"smolvlm": 600, "smolvlm-500m": 128}
MOST_QUESTIONS = {"smolvlm": 8, "smolvlm-500m": 4}
# One person answered each of Visual Genome's questions. For any other kind than these, a right
# answer in other words would too often count as wrong.
_CLEAR_KINDS = ("colour", "count")
_ANSWER_TOKENS = 8


def on_photographs(benchmark: Benchmark, image_ids: Collection[str]) -> Benchmark:
    """The examples about these photographs."""
    keys = set(map(photograph_key, image_ids))
    kept = (example for example in benchmark.examples if photograph_key(example.image_id) in keys)
    return dataclasses.replace(benchmark, examples=tuple(kept))


def colours_and_counts(benchmark: Benchmark, model: str, *, for_test: bool) -> Benchmark:
    """Visual Genome's questions on colours and counts. Every second photograph is for the test."""
    photographs = sorted({example.image_id for example in benchmark.examples})
    asked: dict[tuple[str, str], set[str]] = collections.defaultdict(set)
    kept = []
    for example in on_photographs(benchmark, photographs[for_test::2]).examples:
        alike = asked[example.image_id, example.kind]
        is_wanted = example.kind in _CLEAR_KINDS and len(alike) < MOST_QUESTIONS[model]
        if is_wanted and example.prompt not in alike:
            alike.add(example.prompt)
            kept.append(example)
    return dataclasses.replace(benchmark, examples=tuple(kept))


def sources(split: str, count: int) -> Iterator[tuple[ConfigDict, Benchmark]]:
    """Yields each source that the flags name, for "train" or "test", with `count` captioned."""
    given = flags.FLAGS

    def configured(source: str, **changes: object) -> ConfigDict:
        folder = f"{given.workdir}/{source}/{split}"
        probe = f"{given.model}/{shipped.CAPTIONS}"
        config = smolvlm_probes.configure(probe, given.annotations, given.images, folder, count)
        config.update(changes | ({"channels": ()} if changes else {}))
        return config

    def open_questions(source: str, **files: object) -> ConfigDict:
        return configured(source, benchmark="vqa", max_new_tokens=_ANSWER_TOKENS, **files)

    captions = smolvlm_probes.read_benchmark(config := configured("captions"))
    yield config, captions
    captioned = list(dict.fromkeys(example.image_id for example in captions.examples))
    config = configured("pairs", benchmark="pairs", annotations=tuple(given.pairs))
    in_folder = list_pictures(given.images).pictures
    yield config, on_photographs(pipeline.read_benchmark(config), in_folder)
    config = open_questions("aokvqa", annotations=tuple(given.aokvqa))
    yield config, on_photographs(pipeline.read_benchmark(config), captioned)
    config = open_questions("genome", annotations=tuple(given.genome), images=given.genome_images)
    genome = pipeline.read_benchmark(config)
    yield config, colours_and_counts(genome, given.model, for_test=split == "test")
    if split == "train":
        config = configured(UNLABELLED, benchmark=UNLABELLED, annotations=())
        asked = on_photographs(captions, captioned[: ASKED_PHOTOGRAPHS[given.model]]).examples
        bare = tuple(dataclasses.replace(e, objects=None, unsure=frozenset()) for e in asked)
        yield config, dataclasses.replace(pipeline.read_benchmark(config), examples=bare)


def train(model: str, workdir: str, output: str | None) -> None:
    first, *others = (f"{workdir}/{source}/train" for source in SOURCES)
    config = smolvlm_probes.configure(f"{model}/{shipped.WORDS}", (), "", first, 1)
    config.mix = tuple(others)
    smolvlm_probes.train_and_save(config, output or str(shipped.folder_of(f"{model}/words")))


def define_source_flags() -> None:
    settings.flag("model", str, None, "smolvlm or smolvlm-500m.")
    settings.flag("workdir", str, None, "The folder for the features of all the sources.")
    settings.flag("annotations", tuple, (), "COCO-format instances and captions files.")
    settings.flag("images", str, None, "The folder of those photographs.")
    settings.flag("pairs", tuple, (), "SugarCrepe's files.")
    settings.flag("aokvqa", tuple, (), "A-OKVQA's questions and annotations, in VQA's format.")
    settings.flag("genome", tuple, (), "Visual Genome's question_answers.json.")
    settings.flag("genome_images", str, None, "The folder of its photographs.")


def define_flags() -> None:
    define_source_flags()
    settings.flag("output", str, None, "Where to save it. By default, over the one that ships.")


def main(_: Sequence[str]) -> None:
    model, workdir, *_ = map(settings.required_flag, ("model", "workdir", "images"))
    if model not in ASKED_PHOTOGRAPHS:
        raise RoleBreakError(f"--model is {' or '.join(ASKED_PHOTOGRAPHS)}, not {model}.")
    for config, benchmark in list(sources("train", smolvlm_probes.PHOTOGRAPHS[model])):
        pipeline.extract(config, benchmark)
    train(model, workdir, flags.FLAGS.output)


if __name__ == "__main__":
    runner.run(define_flags, main)
