import json

import numpy as np
import pytest
from sklearn.metrics import average_precision_score, f1_score, roc_auc_score

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import evaluate as evaluation
from rolebreak_jax.experiments.evaluate import evaluate
from rolebreak_jax.experiments.learners import untrained
from rolebreak_jax.experiments.neural import Neural
from rolebreak_jax.experiments.results import results_path, resume
from rolebreak_jax.experiments.splits import holdout_splits
from rolebreak_jax.experiments.train import train
from rolebreak_jax.store.features import load_features
from rolebreak_jax.units import own_answers
from tests.experiments.synthetic import make_store
from tests.method import reference


def saved(workdir):
    return json.loads((workdir / "results.json").read_bytes())


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    workdir = make_store(tmp_path_factory.mktemp("pope"), kinds=("colour", "count"))
    assert evaluate(workdir) == saved(workdir)
    return workdir


def test_figures_equal_scikit_learns(workdir):
    f, found = load_features(workdir), saved(workdir)["methods"]["avg_prob"]
    own = np.stack([likelier := f.logprobs[::2] > f.logprobs[1::2], ~likelier], axis=1).ravel()

    def table(metric, chosen=True):
        """[seeds, subsets]"""
        tests = [s.test[np.broadcast_to(chosen, len(f))[s.test]] for s in holdout_splits(f)]
        return np.reshape([metric(f.labels[t], -f.logprobs[t]) for t in tests], (3, 2))

    auroc = table(roc_auc_score)
    assert found["auroc"] == pytest.approx(auroc.mean())
    assert found["auprc"] == pytest.approx(table(average_precision_score).mean())
    assert found["auroc_std"] == pytest.approx(auroc.mean(1).std(ddof=1))
    assert found["per_seed"]["43"]["auroc"] == pytest.approx(auroc[1].mean())
    assert found["per_subset"]["popular"]["auroc"] == pytest.approx(auroc[:, 1].mean())
    by_kind = table(roc_auc_score, f.kinds == "count")
    assert found["per_kind"]["count"]["auroc"] == pytest.approx(by_kind.mean())
    assert found["own_answers"]["auroc"] == pytest.approx(table(roc_auc_score, own).mean())
    assert found["auroc_interval"][0] < found["auroc"] < found["auroc_interval"][1]


def test_flipping_equals_a_direct_computation(workdir):
    f, flipping = load_features(workdir), saved(workdir)["flipping"]
    for split, record in zip(holdout_splits(f), flipping["splits"], strict=True):
        no, yes = split.test[::2], split.test[1::2]
        truth, said = f.labels[yes] == 0, f.logprobs[yes] >= f.logprobs[no]
        given = f.allocations[np.where(said, yes, no)]
        risk = reference.probabilities(f.allocations[split.train], f.labels[split.train], given)
        for stage, answers in (("before", said), ("after", said ^ (risk > 0.5))):
            assert record[stage]["accuracy"] == pytest.approx(np.mean(answers == truth))
            expected = (f1_score(truth, answers) + f1_score(~truth, ~answers)) / 2
            assert record[stage]["macro_f1"] == pytest.approx(expected)
    after = [record["after"]["accuracy"] for record in flipping["splits"]]
    assert flipping["after"]["accuracy"] == pytest.approx(np.mean(after))


def test_counts_controls_and_what_was_not_stored(workdir):
    results = saved(workdir)
    methods = results["methods"]
    assert (methods["role_break"]["features"], methods["role_break"]["parameters"]) == (18, 19)
    assert (methods["avg_ent"]["features"], methods["avg_ent"]["parameters"]) == (1, 0)
    assert [n for n in methods if methods[n]["control"]] == ["answer_identity", "object_prior"]
    assert len(methods) == 12
    assert list(results["skipped"]) == ["dhcp", "vib_probe"]
    assert "--channels=head_outputs" in results["skipped"]["vib_probe"]


def test_captions_get_chair_and_no_flipping(tmp_path):
    make_store(tmp_path, unit="mention", model={"family": "text"})
    results = evaluate(tmp_path, methods=["role_break", "answer_identity", "dhcp"], seeds=[7])
    labels = load_features(tmp_path).labels.reshape(60, 4)
    assert results["chair"]["chair_s"] == pytest.approx(labels.any(1).mean())
    assert results["chair"]["chair_i"] == pytest.approx(labels.mean())
    assert "flipping" not in results
    assert results["methods"]["role_break"]["auroc_std"] is None
    assert "yes/no" in results["skipped"]["answer_identity"]
    assert "vision-language" in results["skipped"]["dhcp"]


def test_repeats_cannot_inflate_the_figure_for_first_mentions(tmp_path):
    def give_repeats_away(columns):
        repeated = columns["repeats"] > 0
        columns["logprobs"][repeated] = -50.0 * columns["labels"][repeated]

    make_store(tmp_path, unit="mention", per_image=8, signal=0, edit=give_repeats_away)
    found = evaluate(tmp_path, methods=["avg_prob"])["methods"]["avg_prob"]
    f = load_features(tmp_path)
    firsts = [s.test[f.orders[s.test] <= 2] for s in holdout_splits(f)]
    expected = np.mean([roc_auc_score(f.labels[rows], -f.logprobs[rows]) for rows in firsts])
    assert found["first_mentions"]["auroc"] == pytest.approx(expected)
    assert found["auroc"] > expected + 0.2


def test_the_original_recipes_are_a_setting(tmp_path, monkeypatch):
    used = []

    def record(learner, data, splits):
        used.append((learner.batch_size, learner.learning_rate, learner.patience))
        return untrained(data, splits)

    monkeypatch.setattr(Neural, "__call__", record)
    make_store(tmp_path, subsets=("",), wide=True)
    for original in (False, True):
        evaluate(tmp_path, methods=["dhcp", "vib_probe"], seeds=[1], original_recipes=original)
    assert used == [(64, 1e-3, 8), (128, 8e-5, 8), (1024, 1e-3, None), (32, 2e-5, 8)]


def test_the_title_names_the_model_and_the_data(workdir):
    assert saved(workdir)["title"] == (
        "synthetic (llava f00d) on POPE-style yes/no questions for 60 images such as image0000.jpg"
    )


def test_other_settings_keep_the_earlier_results_and_going_back_finds_them(tmp_path, monkeypatch):
    first = evaluate(make_store(tmp_path), methods=["pas", "svar"])
    second = evaluate(tmp_path, methods=["pas"], seeds=[1])
    assert saved(tmp_path) == second != first
    assert [saved(folder) for folder in (tmp_path / "earlier").iterdir()] == [first]
    monkeypatch.setattr(evaluation, "score_splits", None)  # Nothing is left to compute.
    assert evaluate(tmp_path, methods=["pas"]) == saved(tmp_path) == first
    assert evaluate(tmp_path, methods=["pas"], seeds=[1]) == second
    assert len(list((tmp_path / "earlier").iterdir())) == 2


@pytest.mark.parametrize("text", ['{"format_version": 2}', '{"methods": {"pas', "[]"])
def test_a_file_that_cannot_be_continued_is_kept_with_its_companions(tmp_path, text):
    (tmp_path / "figures").mkdir()
    files = {"results.json": text, "figures/a.svg": "<svg/>"}
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    assert resume(results_path(tmp_path), lambda _: False, ["figures", "absent.html"]) is None
    (folder,) = (tmp_path / "earlier").iterdir()
    assert {name: (folder / name).read_text() for name in files} == files


def test_a_model_that_is_always_right_has_no_auroc_on_its_own_answers(tmp_path):
    results = evaluate(make_store(tmp_path, signal=20), methods=["avg_prob"])
    own = results["methods"]["avg_prob"]["own_answers"]
    assert own["auroc"] is None
    assert "one class in 6 of 6" in own["note"]


def test_a_tie_goes_to_yes_and_broken_pairs_are_named(workdir):
    features = load_features(workdir)
    features.span_logprobs[:] = -1
    np.testing.assert_array_equal(own_answers(features), features.answers == 1)
    features.answers[0] = 1
    with pytest.raises(RoleBreakError, match="q0 do not have one Yes"):
        own_answers(features)


def test_nan_fails_one_method_by_row_and_keeps_the_rest(tmp_path):
    make_store(tmp_path, edit=lambda columns: columns["hidden"][17].fill(np.nan))
    with pytest.raises(RoleBreakError, match=r"rep_probing.*NaN.*row17.*results\.json"):
        evaluate(tmp_path, methods=["avg_prob", "rep_probing"])
    assert list(saved(tmp_path)["methods"]) == ["avg_prob"]
    assert "row17" in saved(tmp_path)["unfinished"]["rep_probing"]


def test_an_interrupted_evaluation_resumes_and_new_settings_start_afresh(tmp_path, monkeypatch):
    ran, score_splits = [], evaluation.score_splits

    def interrupted(method, *arguments):
        ran.append(method.name)
        if len(ran) == 2:
            raise KeyboardInterrupt
        return score_splits(method, *arguments)

    monkeypatch.setattr(evaluation, "score_splits", interrupted)
    with pytest.raises(KeyboardInterrupt):
        evaluate(make_store(tmp_path), methods=["role_break", "pas"])
    assert list(saved(tmp_path)["unfinished"]) == ["pas"]
    results = evaluate(tmp_path, methods=["role_break", "pas"])
    assert ran == ["role_break", "pas", "pas"]
    assert "flipping" in results
    assert not results["unfinished"]
    other = evaluate(tmp_path, methods=["role_break"], C=1e-3, eps=0.1)
    assert list(other["methods"]) == ["role_break"]
    assert other["settings"] == {
        "seeds": [42, 43, 44],
        "eps": 0.1,
        "C": 1e-3,
        "original_recipes": False,
    }
    assert other["methods"]["role_break"]["auroc"] != results["methods"]["role_break"]["auroc"]


@pytest.mark.parametrize("step", [train, evaluate])
def test_one_class_is_named(tmp_path, step):
    make_store(tmp_path, unit="span", edit=lambda columns: columns["labels"].fill(0))
    with pytest.raises(RoleBreakError, match="seed 42, the training images hold only one class"):
        step(tmp_path)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        (["rolebreak"], "no method 'rolebreak'.*role_break"),
        ([], "No method"),
        (["dhcp"], "None of"),
    ],
)
def test_a_bad_choice_of_methods_leaves_the_results_alone(workdir, methods, message):
    before = saved(workdir)
    with pytest.raises(RoleBreakError, match=message):
        evaluate(workdir, methods=methods, seeds=[1])
    assert saved(workdir) == before


def test_a_partial_store_is_opt_in_and_marked(tmp_path):
    (make_store(tmp_path) / "features" / "shard-00002.parquet").unlink()
    with pytest.raises(RoleBreakError, match="unfinished"):
        evaluate(tmp_path)
    data = evaluate(tmp_path, methods=["pas"], allow_partial=True)["data"]
    assert (data["partial"], data["images"]) == (True, 40)
