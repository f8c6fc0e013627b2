import copy
import csv
import json
import re

import pytest
from markdown_it import MarkdownIt

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.compare import compare
from rolebreak_jax.experiments.evaluate import evaluate
from rolebreak_jax.report.comparison_tables import show_comparison, write_comparison
from rolebreak_jax.report.result_tables import show_results
from tests.experiments.synthetic import make_store

LLAVA_7B = {"family": "llava", "layers": 32, "heads": 32, "width": 4096}
AWKWARD = "=1+1 [red]a|b[/x] <b>_c_</b> *d* \\input{e} 5% & $f^2$\x1b[2J\nend"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    workdir = make_store(tmp_path_factory.mktemp("pope"))
    return evaluate(workdir, methods=["role_break", "predictive_entropy", "object_prior", "dhcp"])


@pytest.fixture
def run(results, tmp_path, monkeypatch):
    """Writes a workdir for another model, whose detector leads entropy by `gains`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def write(folder, gains=(0.1, 0.2, 0.3), benchmark="pope", **model):
        other = copy.deepcopy(results) | {"benchmark": benchmark}
        other["model"] |= {"name": folder, "fingerprint": folder} | model
        for seed, gain in zip(("42", "43", "44"), gains, strict=True):
            other["methods"]["predictive_entropy"]["per_seed"][seed]["auroc"] = 0.5
            other["methods"]["role_break"]["per_seed"][seed]["auroc"] = 0.5 + gain
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "results.json").write_text(json.dumps(other))
        return folder

    return write


def figure(method):
    return f"{100 * method['auroc']:.2f} ± {100 * method['auroc_std']:.2f}"


def test_results_fit_80_columns(results, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    show_results(results | {"model": LLAVA_7B | {"name": "llava-hf/llava-1.5-7b-hf"}})
    shown = capsys.readouterr().out
    assert max(map(len, shown.splitlines())) <= 80
    assert re.search(rf"role_break +{figure(results['methods']['role_break'])} .* 96\.98 ", shown)
    for words in ("predictive_entropy", "object_prior*", "not measured", "popular", "No dhcp"):
        assert words in " ".join(shown.split())
    assert f"{100 * results['flipping']['after']['macro_f1']:.2f}" in shown
    show_results(results)
    assert "Paper" not in capsys.readouterr().out


def test_six_models_fit_80_columns_with_whole_figures(run, results, capsys):
    name = "Salesforce/instructblip-vicuna-7b-{}"
    show_comparison(compare([run(f"w{i}", name=name.format(i), **LLAVA_7B) for i in range(6)]))
    shown = capsys.readouterr().out
    assert max(map(len, shown.splitlines())) <= 80
    assert len(re.findall(rf"{figure(results['methods']['role_break'])} +96\.98", shown)) == 6
    assert len(re.findall(r"± \d+\.\d\d +86\.35 .*± \d+\.\d\d +89\.33", shown)) == 6


def test_wilcoxon_is_one_sided_and_paired(run):
    first, second = run("a", (0.01, 0.02, 0.03)), run("b", (0.04, 0.05, -0.015))
    test = compare([first, second]).significance[0]
    assert (test.method, test.pairs, test.wins) == ("predictive_entropy", 6, 5)
    assert test.mean_gain == pytest.approx(0.135 / 6)
    # The one loss has rank 2, and 3 of the 64 sign patterns lose by no more: {}, {1} and {2}.
    assert test.p_value == pytest.approx(3 / 64)
    assert compare([run("c", (0, 0, 0))]).significance[0].p_value == 1


def test_two_runs_of_one_model_both_show_and_count_once(run):
    twins = [run(folder, name="m", fingerprint="same") for folder in ("crop", "pad")]
    comparison = compare([*twins, "./crop/"])
    assert [r.label for r in comparison.runs] == ["m (crop)", "m (pad)"]
    assert comparison.significance[0].pairs == 3
    assert "pad repeats" in comparison.notes[0]


def test_models_are_told_apart_by_fingerprint_and_not_by_name(run):
    moved = run("c", benchmark="amber", name="moved", fingerprint="a")
    labels = [r.label for r in compare([run("a", name="m"), run("b", name="m"), moved]).runs]
    assert labels[0] == labels[2] != labels[1]


def test_files_hold_the_figures_and_keep_text_as_text(run, results, tmp_path, capsys):
    comparison = compare([run("a", name=AWKWARD, **LLAVA_7B)])
    write_comparison(comparison, "out")
    flat = AWKWARD.replace("\x1b", " ").replace("\n", " ")

    rows = list(csv.DictReader((tmp_path / "out/comparison.csv").read_text().splitlines()))
    assert rows[0]["model"] == f"'{flat}"
    assert float(rows[0]["value"]) == results["methods"]["role_break"]["auroc"]
    assert [rows[0][key] for key in ("method", "metric", "paper")] == [
        "role_break",
        "auroc",
        "0.9698",
    ]
    assert (rows[-1]["method"], rows[-1]["paper"]) == ("after_flipping", "0.8933")
    assert '"predictive_entropy",3,3' in (tmp_path / "out/significance.csv").read_text()

    tokens = MarkdownIt().enable("table").parse((tmp_path / "out/comparison.md").read_text())
    inline = [child for token in tokens for child in token.children or ()]
    assert {child.type for child in inline} == {"text"}
    assert flat in [child.content for child in inline]

    latex = (tmp_path / "out/comparison.tex").read_text()
    # A long name is folded over several lines.
    unfolded = latex.replace("\\\\", "").replace(" ", "")
    assert r"\textbackslash{}input\{e\}5\%\&\$f\textasciicircum{}2\$" in unfolded
    assert figure(results["methods"]["role_break"]).replace("±", r"$\pm$") + " & 96.98" in latex

    show_results(comparison.runs[0].results)
    show_comparison(comparison)
    shown = capsys.readouterr().out
    assert "[red]a|b[/x]" in shown
    assert "\x1b" not in shown


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"model": None}, "`model` is missing"),
        ({"methods": {"pas": {"auroc": "high"}}}, "`methods.pas`"),
        ({"flipping": {}}, "`flipping`"),
    ],
)
def test_unreadable_results_are_named(results, tmp_path, changes, message):
    with pytest.raises(RoleBreakError, match=r"no results\.json"):
        compare([tmp_path])
    (tmp_path / "results.json").write_text(json.dumps(results | changes))
    with pytest.raises(RoleBreakError, match=message):
        compare([tmp_path])
