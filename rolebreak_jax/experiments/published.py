"""The paper's own figures (Wang et al., arXiv 2607.29412), to show beside ours.

published.csv holds its detection table and its two flipping tables, in percent, as printed.
"""

import csv
import functools
import importlib.resources
from collections.abc import Mapping
from typing import Any

_ARCHITECTURE = ("family", "layers", "heads", "width")


@functools.cache
def _rows() -> dict[tuple[str, ...], dict[str, str]]:
    text = (importlib.resources.files(__package__) / "published.csv").read_text("utf-8")
    key = (*_ARCHITECTURE, "benchmark", "method")
    return {tuple(row[name] for name in key): row for row in csv.DictReader(text.splitlines())}


def published(model: Mapping[str, Any], benchmark: str, method: str, metric: str) -> str | None:
    """The paper's percentage for a model of this architecture, with the digits that it prints."""
    architecture = (str(model.get(name)) for name in _ARCHITECTURE)
    return _rows().get((*architecture, benchmark, method), {}).get(metric) or None
