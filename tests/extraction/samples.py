"""Small benchmarks on disk, and ways to run the commands on them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from rolebreak_jax import pipeline
from rolebreak_jax.configs import default
from tests.models.checkpoints import picture

ROOT = Path(__file__).resolve().parents[2]
OBJECTS = ("dog", "cat", "dining table", "bus")
RESPONSE = "A dog sits.  A bus is red, and a dog sits"
SPANS = [(0, 11, False), (13, 25, True), (33, 41, False)]


def write_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)


def write_inputs(folder, count):
    """Each benchmark's settings, by name. The two POPE subsets share half of their questions."""
    (folder / "images").mkdir(parents=True)
    names = [f"{index:012d}.png" for index in range(1, count + 1)]
    for index, name in enumerate(names):
        picture(index, 70 + 20 * (index % 3), 64).save(folder / "images" / name)
    pope = []
    for subset, absent in (("random", 1), ("popular", 2)):
        rows = [
            {
                "image": name,
                "text": f"Is there a {OBJECTS[(i + k) % 4]} in the image?",
                "label": label,
            }
            for i, name in enumerate(names)
            for k, label in ((0, "yes"), (absent, "no"))
        ]
        rows = [row | {"question_id": number} for number, row in enumerate(rows, 1)]
        pope.append(write_lines(folder / f"coco_pope_{subset}.json", rows))
    spans = [{"start": start, "end": end, "hallucinated": wrong} for start, end, wrong in SPANS]
    rows = [
        {"image": n, "prompt": "Describe.", "response": RESPONSE, "spans": spans} for n in names
    ]
    instances = {
        "images": [{"id": i, "file_name": name} for i, name in enumerate(names, 1)],
        "categories": [{"id": 1, "name": "dog"}],
        "annotations": [{"id": 1, "image_id": 1, "category_id": 1}],
    }
    (folder / "instances.json").write_text(json.dumps(instances))
    files = {
        "pope": tuple(pope),
        "custom": (write_lines(folder / "spans.jsonl", rows),),
        "coco": (str(folder / "instances.json"),),
    }
    images = str(folder / "images")
    return {k: {"benchmark": k, "annotations": v, "images": images} for k, v in files.items()}


def extract(**settings):
    config = default.get_config()
    config.update({k: str(v) if isinstance(v, Path) else v for k, v in settings.items()})
    pipeline.extract(config)


def as_flags(settings):
    return [f"--{k}={','.join(v) if isinstance(v, tuple) else v}" for k, v in settings.items()]


def start(arguments, devices=1, **environment):
    """Python in another process, with that many CPU devices."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        out, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    return process.returncode, out, errors


def assert_same_rows(ours, theirs):
    assert len(ours) > 0
    assert ours.ids.tolist() == theirs.ids.tolist()
    assert ours.labels.tolist() == theirs.labels.tolist()
    assert ours.responses == theirs.responses
    np.testing.assert_allclose(ours.allocations, theirs.allocations, atol=2e-5)
    np.testing.assert_allclose(ours.logprobs, theirs.logprobs, atol=2e-4)
