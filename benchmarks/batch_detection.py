"""Peak memory of `detect --input` on a long file, and its resuming after a kill.

    rolebreak demo --workdir=runs/demo
    python -m benchmarks.batch_detection --demo=runs/demo --rows=100000

The rows are given yes/no answers about a few scenes, which is the least work for the model. A short
file is scored first, for comparison. The long run is killed halfway, and then started again.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

_DEMO = flags.DEFINE_string("demo", "runs/demo", "The workdir of `rolebreak demo`.")
_ROWS = flags.DEFINE_integer("rows", 100_000, "Rows in the long file.")
_SHORT = flags.DEFINE_integer("short_rows", 1024, "Rows in the short file.")
_ROWS_PER_SCENE, _SCENES = 64, 8


def write_rows(path: Path, count: int) -> None:
    with path.open("w") as file:
        for id in range(count):
            row = {
                "id": id,
                "image": f"scene_{1 + id // _ROWS_PER_SCENE % _SCENES:012d}.png",
                "prompt": f"Is there a {('dog', 'cat')[id % 2]} in the image?",
                "response": ("Yes", "No")[id // 2 % 2],
            }
            print(json.dumps(row), file=file)


def detect(rows: Path, output: Path, kill_at_bytes: int | None = None) -> dict[str, float]:
    """Runs the command to its end, or until the output has this size, and says what it used."""
    demo = _DEMO.value
    arguments = [f"--model={demo}/model", f"--probe={demo}/pope/probe"]
    arguments += [f"--images={demo}/data/images", f"--input={rows}", f"--output={output}"]
    command = [sys.executable, "-m", "rolebreak_jax.launch.main", "detect", *arguments]
    process = subprocess.Popen(command)
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        if kill_at_bytes and output.exists() and output.stat().st_size >= kill_at_bytes:
            os.kill(process.pid, 9)
        time.sleep(0.2)
    process.returncode, usage = os.waitstatus_to_exitcode(ended[1]), ended[2]
    with output.open() as lines:
        return {
            "status": process.returncode,
            "lines": sum(1 for _ in lines),
            "peak_megabytes": round(usage.ru_maxrss / 1024),  # Linux counts in kilobytes.
            "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 1),
        }


def main(_: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        short, long, reference, output = (Path(folder) / f"{n}.jsonl" for n in "abcd")
        write_rows(short, _SHORT.value)
        write_rows(long, _ROWS.value)
        results = {"short": detect(short, reference)}
        halfway = reference.stat().st_size * _ROWS.value // _SHORT.value // 2
        results["killed"] = detect(long, output, halfway)
        results["resumed"] = detect(long, output)

        # The rows repeat, so the short run's first lines give every line's probability.
        period = _ROWS_PER_SCENE * _SCENES
        expected = [json.loads(line) for line in reference.read_text().splitlines()[:period]]
        ids, error = [], 0.0
        with output.open() as lines:
            for number, line in enumerate(map(json.loads, lines)):
                ids.append(int(line["id"]))
                found, wanted = (row["spans"][0] for row in (line, expected[number % period]))
                error = max(error, abs(found["probability"] - wanted["probability"]))
    checks = {"each_row_once_in_order": ids == list(range(_ROWS.value)), "largest_error": error}
    print(json.dumps(results | checks, indent=2))


if __name__ == "__main__":
    app.run(main)
