import html.parser
import json
import re
import shutil

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import rolebreak_jax as rb
from rolebreak_jax.analysis import analyze, study
from rolebreak_jax.analysis.analyze import ANALYSES, choose
from rolebreak_jax.analysis.claims import ablations
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.evaluate import evaluate
from rolebreak_jax.report import analysis_page
from tests.analysis.stores import MARKUP, planted_store
from tests.extraction.samples import finish, start
from tests.method import reference

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    workdir = planted_store(tmp_path_factory.mktemp("planted"))
    return workdir, analyze.analyze(workdir)


@pytest.fixture
def quick(monkeypatch):
    """No figures, and one seed's folds."""
    monkeypatch.setattr(analyze, "write_report", lambda *_: None)
    make = study.splitting.cross_validation_splits
    monkeypatch.setattr(
        study.splitting, "cross_validation_splits", lambda rows, seeds: make(rows, seeds[:1])
    )


def sections(workdir, **options):
    return analyze.analyze(workdir, **options)["analyses"]


class Page(html.parser.HTMLParser):
    def __init__(self, workdir):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed((workdir / "report.html").read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_planted_heads_are_found(planted):
    found = planted[1]["analyses"]
    for name in ("sufficiency", "roles", "deviations", "anatomy", "amplitude"):
        assert found[name]["verdict"] == "held", found[name]["sentence"]
    # The img share alone holds nearly all of this signal, and 80 images cannot settle the rest.
    assert found["channel_choice"]["verdict"] == "inconclusive"
    image = np.array(found["directions"]["indicators"]["img"]["effects"]).ravel()
    assert (image.argmin(), image.argmax()) == (18, 19)
    energies = np.square(found["deviations"]["effects"]).sum(-1).ravel()
    assert set(np.argsort(energies)[-2:]) == {18, 19}
    parts = study.aurocs(found["components"])
    assert min(parts["deep"], parts["img"], parts["slf"]) > 0.75
    assert min(parts["mlp_1"], parts["mlp_2"]) > 0.7
    assert max(parts["shallow"], parts["front"], parts["middle"], parts["sys"]) < 0.6
    steps = study.aurocs(found["ladder"])
    assert [steps["S2"], steps["S3"]] == pytest.approx([steps["S1"]] * 2, abs=1e-3)
    assert max(steps["S0"], steps["S5"]) < 0.6
    controls = study.aurocs(found["polarity"])
    assert min(controls["yes"], controls["no"]) > 0.7 > 0.6 > controls["answer_identity"]
    curve = study.aurocs(found["sample_efficiency"])
    assert 0.6 < curve["50"] < curve["full"]
    assert found["anatomy"]["spaces"]["ilr"]["probes"]["F2"]["auroc"] == pytest.approx(
        0.5, abs=0.05
    )


def test_many_images_that_show_no_direction_refute_it(tmp_path):
    features = planted_store(tmp_path, effect=0, unit="mention", per_image=8, images=400)
    assert sections(features, only=["directions"])["directions"]["verdict"] == "did not hold"


def test_nothing_is_found_where_nothing_was_planted(tmp_path, quick):
    found = sections(planted_store(tmp_path, effect=0, unit="mention", per_image=8))
    assert found.pop("roles")["verdict"] == "held"
    assert "POPE or AMBER" in found.pop("polarity")["reason"]
    assert found.pop("head_maps")["verdict"] in ("did not hold", "inconclusive")
    # With 640 rows a head's AUROC has a standard error of 0.027, so an effect of 0.05 could hide.
    assert found.pop("directions")["verdict"] == "inconclusive"
    assert {name: s["verdict"] for name, s in found.items()} == dict.fromkeys(found, "did not hold")
    assert "no clear difference" in found["ladder"]["sentence"]
    probes = json.loads((tmp_path / "analysis.json").read_text())["probes"]
    assert all(abs(probe["auroc"] - 0.5) < 0.15 for probe in probes.values())
    assert "detrended" in found["deviations"]["tests"]


def test_a_signal_that_is_only_amplitude_does_not_survive_matching(tmp_path, quick):
    def widen(rows, _):
        mean = rows.allocations.mean(0)
        rows.allocations[rows.labels == 0] = (
            mean + 0.85 * (rows.allocations - mean)[rows.labels == 0]
        )

    found = sections(planted_store(tmp_path, effect=0, edit=widen), only=["amplitude", "head_maps"])
    assert found["head_maps"]["verdict"] == "held"
    assert found["amplitude"]["verdict"] == "did not hold"
    for space in found["amplitude"]["spaces"].values():
        assert space["before"]["smd"] > 1 > 0.1 > abs(space["after"]["smd"])
        assert space["probes"]["amplitude"]["auroc"] == pytest.approx(0.5, abs=0.05)


def test_a_signal_that_is_only_the_answer_is_exposed(tmp_path, quick):
    def echo(rows, _):
        rows.allocations[rows.answers == 1, 0] = rows.allocations[rows.answers == 1, 0, :, ::-1]

    found = sections(planted_store(tmp_path, effect=0, yes_rate=0.15, edit=echo), only="polarity")
    scores = study.aurocs(found["polarity"])
    assert min(scores["all"], scores["answer_identity"]) > 0.75
    assert found["polarity"]["verdict"] == "did not hold"


def test_clusters_that_only_restate_the_answer_are_called_so(tmp_path, quick):
    def by_answer(rows, _):
        for answer in (0, 1):
            chosen = (rows.answers == answer) & (rows.labels == 1)
            rows.allocations[chosen, answer] = rows.allocations[chosen, answer, :, ::-1]

    found = sections(planted_store(tmp_path, edit=by_answer), only="case_study")["case_study"]
    assert sorted(cluster["yes"] for cluster in found["clusters"]) == [0, 1]
    assert (found["verdict"], "wrong Yes" in found["sentence"]) == ("partly held", True)


def test_a_family_equals_scikit_learn_with_the_role_of_each_training_fold(planted):
    features, scores = rb.load_features(planted[0]), []
    shares, labels = features.allocations.reshape(len(features), -1), features.labels
    for fold in study.splitting.cross_validation_splits(features, [42]):
        faithful = shares[fold.train][labels[fold.train] == 0]
        unsigned = np.abs(shares - faithful.mean(0)) / (faithful.std(0) + 1e-6)
        model = reference.logistic(unsigned[fold.train], labels[fold.train])
        scores.append(
            roc_auc_score(labels[fold.test], model.decision_function(unsigned[fold.test]))
        )
    found = planted[1]["analyses"]["anatomy"]["spaces"]["source"]["probes"]["F1"]
    assert found["per_seed"]["42"]["auroc"] == pytest.approx(np.mean(scores), abs=5e-4)


def test_the_ablations_reference_is_the_main_table_s_figure(planted):
    expected = evaluate(planted[0], methods=["role_break"])["methods"]["role_break"]["auroc"]
    assert planted[1]["analyses"]["ladder"]["probes"]["S4"]["auroc"] == expected


def test_the_files_are_complete_and_the_page_needs_no_network(planted):
    workdir, results = planted
    assert json.loads((workdir / "analysis.json").read_text()) == results
    page = Page(workdir)
    assert page.tags.count("img") == len(ANALYSES)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert not re.search(r"url\(|@import", page.text)
    for name, section in results["analyses"].items():
        assert section["sentence"] in page.text
        assert (workdir / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert "synthetic (llava f00d) on POPE-style yes/no questions for 80 images" in page.text
    assert "The loss from S4 to S5" in page.text
    assert "Not measured: V4 KL from uniform. It reads attention_kl" in page.text
    assert "Not measured: 500 a class; 1,000 a class; 2,000 a class." in page.text


def test_captions_and_names_stay_text_and_stale_figures_go(planted, tmp_path):
    shutil.copytree(planted[0] / "figures", tmp_path / "figures")
    shutil.copy(planted[0] / "analysis.json", tmp_path)
    name = "<b>猫 $\\oops$"
    planted_store(tmp_path, unit="mention", per_image=6, model={"name": name})
    found = sections(tmp_path, only=["head_maps", "case_study"])
    page = Page(tmp_path)
    assert page.text.count(MARKUP) == 1 + len(found["case_study"]["clusters"])
    assert name in page.text
    assert "script" not in page.tags
    assert "rolebreak analyze --only=anatomy" in page.text
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == {"head_maps", "case_study"}


def test_a_finished_workdir_is_left_alone_but_a_lost_figure_returns(planted, monkeypatch):
    workdir, results = planted
    monkeypatch.setattr(study, "score_splits", None)
    drawn = []
    monkeypatch.setattr(analysis_page.plots, "export", lambda *_: drawn.append(1) or 1 / 0)
    assert analyze.analyze(workdir) == results
    assert not drawn
    figure = workdir / "figures" / "roles.pdf"
    figure.rename(workdir / "aside")
    with pytest.raises(ZeroDivisionError):
        analyze.analyze(workdir)
    (workdir / "aside").rename(figure)


def test_an_interruption_loses_no_probe_and_only_adds(planted, tmp_path, quick, monkeypatch):
    planted_store(tmp_path)
    sections(tmp_path, only=["roles"])
    fitted, score = [], study.score_splits

    def interrupted(method, *arguments):
        fitted.append(method.name)
        if len(fitted) == 3:
            raise KeyboardInterrupt
        return score(method, *arguments)

    monkeypatch.setattr(study, "score_splits", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sections(tmp_path, only=["ladder"])
    found = sections(tmp_path, only=["ladder"])
    assert len(fitted) == 6 + 1
    done = {name: section for name, section in found.items() if section["status"] == "done"}
    assert done == {name: planted[1]["analyses"][name] for name in ("roles", "ladder")}


@pytest.mark.parametrize("change", ["settings", "edited", "cut short"])
def test_results_that_no_longer_fit_are_set_aside(tmp_path, quick, change):
    sections(planted_store(tmp_path), only=["roles"])
    path = tmp_path / "analysis.json"
    text = path.read_text()
    path.write_text(
        {"edited": text.replace('"snr"', '"x"'), "cut short": text[:99]}.get(change, text)
    )
    found = sections(tmp_path, only=["head_maps"], C=2.0 if change == "settings" else 1.0)
    assert (found["roles"]["status"], found["head_maps"]["status"]) == ("not run", "done")
    assert len(list(tmp_path.glob("earlier/*/analysis.json"))) == 1


def test_other_settings_destroy_nothing_and_the_first_ones_return(tmp_path, monkeypatch):
    first = analyze.analyze(planted_store(tmp_path), only=["roles"])
    page = (tmp_path / "report.html").read_text()
    analyze.analyze(tmp_path, only=["roles"], seeds=[7])
    (kept,) = (tmp_path / "earlier").iterdir()
    assert (kept / "report.html").read_text() == page
    assert (kept / "figures" / "roles.pdf").exists()
    monkeypatch.setattr(analyze.Analysis, "run", None)
    assert analyze.analyze(tmp_path, only=["roles"]) == first
    assert json.loads((tmp_path / "analysis.json").read_text()) == first
    assert (tmp_path / "report.html").read_text() == page


@pytest.mark.parametrize("images", [1, 3])
def test_a_tiny_store_says_what_it_lacks(tmp_path, images):
    workdir = planted_store(tmp_path, unit="mention", images=images, per_image=2)
    found = sections(workdir)
    for name in ("sufficiency", "roles", "deviations", "anatomy", "case_study"):
        assert found[name]["status"] == "not applicable"
        assert "more" in found[name]["reason"]
        assert found[name]["reason"] in Page(workdir).text


def test_an_empty_source_and_a_spoilt_channel_cost_nothing_else(tmp_path, quick):
    def spoil(rows, channels):
        rows.allocations[..., 0] = 0
        channels["value_norm"][5] = channels["image_entropy"][5] = np.nan

    chosen = ["finding1", "finding2", "amplitude", "channel_choice"]
    found = sections(planted_store(tmp_path, edit=spoil), only=chosen)
    assert found["sufficiency"]["probes"]["sys"]["auroc"] == 0.5
    assert (found["roles"]["snr"]["sys"], found["roles"]["verdict"]) == (0, "held")
    assert found["deviations"]["verdict"] == "held"
    assert "NaN" in found["directions"]["skipped"]["uniformity"]["reason"]
    assert "row5" in found["channel_choice"]["skipped"]["V2"]["reason"]
    assert "V3" in found["channel_choice"]["probes"]


def test_head_outputs_too_large_for_the_machine_wait_for_a_larger(tmp_path, quick, monkeypatch):
    planted_store(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(ablations, "_host_memory", lambda: 3e5)
        skipped = sections(tmp_path, only=["channel_choice"])["channel_choice"]["skipped"]
    assert (skipped.keys(), "GB" in skipped["V5"]["reason"]) == ({"V4", "V5"}, True)
    assert "V5" in sections(tmp_path, only=["channel_choice"])["channel_choice"]["probes"]


def test_classes_too_far_apart_to_match_are_reported(tmp_path, quick):
    found = sections(planted_store(tmp_path, effect=30), only=["amplitude"])
    assert "like amplitude" in found["amplitude"]["reason"]


def test_bad_input_is_refused(tmp_path, quick):
    with pytest.raises(RoleBreakError, match=r"no analysis 'finding4'.*ladder.*finding3"):
        choose(["roles", "finding4"])
    planted_store(tmp_path / "nan", edit=lambda rows, _: rows.allocations[3].fill(np.nan))
    with pytest.raises(RoleBreakError, match="rows row3 are not finite"):
        sections(tmp_path / "nan")
    partial = planted_store(tmp_path / "partial", shards=2)
    with pytest.raises(RoleBreakError, match="allow_partial"):
        sections(partial)
    assert analyze.analyze(partial, only=["roles"], allow_partial=True)["data"]["partial"]


def test_the_command(planted, tmp_path):
    command = ["launch/analyze.py", f"--workdir={planted_store(tmp_path)}", "--only=roles"]
    status, printed, errors = finish(start(command))
    assert status == 0, errors
    assert "glyph" not in errors
    assert planted[1]["analyses"]["roles"]["sentence"] in printed
    assert Page(tmp_path).tags.count("img") == 1
