"""The time and memory of `rolebreak detect` with the photograph model, as whole processes."""

import os
import shutil
import statistics
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags
from PIL import Image

from benchmarks.common import report, run_process

IMAGES = flags.DEFINE_string("images", None, "A folder of JPEG photographs.", required=True)
COUNT = flags.DEFINE_integer("count", 200, "How many of them make the folder.")
PHONE_COUNT = flags.DEFINE_integer("phone_count", 64, "How many are also enlarged to 12 MP.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "Timed runs on one photograph.")
PYTHON = flags.DEFINE_string("python", sys.executable, "The interpreter that has the package.")


def detect(*arguments: str) -> tuple[float, float]:
    """One process's seconds, and its peak resident memory in GB."""
    command = [PYTHON.value, "-P", "-m", "rolebreak_jax.launch.main", "detect", *arguments]
    return run_process(command)


def measure_folder(name: str, folder: Path) -> None:
    """The first run compiles this batch size, and the second is the one reported."""
    count = len(list(folder.iterdir()))
    first, _ = detect(f"--input={folder}")
    seconds, peak = detect(f"--input={folder}")
    figures = {"first_seconds": first, "seconds": seconds, "peak_gb": peak}
    report(job=name, photographs=count, per_second=count / seconds, **figures)


def main(_: Sequence[str]) -> None:
    photographs = sorted(Path(IMAGES.value).glob("*.jpg"))[: COUNT.value]
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = f"{scratch}/compiled"
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.02"
        first = detect(f"--image={photographs[0]}")[0]
        runs = [detect(f"--image={photographs[0]}") for _round in range(ROUNDS.value)]
        seconds, peaks = zip(*runs, strict=True)
        figures = {"seconds": statistics.median(seconds), "slowest": max(seconds)}
        report(job="one photograph", first_seconds=first, **figures, peak_gb=max(peaks))

        small, phone = (Path(tempfile.mkdtemp(dir=scratch)) for _ in range(2))
        for photograph in photographs:
            shutil.copyfile(photograph, small / photograph.name)
        measure_folder("a folder", small)
        for photograph in photographs[: PHONE_COUNT.value]:
            Image.open(photograph).resize((4032, 3024)).save(phone / photograph.name, quality=92)
        if PHONE_COUNT.value:
            measure_folder("a folder of 12-megapixel photographs", phone)


if __name__ == "__main__":
    app.run(main)
