"""How memory, time and the number of programs grow with an image's size and a run's length."""

import dataclasses
import functools
import multiprocessing
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import app, flags
from PIL import Image

import rolebreak_jax as rb
from benchmarks.common import clock, peak_bytes, report
from rolebreak_jax import demo
from rolebreak_jax.data.benchmarks.example import Benchmark
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.demo.datasets import write_datasets
from rolebreak_jax.engine import programs
from rolebreak_jax.extraction.extract import Settings, extract
from rolebreak_jax.models import memory
from rolebreak_jax.models.devices import Devices
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.model import Model, read_family
from rolebreak_jax.models.nn.layers import is_parameter
from rolebreak_jax.models.nn.precision import stored_type

LLAVA = flags.DEFINE_string("llava", "llava-hf/llava-1.5-7b-hf", "Has the config and tokenizer.")
QWEN = flags.DEFINE_string("qwen", "Qwen/Qwen3-VL-8B-Instruct", "Has the config and tokenizer.")
ANNOTATIONS = flags.DEFINE_list("annotations", None, "POPE's three files.", required=True)
PARTS = flags.DEFINE_list("parts", ["tokens", "programs", "images"], "Which to measure.")


class ShapesOnly(Devices):
    """Runs nothing, and keeps each distinct program that a run would compile."""

    def __init__(self, capacity: int):
        super().__init__()
        self._capacity, self.programs = capacity, dict[Any, tuple[Any, Any]]()

    def capacity(self) -> int:
        return self._capacity

    def run(self, function: Any, network: Any, state: Any, batch: Any, **static: Any) -> Any:
        arguments = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (state, batch)
        )
        key = (function, str(arguments), str(static))
        if key not in self.programs:
            traced = jax.jit(functools.partial(function, **static)).trace(network, *arguments)
            self.programs[key] = function, traced
        results = self.programs[key][1].out_info
        return jax.tree.map(
            lambda a: np.broadcast_to(np.zeros((), a.dtype), (1, *a.shape)), results
        )


class AbstractModel(Model):
    """A real config and tokenizer, in bfloat16 on one 40 GB device, with no weights."""

    def __init__(self, metadata: str):
        self.family: Family = read_family(ModelFiles(metadata), {})
        self.name, self.dtype, self.prompt_identity, self.record = metadata, "bfloat16", {}, {}
        self.devices: ShapesOnly = ShapesOnly(40 * 10**9)

        def stored(param: Any) -> Any:
            return param.replace(jax.ShapeDtypeStruct(param.shape, stored_type(param, self.dtype)))

        self.network = jax.tree.map(stored, self.family.network, is_leaf=is_parameter)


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
    model, blank = AbstractModel(LLAVA.value), Image.new("RGB", (336, 336))
    benchmark = dataclasses.replace(
        load_benchmark("pope", ANNOTATIONS.value), evidence=lambda _: blank
    )
    with tempfile.TemporaryDirectory() as workdir:
        extract(lambda: model, benchmark, workdir, Settings())
    functions = [function for function, _ in model.devices.programs.values()]
    kinds = (programs.encode, programs.prefill, programs.score)
    report(**{f"{kind.__name__}_programs": functions.count(kind) for kind in kinds})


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
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                pool.apply(_extract_demo_scenes, (files.annotations["pope"], files.images, count))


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
