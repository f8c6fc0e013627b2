"""The paper's own figures (Wang et al., arXiv 2607.29412), to show beside ours.

published.csv holds the numbers of the paper's tables, in the units and digits that it prints. A
row is named by a benchmark and by the path of the same figure in our results. A column is a model.
"""

import csv
import functools
import importlib.resources
from collections.abc import Mapping
from typing import Any

# The column of the figures that the paper pools over its six models.
ALL_MODELS = "all"
# By family, attention layers, heads and width.
PAPER_MODELS = {
    ("llava", 32, 32, 4096): "llava_7b",
    ("llava", 40, 40, 5120): "llava_13b",
    ("instructblip", 32, 32, 4096): "instructblip",
    ("minigpt4", 32, 32, 4096): "minigpt4",
    ("qwen3_vl", 36, 32, 4096): "qwen3_vl",
    ("qwen3_5", 8, 16, 4096): "qwen3_5",
}
PAPER_BENCHMARKS = ("pope", "amber", "mhaldetect", "coco")


@functools.cache
def _rows() -> dict[tuple[str, str], dict[str, str]]:
    text = (importlib.resources.files(__package__) / "published.csv").read_text("utf-8")
    return {(row["benchmark"], row["path"]): row for row in csv.DictReader(text.splitlines())}


def paper_model(model: Mapping[str, Any]) -> str:
    """Which of the paper's models has this model's family and size, or "" if none has."""
    architecture = tuple(model.get(key) for key in ("family", "layers", "heads", "width"))
    return next((name for key, name in PAPER_MODELS.items() if key == architecture), "")


def published(model: str, benchmark: str, path: str) -> str:
    """Looks up one figure of the paper.

    Args:
      model: What `paper_model` gave, or `ALL_MODELS`.
      benchmark: A benchmark's name, or "coco500" for the sample that the findings use.
      path: The keys that lead to our figure, such as "methods/role_break/auroc".

    Returns:
      The text that the paper prints, such as "96.98" or "97.06 ± 0.34", or "" if it has none.
    """
    # A row without a benchmark, such as a detector's size, holds for all of them.
    row = _rows().get((benchmark, path)) or _rows().get(("", path), {})
    return row.get(model, "")
