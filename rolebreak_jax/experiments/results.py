"""Where results.json lies, and reading it back."""

import functools
import itertools
import operator
from collections.abc import Iterator
from typing import Any

from etils import epath

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError

FORMAT_VERSION = 1
_SECTIONS = {"version": str, "benchmark": str, "unit": str} | dict.fromkeys(
    ("model", "settings", "data", "methods", "skipped", "unfinished"), dict
)


def results_path(workdir: storage.PathLike) -> epath.Path:
    return storage.as_path(workdir) / "results.json"


def read_results(workdir: storage.PathLike) -> dict[str, Any]:
    path = results_path(workdir)
    if not path.exists():
        raise RoleBreakError(f"{workdir} has no results.json. Run `rolebreak evaluate` on it.")
    results = storage.read_json(path)
    if results.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise RoleBreakError(
            f"{path} has format version {results['format_version']!r}, but this release reads "
            f"version {FORMAT_VERSION}. Upgrade rolebreak-jax."
        )
    if wrong := next(_malformed(results), None):
        raise RoleBreakError(
            f"{path} is not as `rolebreak evaluate` wrote it: `{wrong}` is missing or "
            "malformed. Run that command again."
        )
    return results


def _has_figures(section: Any, *paths: tuple[str, ...]) -> bool:
    """Whether the section, and each of its seeds, has a fraction at every path."""
    try:
        parts = [section, *section["per_seed"].values()]
        return all(0 <= functools.reduce(operator.getitem, p, x) <= 1 for x in parts for p in paths)
    except (KeyError, TypeError, AttributeError):
        return False


def _malformed(results: dict[str, Any]) -> Iterator[str]:
    yield from (key for key, kind in _SECTIONS.items() if not isinstance(results.get(key), kind))
    for name, method in results["methods"].items():
        whole = _has_figures(method, ("auroc",), ("auprc",))
        if not (whole and {"auroc_std", "auprc_std", "control"} <= method.keys()):
            yield f"methods.{name}"
    paths = itertools.product(("before", "after"), ("accuracy", "macro_f1"))
    if "flipping" in results and not _has_figures(results["flipping"], *paths):
        yield "flipping"
