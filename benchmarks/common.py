"""What the benchmarks share: random checkpoints at real width, clocks, and POPE's files."""

import collections
import contextlib
import dataclasses
import json
import multiprocessing
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import ml_dtypes
import numpy as np
import safetensors.numpy

from rolebreak_jax.data.benchmarks.example import Benchmark
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.experiments import metrics
from rolebreak_jax.models.loading.checkpoint import ModelFiles
from rolebreak_jax.models.loading.weights import expected_shapes
from rolebreak_jax.models.model import read_family
from rolebreak_jax.store.features import Features

_INDEX = "model.safetensors.index.json"
_COMPILE_EVENTS = (
    "jaxpr_trace_duration",
    "jaxpr_to_mlir_module_duration",
    "backend_compile_duration",
)


def write_random_checkpoint(metadata: str, folder: Path, layers: int | None = None) -> Path:
    """A checkpoint with a real model's small files, and random weights in its own type.

    At full depth it has the real index. With fewer `layers`, the towers shrink in proportion, so
    that they keep their share of the work.
    """
    if (folder / _INDEX).exists():
        return folder
    source = ModelFiles(metadata).folder
    weights = shutil.ignore_patterns("*.safetensors*", "*.bin")
    shutil.copytree(
        source, folder, ignore=weights, copy_function=shutil.copyfile, dirs_exist_ok=True
    )
    folder.chmod(0o755)
    config = read_family(ModelFiles(folder), {}).config
    if layers is not None:
        _shrink(config, layers)
        config.save_pretrained(folder)
    family = read_family(ModelFiles(folder), {})
    shapes = expected_shapes(family.network, family.naming())
    if layers is None:
        files = json.loads((source / _INDEX).read_text())["weight_map"]
    else:
        files = {name: f"model-{zlib.crc32(name.encode()) % 4}.safetensors" for name in shapes}
    dtype = ml_dtypes.bfloat16 if "qwen" in family.name else np.float16
    rng = np.random.default_rng(0)
    # Windows of one pool: drawing billions of numbers would take longer than the benchmark.
    pool = (0.02 * rng.standard_normal(1 << 24, np.float32)).astype(dtype)

    def tensor(name: str) -> np.ndarray:
        shape = shapes.get(name, (1,))  # The port never reads the others.
        if "norm" in name.lower() and name.endswith("weight"):
            return np.ones(shape, dtype)
        return np.resize(pool[rng.integers(1 << 20) :], shape)

    for file in sorted(set(files.values())):
        tensors = {name: tensor(name) for name in files if files[name] == file}
        safetensors.numpy.save_file(tensors, folder / file, {"format": "pt"})
        del tensors
    (folder / _INDEX).write_text(json.dumps({"metadata": {}, "weight_map": files}))
    return folder


def _shrink(config: Any, layers: int) -> None:
    text, vision = config.text_config, config.vision_config
    share = layers / text.num_hidden_layers
    text.num_hidden_layers = layers
    if getattr(text, "layer_types", None):
        text.layer_types = text.layer_types[:layers]
    field = "depth" if hasattr(vision, "depth") else "num_hidden_layers"
    depth = max(round(getattr(vision, field) * share), 2)
    setattr(vision, field, depth)
    if getattr(vision, "deepstack_visual_indexes", None):
        vision.deepstack_visual_indexes = list(range(depth))[-3:]
    if hasattr(config, "qformer_config"):
        config.qformer_config.num_hidden_layers = 2 * max(round(6 * share), 1)


def pope_on(annotations: Sequence[str], images: str, count: int) -> Benchmark:
    """All POPE questions about the first `count` of its photographs that the folder has."""
    benchmark = load_benchmark("pope", annotations, images=images)
    names = dict.fromkeys(example.image_id for example in benchmark.examples)
    chosen = [name for name in names if (Path(images) / name).exists()][:count]
    if len(chosen) < count:
        sys.exit(f"{images} has {len(chosen)} of POPE's photographs, and {count} are needed.")
    examples = tuple(example for example in benchmark.examples if example.image_id in chosen)
    return dataclasses.replace(benchmark, examples=examples)


@dataclasses.dataclass
class Clock:
    seconds: float = 0.0
    compiling: float = 0.0  # Part of `seconds`: tracing, lowering and compiling.
    programs: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)


@contextlib.contextmanager
def clock() -> Iterator[Clock]:
    reading, spans = Clock(), []

    def listen(event: str, start_time: float, end_time: float, **details: Any) -> None:
        if event.endswith(_COMPILE_EVENTS):
            spans.append((start_time, end_time))
        if event.endswith("backend_compile_duration"):
            reading.programs[str(details.get("fun_name"))] += 1

    jax.monitoring.register_event_time_span_listener(listen)
    start = time.perf_counter()
    try:
        yield reading
    finally:
        reading.seconds = time.perf_counter() - start
        jax.monitoring.unregister_event_time_span_listener(listen)
        reached = 0.0
        for begin, end in sorted(spans):  # Traces nest.
            reading.compiling += max(end - max(begin, reached), 0)
            reached = max(reached, end)


def peak_bytes() -> int:
    """This process's largest resident size so far."""
    status = Path("/proc/self/status")
    if status.exists():  # Unlike ru_maxrss, this does not start from the parent's size.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls a function where it has the memory to itself, so that its peak is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def run_process(command: Sequence[str]) -> tuple[float, float]:
    """One process's seconds, and its peak resident memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed.")
    unit = 1 if sys.platform == "darwin" else 1024  # Linux counts kilobytes, and macOS bytes.
    return time.perf_counter() - start, usage.ru_maxrss * unit / 1e9


def spread(values: Sequence[float]) -> str:
    """The median of some rounds' figures, with their range."""
    return f"{statistics.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"


def times_as_fast(ours: Sequence[float], theirs: Sequence[float]) -> str:
    """Compares seconds round by round, since a shared machine's speed drifts between rounds."""
    return spread([their / our for our, their in zip(ours, theirs, strict=True)])


def rate_with_interval(hits: np.ndarray, images: np.ndarray) -> list[float]:
    """The mean of `hits`, then its 95% interval from resampling the images."""
    _, image = np.unique(images, return_inverse=True)
    sums, counts = np.bincount(image, hits), np.bincount(image)
    draws = np.random.default_rng(0).integers(len(sums), size=(2000, len(sums)))
    bounds = np.quantile(sums[draws].sum(1) / counts[draws].sum(1), [0.025, 0.975])
    return np.round([hits.mean(), *bounds], 4).tolist()


def auroc_draws(test: Features, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The AUROC of these rows under each resampling of the images, which is the same each call."""
    images, image_of = np.unique(test.image_ids[rows], return_inverse=True)
    weights = metrics.image_draws(len(images)).T[image_of].astype(np.float32)
    return metrics.weighted_metrics(test.labels[rows], scores[rows], weights)[0]


def interval(draws: np.ndarray) -> list[float] | None:
    bounds = metrics.percentile_interval(draws)
    return None if bounds is None else bounds.round(4).tolist()


def report(**figures: Any) -> None:
    rounded = {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in figures.items()}
    print(json.dumps(rounded), flush=True)
