"""The tables that span models, from made-up workdirs with the sizes of the paper's models."""

import csv
import importlib.resources
import json
import shutil
import subprocess

import pytest

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.compare import compare
from rolebreak_jax.report.comparison_tables import show_comparison, write_comparison
from rolebreak_jax.report.paper_tables import TABLES
from rolebreak_jax.report.published import PAPER_BENCHMARKS, PAPER_MODELS

NAMES = {"instructblip": "Salesforce/instructblip-vicuna-7b", "minigpt4": "a_b--c & 5% {#1} $~^\\x"}


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


PUBLISHED = rows_of(importlib.resources.files("rolebreak_jax.report") / "published.csv")


def write_workdir(folder, architecture, benchmark, value):
    """Has `value` wherever the paper has a figure for this benchmark, and a seed's likewise."""
    model = PAPER_MODELS[architecture]
    identity = dict(zip(("family", "layers", "heads", "width"), architecture, strict=True))
    header = {
        "model": identity | {"name": NAMES.get(model, model), "fingerprint": model},
        "settings": {"seeds": [42]},
        "data": {"rows": 100, "images": 10, "hallucinated": 50},
    }
    tree = {"methods": {}}
    for row in PUBLISHED:
        *keys, last = row["path"].replace("/change/", "/before/").split("/")
        # A file has no subset called "all": that is the method's own figure.
        if row["benchmark"] in (benchmark, "") and "per_subset/all" not in row["path"]:
            section = tree
            for key in keys:
                section = section.setdefault(key, {})
            section |= {last: 0.9 if "before" in keys[4:] else value}
            section |= {"auroc_std": 0.01} if last == "auroc" else {}
    for name, method in tree["methods"].items():
        figures = dict.fromkeys(("auroc", "auprc"), value if name == "role_break" else 0.5)
        method |= figures | {"auroc_std": 0.01, "auprc_std": 0.01, "control": False}
        method["per_seed"] = {"42": figures}
    if "flipping" in tree:
        tree["flipping"]["per_seed"] = {"42": dict(tree["flipping"])}
    analyses, _ = tree.pop("analyses"), tree.pop("significance")
    results = header | tree | {"version": "0", "unit": "", "skipped": {}, "unfinished": {}}
    results |= {"benchmark": benchmark.removesuffix("500")}
    results |= {"extraction": {"num_images": 2000 if benchmark == "coco" else 500}}
    folder.mkdir()
    (folder / "results.json").write_text(json.dumps(results))
    (folder / "analysis.json").write_text(json.dumps(header | {"analyses": analyses}))
    return folder


@pytest.fixture(scope="module")
def workdirs(tmp_path_factory):
    """The six models score 0.60 to 0.65, and their samples of 500 captions 0.1 more."""
    root = tmp_path_factory.mktemp("grid")
    return {
        (model, benchmark): write_workdir(
            root / f"{model}_{benchmark}",
            architecture,
            benchmark,
            (60 + number + 10 * (benchmark == "coco500")) / 100,
        )
        for number, (architecture, model) in enumerate(PAPER_MODELS.items())
        for benchmark in (*PAPER_BENCHMARKS, "coco500")
    }


@pytest.fixture(scope="module")
def tables(workdirs, tmp_path_factory):
    write_comparison(compare(list(workdirs.values())), folder := tmp_path_factory.mktemp("tables"))
    return folder


def find(tables, name, **wanted):
    (row,) = [row for row in rows_of(tables / f"{name}.csv") if wanted.items() <= row.items()]
    return row


def test_every_published_figure_stands_in_one_table(tables):
    shown = sum(bool(row["paper"]) for t in TABLES for row in rows_of(tables / f"{t.name}.csv"))
    assert shown == sum(bool(text) for row in PUBLISHED for text in list(row.values())[2:])


@pytest.mark.parametrize(
    ("table", "model", "benchmark", "row", "metric", "value", "paper"),
    [
        ("detection", "llava_13b", "coco", "role_break", "auprc", 0.61, 0.8179),
        ("detectors", "llava_7b", "pope", "dhcp", "parameters", 0.6, 75.5e6),
        ("ablations", "mean of 6", "amber", "shallow", "auroc", 0.625, 0.855),
        ("flipping", "qwen3_5", "amber", "after", "macro_f1", 0.65, 0.9235),
        ("role_validity", "qwen3_vl", "coco500", "txt", "snr", 0.74, 98),
        ("anatomy_source", "llava_7b", "coco500", "F7", "auroc", 0.7, 0.555),
        ("anatomy_ilr", "qwen3_vl", "pope", "F3", "auroc", 0.64, 0.828),
        ("amplitude_matching", "llava_7b", "pope", "source", "smd_change", -0.3, -1.56),
        ("per_subset", "qwen3_vl", "coco", "all", "auprc", 0.64, 0.8293),
        ("ladder", "llava_13b", "mhaldetect", "S5", "auroc", 0.61, 0.7521),
        ("channel_choice", "qwen3_5", "coco", "V5", "auroc", 0.65, 0.9772),
        ("polarity", "qwen3_vl", "pope", "no", "auroc", 0.64, 0.978),
        ("sample_efficiency", "llava_7b", "pope", "500", "auroc", 0.6, 0.9561),
        ("wilcoxon", "all", "all", "dhcp", "mean_gain", 0.125, 0.0836),
    ],
)
def test_a_figure_stands_beside_the_papers(
    tables, table, model, benchmark, row, metric, value, paper
):
    found = find(tables, table, model=model, benchmark=benchmark, row=row, metric=metric)
    assert (float(found["value"]), float(found["paper"])) == (pytest.approx(value), paper)


def test_markdown_and_latex_print_the_papers_units(tables):
    line = "| S5 | 60.00 ± 1.00 | 94.75 ± 0.57 | 61.00 ± 1.00 | 94.76 ± 0.60 |"
    assert line in (tables / "ladder.md").read_text()
    assert line in (tables / "comparison.md").read_text()
    assert r"F7 & 0.700 $\pm$ 0.010 & 0.555 &" in (tables / "anatomy_source.tex").read_text()
    assert (
        find(tables, "ladder", model="llava_7b", benchmark="pope", row="S5")["paper_std"]
        == "0.0057"
    )


def test_a_mean_counts_a_model_once_and_has_no_published_twin_for_fewer(workdirs, tmp_path):
    twin = shutil.copytree(workdirs["llava_7b", "pope"], tmp_path / "twin")
    comparison = compare([workdirs["llava_7b", "pope"], twin, workdirs["qwen3_vl", "pope"]])
    write_comparison(comparison, tmp_path)
    found = find(tmp_path, "ablations", row="full")
    assert (found["model"], float(found["value"]), found["paper"]) == ("mean of 2", 0.62, "")
    assert find(tmp_path, "wilcoxon", row="dhcp", metric="pairs")["paper"] == ""


def test_a_sample_of_captions_fills_the_main_tables_only_when_alone(workdirs, tmp_path):
    sample, whole = workdirs["llava_7b", "coco500"], workdirs["llava_7b", "coco"]
    for chosen, expected in (([sample], sample), ([sample, whole], whole)):
        write_comparison(compare(chosen), tmp_path)
        found = find(tmp_path, "detection", row="role_break", metric="auroc")
        assert (found["workdir"], found["benchmark"]) == (str(expected), "coco")


def test_an_analysis_of_other_features_or_settings_is_not_passed_off(workdirs, tmp_path):
    folder = shutil.copytree(workdirs["llava_7b", "pope"], tmp_path / "run")
    analysis = json.loads((path := folder / "analysis.json").read_text())

    def compared(**changes):
        path.write_text(json.dumps(analysis | changes))
        write_comparison(comparison := compare([folder]), tmp_path)
        return " ".join(comparison.notes), len(rows_of(tmp_path / "ladder.csv"))

    assert compared() == ("", 6)
    notes, rows = compared(settings={"seeds": [1]})
    assert ("seeds [42], but analysed with [1]" in notes, rows) == (True, 6)
    notes, rows = compared(data=analysis["data"] | {"hallucinated": 49})
    assert ("different features or labels" in notes, rows) == (True, 0)
    with pytest.raises(RoleBreakError, match="`rolebreak analyze` wrote it: `analyses`"):
        compared(analyses=[])
    path.unlink()
    assert "no analysis.json" in compare([folder]).notes[0]


def test_every_table_fits_80_columns_with_whole_figures(workdirs, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    show_comparison(compare([path for (_, b), path in workdirs.items() if b == "pope"]))
    shown = capsys.readouterr().out
    assert max(map(len, shown.splitlines())) <= 80
    for row in PUBLISHED:
        if row["benchmark"] == "pope":
            assert all(row[model] in shown for model in PAPER_MODELS.values())


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex, from a TeX distribution")
def test_the_latex_compiles_and_fits_the_page(tables):
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "document.tex"]
    done = subprocess.run(command, cwd=tables, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Overfull" not in done.stdout
    assert (tables / "document.pdf").exists()
