"""Writes figures/ and report.html from what analysis.json holds."""

import base64
import contextlib
import textwrap
from typing import Any

from etils import epath

from rolebreak_jax import storage
from rolebreak_jax.report import pages, plots
from rolebreak_jax.report.analysis_figures import FIGURES
from rolebreak_jax.report.analysis_tables import TABLES, conditions, omissions

_FORMATS = ("png", "pdf")
_GROUPS = {
    "finding1": "Finding 1",
    "finding2": "Finding 2",
    "finding3": "Finding 3",
    "ablations": "Ablation",
    "case_study": "Case study",
    "controls": "Control",
}
# A longer title would not fit above a narrow figure.
_TITLE_WIDTH = 100

_Section = dict[str, Any]


def write_report(workdir: storage.PathLike, results: _Section) -> None:
    """Writes the page and its figures, unless those for these results are there already."""
    root = storage.as_path(workdir)
    done = [name for name, section in results["analyses"].items() if section["status"] == "done"]
    paths = {name: {k: root / "figures" / f"{name}.{k}" for k in _FORMATS} for name in FIGURES}
    if _is_current(root / "report.html", results) and all(
        path.exists() for name in done for path in paths[name].values()
    ):
        return
    source = textwrap.fill(results["title"], _TITLE_WIDTH, max_lines=2, placeholder=" ...")
    gate = next((s["gate"] for s in results["analyses"].values() if "gate" in s), None)
    sections = []
    for name, section in results["analyses"].items():
        view = section | {"name": name, "chapter": _GROUPS[section["group"]]}
        if name in done:
            view |= _illustrate(name, section, source, paths[name])
        else:  # A figure from earlier features would mislead.
            for path in paths[name].values():
                with contextlib.suppress(OSError):
                    path.unlink(missing_ok=True)
        sections.append(view)
    storage.write_text(
        root / "report.html",
        pages.render("analysis.html", **results, gate=gate, sections=sections),
    )


def _is_current(page: epath.Path, results: _Section) -> bool:
    try:
        return results["checksum"].encode() in page.read_bytes()
    except OSError:
        return False


def _illustrate(
    name: str, section: _Section, source: str, paths: dict[str, epath.Path]
) -> _Section:
    with plots.styled():
        figure = FIGURES[name](section)
        files = plots.export(figure, source)
    for kind, path in paths.items():
        with storage.writing(path) as file:
            file.write(files[kind])
    return {
        "image": base64.b64encode(files["png"]).decode(),
        "wide": figure.get_figwidth() == plots.WIDE,
        "tables": list(TABLES[name](section)),
        "conditions": conditions(section),
        "omissions": omissions(section),
    }
