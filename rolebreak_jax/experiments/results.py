"""Where results.json lies, and reading it back."""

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
    wrong = [key for key, kind in _SECTIONS.items() if not isinstance(results.get(key), kind)]
    wrong = wrong or [f"methods.{k}" for k, v in results["methods"].items() if not _is_whole(v)]
    if wrong:
        raise RoleBreakError(
            f"{path} is not as `rolebreak evaluate` wrote it: `{wrong[0]}` is missing or "
            "malformed. Run that command again."
        )
    return results


def _is_whole(method: Any) -> bool:
    try:
        figures = [method, *method["per_seed"].values()]
        numbers = all(0 <= figure[key] <= 1 for figure in figures for key in ("auroc", "auprc"))
        return numbers and {"auroc_std", "auprc_std", "control"} <= method.keys()
    except (KeyError, TypeError, AttributeError):
        return False
