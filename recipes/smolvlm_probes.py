"""Remakes one of the probes that come with SmolVLM. Run it again to resume.

    python -m recipes.smolvlm_probes --probe=smolvlm/captions --workdir=runs/smolvlm/captions \
        --annotations=instances_train.json,captions_train.json --images=train

It runs `extract` and `train --tune`. Only the prompts differ from those commands': every photograph
is captioned briefly and some at length too, and yes/no questions need only two annotated objects.
"""

import dataclasses
from collections.abc import Sequence

from absl import flags
from ml_collections import ConfigDict

from rolebreak_jax import pipeline, shipped, storage
from rolebreak_jax.configs import default
from rolebreak_jax.data.benchmarks.example import Benchmark
from rolebreak_jax.data.benchmarks.questions import sample_pope
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.method import save_probe
from rolebreak_jax.report.terminal import show_probe
from rolebreak_jax.text.prompts import ANSWER_INSTRUCTION, CAPTION_PROMPT
from rolebreak_jax.traces import WIDE_CHANNELS

# The photographs take these in turn, so that a probe does not come to rely on one wording.
PROMPTS = {
    "long": (
        *(CAPTION_PROMPT, "Describe this image in detail."),
        *(CAPTION_PROMPT, "Can you describe this image?"),
    ),
    "brief": (
        "Describe this image briefly.",
        "Describe the image in one sentence.",
        "Write a short caption for this photo.",
        "What do you see in this picture?",
        "Describe this image briefly.",
    ),
}
PHOTOGRAPHS = {"smolvlm": 1000, "smolvlm-500m": 600}
# A long caption has about 450 tokens, and takes most of the time.
_SHARE_AT_LENGTH = 0.45


def configure(
    probe: str, annotations: Sequence[str], images: str, workdir: str, count: int
) -> ConfigDict:
    """The settings for the features of a probe, such as "smolvlm/captions", on some photographs."""
    model, _, task = probe.partition("/")
    config = default.get_config()
    config.update(
        model=model,
        dtype="bfloat16",
        benchmark="coco" if task == shipped.CAPTIONS else "pope",
        annotations=tuple(annotations),
        images=images,
        num_images=count,
        channels=WIDE_CHANNELS,  # The probe does not read them, but two baselines do.
        workdir=workdir,
    )
    return config


def read_benchmark(config: ConfigDict) -> Benchmark:
    """The config's benchmark, with the prompts that the shipped probes are trained on."""
    benchmark = pipeline.read_benchmark(config)
    if config.benchmark == "pope":
        sample = {"num_images": config.num_images, "seed": config.sample_seed}
        examples, _, _ = sample_pope(config.annotations, ANSWER_INSTRUCTION, **sample, fewest=2)
    else:
        examples = [
            dataclasses.replace(e, id=f"{e.id}:{kind}", kind=kind, prompt=texts[turn % len(texts)])
            for turn, e in enumerate(benchmark.examples)
            for kind, texts in PROMPTS.items()
            if kind == "brief" or turn < _SHARE_AT_LENGTH * len(benchmark.examples)
        ]
    return dataclasses.replace(benchmark, examples=tuple(examples))


def define_flags() -> None:
    settings.flag("probe", str, None, "Which one, such as smolvlm/captions.")
    settings.flag("workdir", str, None, "The folder for its features.")
    settings.flag("annotations", tuple, (), "COCO-format instances and captions files.")
    settings.flag("images", str, None, "The folder of photographs.")
    settings.flag("num_images", int, None, "How many. By default, as for the probe that ships.")
    settings.flag("output", str, None, "Where to save it. By default, over the one that ships.")


def main(_: Sequence[str]) -> None:
    given = flags.FLAGS
    name, workdir, images = map(settings.required_flag, ("probe", "workdir", "images"))
    model, _, task = name.partition("/")
    if model not in PHOTOGRAPHS or task not in (shipped.CAPTIONS, shipped.ANSWERS):
        raise RoleBreakError(f"{name} is not one of SmolVLM's probes, such as smolvlm/captions.")
    count = given.num_images or PHOTOGRAPHS[model]
    config = configure(name, given.annotations, images, workdir, count)
    pipeline.extract(config, read_benchmark(config))
    train_and_save(config, given.output or str(shipped.folder_of(name)))


def train_and_save(config: ConfigDict, output: str) -> None:
    """Tunes a probe on the config's workdir, and saves it in `output` with its card."""
    config.tune = True
    save_probe(output, probe := pipeline.train(config))
    card = storage.as_path(config.workdir) / "probe" / "README.md"
    card.copy(storage.as_path(output) / card.name, overwrite=True)
    show_probe(probe, output)


if __name__ == "__main__":
    runner.run(define_flags, main)
