"""Real POPE questions on a pretrained text model, which is given each image as its objects' names.

`benchmarks/real_weights.py` runs all 9,000 on any text model. This is a small part of that run.
"""

import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.usefixtures("hub")
def test_pretrained_heads_tell_a_supported_answer_from_an_unsupported_one(shared, tmp_path):

    flags = {
        "model": "distilbert/distilgpt2",
        "annotations": shared / "data/pope/coco_pope_random.json",
        "instances": shared / "data/coco/pope_val2014/instances_pope500.json",
        "output": tmp_path,
        "limit": 60,
        "steps": "extract,train",
    }
    script = [sys.executable, "-m", "benchmarks.real_weights"]
    arguments = [f"--{name}={value}" for name, value in flags.items()]
    subprocess.run(script + arguments, check=True, cwd=Path(__file__).parents[2])
    metrics = json.loads((tmp_path / "work/probe/probe.json").read_text())["info"]["metrics"]
    assert metrics["auroc"] > 0.7
