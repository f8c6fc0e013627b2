"""How memory, time and the number of programs grow with an image's size and a run's length."""

import collections
import dataclasses
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags
from PIL import Image

import rolebreak_jax as rb
from benchmarks.abstract import AbstractModel
from benchmarks.common import clock, in_a_new_process, peak_bytes, report
from rolebreak_jax import demo
from rolebreak_jax.data.benchmarks.example import Benchmark
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.demo.datasets import write_datasets
from rolebreak_jax.extraction import Settings, extract
from rolebreak_jax.models import memory

LLAVA = flags.DEFINE_string("llava", "llava-hf/llava-1.5-7b-hf", "Has the config and tokenizer.")
QWEN = flags.DEFINE_string("qwen", "Qwen/Qwen3-VL-8B-Instruct", "Has the config and tokenizer.")
ANNOTATIONS = flags.DEFINE_list("annotations", None, "POPE's three files.", required=True)
SIZES = flags.DEFINE_string("sizes", None, "A COCO instances file that lists POPE's images.")
PARTS = flags.DEFINE_list("parts", ["tokens", "programs", "images"], "Which to measure.")


def memory_by_image_tokens() -> None:
    for side in (32, 56, 100):
        model = AbstractModel(QWEN.value)
        rb.trace(model, Image.new("RGB", (32 * side, 32 * side)), "Is there a dog?", "Yes")
        temporary = {
            f"{function.__name__}_gb": traced.lower().compile().memory_analysis().temp_size_in_bytes
            / 1e9
            for function, traced in model.devices.programs.values()
        }
        cache = memory.cache_bytes(model.family.decoder_config, "bfloat16", 1, side**2)
        report(image_tokens=side**2, cache_gb=cache / 1e9, **temporary)


def programs_of_a_pope_run() -> None:
    """Blank images stand in for POPE's. Their sizes are the real ones if `--sizes` is given."""
    listed = json.loads(Path(SIZES.value).read_text())["images"] if SIZES.value else []
    sizes = {image["file_name"]: (image["width"], image["height"]) for image in listed}
    benchmark = dataclasses.replace(
        load_benchmark("pope", ANNOTATIONS.value),
        evidence=lambda name: Image.new("RGB", sizes[name] if sizes else (640, 480)),
    )
    for metadata in (LLAVA.value, QWEN.value):
        for as_accelerator in (True, False):
            _count_programs(AbstractModel(metadata, as_accelerator), benchmark)


def _count_programs(model: AbstractModel, benchmark: Benchmark) -> None:
    with tempfile.TemporaryDirectory() as workdir:
        extract(lambda: model, benchmark, workdir, Settings())
    names = [function.__name__ for function, _ in model.devices.programs.values()]
    padding = model.devices.padding / model.devices.tokens
    counts = collections.Counter(names)
    report(model=model.family.name, on_cpu=model.devices.on_cpu, **counts, padding=padding)


def _extract_demo_scenes(annotations: list[str], images: str, count: int) -> None:
    model = rb.load_model(Path(demo.__file__).parent / "model")
    benchmark: Benchmark = load_benchmark("pope", annotations, images=images, limit=count)
    with tempfile.TemporaryDirectory() as workdir, clock() as taken:
        extract(lambda: model, benchmark, workdir, Settings())
    report(images=count, seconds=taken.seconds - taken.compiling, peak_gb=peak_bytes() / 1e9)


def cost_by_images() -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = write_datasets(folder, questions=5000, captions=1)
        for count in (500, 5000):
            in_a_new_process(_extract_demo_scenes, files.annotations["pope"], files.images, count)


def main(_: Sequence[str]) -> None:
    parts = {
        "tokens": memory_by_image_tokens,
        "programs": programs_of_a_pope_run,
        "images": cost_by_images,
    }
    for part in PARTS.value:
        parts[part]()


if __name__ == "__main__":
    app.run(main)
