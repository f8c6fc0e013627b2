import dataclasses

import numpy as np
import pytest
from scipy.special import logit
from sklearn.metrics import roc_auc_score

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import tuning
from rolebreak_jax.experiments.caption_trial import features_and_probe
from rolebreak_jax.experiments.metrics import stratified_auroc
from rolebreak_jax.experiments.splits import hold_out
from rolebreak_jax.experiments.train import divide, train
from rolebreak_jax.method import load_probe, predict
from rolebreak_jax.store.features import load_features
from tests.experiments.synthetic import make_store
from tests.method import reference


def without_statistics(columns):
    for name in ("logprobs", "entropies", "positions"):
        columns[name] = np.zeros_like(columns[name])


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuned")
    make_store(folder, unit="mention", images=150, signal=1, edit=without_statistics)
    train(folder, tune=True, false_alarm_rate=0.1)
    return folder


def scikit_learns_out_of_fold(f, C):
    scores = np.full(len(f), np.nan)
    for fold in tuning.folds_by_image(f, np.ones(len(f), bool), 42):
        assert not set(f.image_ids[fold.train]) & set(f.image_ids[fold.test])
        arrays = f.allocations[fold.train], f.labels[fold.train], f.allocations[fold.test]
        scores[fold.test] = logit(reference.probabilities(*arrays, C=C * 5 / 4))
    return scores


def test_the_best_candidate_is_fitted_on_every_image_and_calibrated_out_of_fold(workdir):
    f, probe = load_features(workdir), load_probe(workdir / "probe")
    training = probe.info.training
    scores = {C: scikit_learns_out_of_fold(f, C) for C in tuning.C_GRID}
    expected = {C: roc_auc_score(f.labels, values) for C, values in scores.items()}
    for candidate in training["tuning"]["candidates"]:
        assert candidate["auroc"] == pytest.approx(expected[candidate["C"]], abs=2e-3)
    assert expected[training["C"]] > max(expected.values()) - 2e-3

    everything = reference.probabilities(f.allocations, f.labels, f.allocations, C=training["C"])
    found = predict(probe, f.allocations, np.zeros((len(f), 3)))
    np.testing.assert_allclose(found, everything, atol=0.003)
    faithful = scores[training["C"]][f.labels == 0]
    assert np.mean(faithful > float(probe.calibration.cut)) == pytest.approx(0.1, abs=0.007)
    assert training["images"] == 150


def test_the_token_statistics_are_added_where_they_help(tmp_path):
    def telling(columns):
        noise = np.random.default_rng(0).normal(size=len(columns["labels"]))
        columns["logprobs"] = -5.0 - 3 * columns["labels"] + noise

    probe = train(make_store(tmp_path, unit="mention", signal=0, edit=telling), tune=True)
    assert probe.plus
    assert probe.info.training["method"] == "role_break_plus"
    assert probe.info.metrics["auroc"] > 0.9


def test_a_trial_gets_a_probe_that_has_not_seen_its_test_images(workdir):
    f, probe = features_and_probe(workdir, allow_partial=False)
    fit, C = divide(f, 42).fit, probe.info.training["C"]
    assert not (fit & hold_out(f.image_ids, 42)).any()
    expected = reference.probabilities(f.allocations[fit], f.labels[fit], f.allocations, C=C)
    found = predict(probe, f.allocations, np.zeros((len(f), 3)))
    np.testing.assert_allclose(found, expected, atol=0.003)


def test_the_command_tunes_and_a_plain_run_does_not_keep_its_probe(tmp_path, command):
    make_store(tmp_path)
    status, out, _ = command("train", f"--workdir={tmp_path}", "--tune")
    assert status == 0
    assert "Out of fold" in out
    assert "faithful outputs" not in out  # Those rows set the rate, so they cannot test it.
    assert "out-of-fold scores" in (tmp_path / "probe" / "README.md").read_text()
    tuned = load_probe(tmp_path / "probe")
    assert tuned.info.training["images"] == 60
    same = {"C": tuned.info.training["C"], "plus": bool(tuned.plus)}
    assert train(tmp_path, **same).info.training["images"] == 36


def test_a_loop_moves_neither_the_weights_nor_the_threshold(tmp_path):
    def looping(label):
        def edit(columns):
            columns["repeats"][:40], columns["labels"][:40] = 10, label

        return edit

    right, wrong = (
        train(make_store(tmp_path / str(label), unit="mention", edit=looping(label)), tune=True)
        for label in (0, 1)
    )
    np.testing.assert_array_equal(right.weights, wrong.weights)
    assert right.threshold == wrong.threshold
    assert right.info.training["rows"] == 60 * 4 - 40


def test_too_few_images_are_refused(tmp_path):
    with pytest.raises(RoleBreakError, match="--tune needs at least 5 images"):
        train(make_store(tmp_path, unit="mention", images=4), tune=True)


def test_shuffled_labels_give_no_out_of_fold_signal(workdir):
    f = load_features(workdir)
    f = dataclasses.replace(f, labels=np.random.default_rng(0).permutation(f.labels))
    every = np.ones(len(f), bool)
    folds = tuning.folds_by_image(f, every, 42)
    trials = tuning.cross_validate(f, folds, every, tuning.candidates([False]), 1e-6)
    assert max(trial.auroc for trial in trials) < 0.58


def test_a_stratified_auroc_counts_only_the_pairs_within_a_stratum():
    rng = np.random.default_rng(0)
    strata = rng.integers(4, size=200)
    labels = (rng.random(200) < strata / 4).astype(int)
    scores = rng.integers(5, size=200) + labels + strata
    pairs = (strata[:, None] == strata) & (labels[:, None] > labels)
    expected = (np.sign(scores[:, None] - scores)[pairs].mean() + 1) / 2
    assert stratified_auroc(labels, scores, strata) == pytest.approx(expected)
    assert roc_auc_score(labels, strata) > 0.7
    assert stratified_auroc(labels, strata, strata) == 0.5
    assert stratified_auroc(labels, scores, labels) is None
