"""A workdir's files of results: reading them, naming them, and never losing earlier ones."""

import contextlib
import functools
import hashlib
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from absl import logging
from etils import epath

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED
from rolebreak_jax.errors import RoleBreakError, reason

if TYPE_CHECKING:
    from rolebreak_jax.store.features import Features

FORMAT_VERSION = 1
_SECTIONS = {"version": str, "benchmark": str, "unit": str} | dict.fromkeys(
    ("model", "settings", "data", "methods", "skipped", "unfinished"), dict
)
# A benchmark's name only says how its files are laid out. The images may be anyone's.
_FORMATS = {"pope": "POPE", "amber": "AMBER", "mhaldetect": "M-HalDetect", "coco": "COCO"}


def run_title(features: "Features") -> str:
    """Names the model and the data, as plain text for the top of a table or report.

    A model's name may be no more than a folder called "model", so its family and fingerprint
    follow. A store keeps no paths, so the data is named by its format and its first image.
    """
    manifest, images = features.manifest, set(features.image_ids.tolist())
    model, layout = manifest.model, _FORMATS.get(manifest.benchmark)
    labels, labeller = manifest.settings.get("labels"), manifest.settings.get(MODEL_LABELLED)
    return (
        f"{model['name']} ({model['family']} {model['fingerprint'][:8]})"
        + (f", first {model['first_layers']} layers," if "first_layers" in model else "")
        + (" on model-labelled " if labeller else " on ")
        + (f"{layout}-style " if layout else "")
        + f"{manifest.scored_unit.examples} for {len(images):,} images such as {min(images)}"
        + (f", with the labels of {', '.join(labels['files'])}" if labels else "")
        + (f", labelled by {labeller}" if labeller else "")
    )


def resume(
    path: epath.Path, usable: Callable[[dict[str, Any]], bool], companions: Sequence[str] = ()
) -> dict[str, Any] | None:
    """Finds the results that a run can continue, and keeps those that it is about to replace.

    Call it before the first write to `path`. If the file there is not usable, it is copied to a
    folder of its own under `earlier/`, beside it. A later run with its settings finds it there.

    Args:
      path: A JSON file in a workdir, such as results.json. It need not exist.
      usable: Whether a file's content is intact, and for this run's features and settings.
      companions: Files and folders beside `path` that are made from it, to be kept with it.

    Returns:
      The content of `path` if that is usable, or else of the fullest usable copy, or else None.
    """
    if (current := _read_if(usable, path)) is not None:
        return current
    earlier = path.parent / "earlier"
    if path.exists():
        try:
            # The content names the folder, so no copy can replace a different one.
            folder = earlier / f"{path.stem}-{hashlib.sha256(path.read_bytes()).hexdigest()[:8]}"
            for name in (*companions, path.name):
                _copy(path.parent / name, folder / name)
        except OSError as error:
            raise RoleBreakError(f"Cannot keep a copy of {path}: {reason(error)}.") from error
        logging.warning("This run cannot continue %s, which is kept in %s.", path, folder)
    names = sorted(storage.names_in(earlier)) if earlier.exists() else []
    copies = [_read_if(usable, earlier / name / path.name) for name in names]
    return max(filter(None, copies), key=lambda copy: len(str(copy)), default=None)


def _read_if(usable: Callable[[dict[str, Any]], bool], path: epath.Path) -> dict[str, Any] | None:
    with contextlib.suppress(RoleBreakError):
        if path.exists() and usable(content := storage.read_json(path)):
            return content
    return None


def _copy(source: epath.Path, target: epath.Path) -> None:
    if source.is_dir():
        for name in storage.names_in(source):
            _copy(source / name, target / name)
    elif source.exists():
        with storage.writing(target) as file:
            file.write(source.read_bytes())


def results_path(workdir: storage.PathLike) -> epath.Path:
    return storage.as_path(workdir) / "results.json"


def read_results(workdir: storage.PathLike) -> dict[str, Any]:
    """Reads a workdir's results.json, and refuses one that `evaluate` could not have written."""
    path = results_path(workdir)
    if not path.exists():
        raise RoleBreakError(f"{workdir} has no results.json. Run `rolebreak evaluate` on it.")
    return _read_checked(path, "evaluate", malformed_keys)


def read_analysis(workdir: storage.PathLike) -> dict[str, Any]:
    """Reads a workdir's analysis.json in the same way. A workdir without one gives {}."""

    def malformed(analysis: dict[str, Any]) -> Iterator[str]:
        sections = ("model", "settings", "data", "analyses")
        return (key for key in sections if not isinstance(analysis.get(key), dict))

    path = storage.as_path(workdir) / "analysis.json"
    return _read_checked(path, "analyze", malformed) if path.exists() else {}


def _read_checked(
    path: epath.Path, command: str, malformed: Callable[[dict[str, Any]], Iterator[str]]
) -> dict[str, Any]:
    content = storage.read_json(path)
    if content.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise RoleBreakError(
            f"{path} has format version {content['format_version']!r}, but this release reads "
            f"version {FORMAT_VERSION}. Upgrade rolebreak-jax."
        )
    if wrong := next(malformed(content), None):
        raise RoleBreakError(
            f"{path} is not as `rolebreak {command}` wrote it: `{wrong}` is missing or "
            "malformed. Run that command again."
        )
    return content


def _has_figures(section: Any, *paths: tuple[str, ...]) -> bool:
    """Whether the section, and each of its seeds, has a fraction at every path."""
    try:
        parts = [section, *section["per_seed"].values()]
        return all(0 <= functools.reduce(operator.getitem, p, x) <= 1 for x in parts for p in paths)
    except (KeyError, TypeError, AttributeError):
        return False


def malformed_keys(results: dict[str, Any]) -> Iterator[str]:
    """The keys of results.json that are missing or hold the wrong thing. Stop at the first."""
    yield from (key for key, kind in _SECTIONS.items() if not isinstance(results.get(key), kind))
    for name, method in results["methods"].items():
        whole = _has_figures(method, ("auroc",), ("auprc",))
        if not (whole and {"auroc_std", "auprc_std", "control"} <= method.keys()):
            yield f"methods.{name}"
    paths = itertools.product(("before", "after"), ("accuracy", "macro_f1"))
    if "flipping" in results and not _has_figures(results["flipping"], *paths):
        yield "flipping"
