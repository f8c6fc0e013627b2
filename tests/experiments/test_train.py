import dataclasses

import numpy as np
import pytest
from PIL import Image
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import train as training
from rolebreak_jax.experiments.splits import held_out_images
from rolebreak_jax.experiments.train import distinct_rows, divide, train
from rolebreak_jax.method import load_probe, predict
from rolebreak_jax.method.calibration import fit_sigmoid
from rolebreak_jax.method.probe import logits
from rolebreak_jax.report.detection_figures import write_reliability
from rolebreak_jax.report.terminal import show_probe
from rolebreak_jax.store.features import load_features
from tests.experiments.synthetic import make_store
from tests.method import reference

SETTINGS = {"seed": 43, "C": 0.5, "false_alarm_rate": 0.1}


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    workdir = make_store(tmp_path_factory.mktemp("pope"), images=100)
    train(workdir, **SETTINGS)
    return workdir


def test_three_sets_of_images_share_none(workdir):
    f = load_features(workdir)
    distinct = ~((f.subsets == "popular") & (np.arange(len(f)) % 8 < 2))
    np.testing.assert_array_equal(distinct_rows(f), distinct)
    masks = dataclasses.astuple(divide(f, 43))
    np.testing.assert_array_equal(np.sum(masks, axis=0), distinct)
    fit, calibration, test = (set(f.image_ids[mask]) for mask in masks)
    assert [len(fit), len(calibration), len(fit | calibration | test)] == [60, 20, 100]
    assert sorted(test) == held_out_images(f, 43)


def test_the_raw_probe_is_the_papers_on_the_fitting_images(workdir):
    f, probe = load_features(workdir), load_probe(workdir / "probe")
    parts, info = divide(f, 43), probe.info
    shares, labels = f.allocations[parts.test], f.labels[parts.test]
    expected = reference.probabilities(f.allocations[parts.fit], f.labels[parts.fit], shares, C=0.5)
    np.testing.assert_allclose(predict(probe, shares), expected, atol=0.003)
    assert info.metrics["auroc"] == pytest.approx(roc_auc_score(labels, expected), 1e-3)
    assert (info.model, info.prompt, info.unit) == (f.manifest.model, f.manifest.prompt, "answer")
    assert (info.training["rows"], info.training["C"]) == (60 * 14, 0.5)
    assert info.training["extraction"] == f.manifest.settings


def test_own_answers_calibrate_and_other_own_answers_measure(workdir):
    f, probe = load_features(workdir), load_probe(workdir / "probe")
    own = np.stack([likelier := f.logprobs[::2] > f.logprobs[1::2], ~likelier], axis=1).ravel()
    parts, scores = divide(f, 43), np.asarray(logits(probe, f.allocations))
    known, new = parts.calibration & own, parts.test & own
    slope, intercept = fit_sigmoid(scores[known], f.labels[known])
    calibrated = np.asarray(predict(probe, f.allocations, calibrated=True))
    np.testing.assert_allclose(calibrated, expit(slope * scores + intercept), atol=1e-4)

    flagged, faithful = probe.calibration.probability(scores) > probe.threshold, f.labels == 0
    assert flagged[known & faithful].sum() == ((known & faithful).sum() + 1) // 10 - 1
    figures = probe.info.metrics["calibration"]
    assert figures["rows"] == 20 * 7
    assert figures["false_alarm_rate"] == pytest.approx(flagged[new & faithful].mean())
    assert figures["detection_rate"] == pytest.approx(flagged[new & ~faithful].mean())
    gaps = np.histogram(calibrated[new], 10, (0, 1), weights=(calibrated - f.labels)[new])[0]
    assert figures["error"] == pytest.approx(np.abs(gaps).sum() / new.sum(), abs=1e-5)
    # Own answers are mostly right, which a probe of balanced pairs cannot know.
    assert figures["error"] < figures["raw_error"] / 2


def test_finished_work_is_kept_until_a_setting_or_the_features_change(
    workdir, tmp_path, monkeypatch
):
    def refit(*_):
        raise InterruptedError

    monkeypatch.setattr(training, "divide", refit)
    assert train(workdir, **SETTINGS).info == load_probe(workdir / "probe").info
    for change in ({"seed": 1}, {"C": 1}, {"eps": 0.1}, {"plus": True}, {"false_alarm_rate": 0.2}):
        with pytest.raises(InterruptedError):
            train(workdir, **SETTINGS | change)
    training.save_probe(make_store(tmp_path, seed=1) / "probe", load_probe(workdir / "probe"))
    with pytest.raises(InterruptedError):
        train(tmp_path, **SETTINGS)


def own_answers_are(label):
    def edit(columns):
        columns["span_logprobs"] = -1.0 - (columns["labels"] != label)

    return edit


def one_image_is_wrong(columns):
    columns["labels"] = (columns["image_ids"] == "image0000.jpg").astype(int)


@pytest.mark.parametrize(
    ("store", "rate", "note"),
    [
        ({}, 0.05, "calibration is rough"),
        ({}, 0.001, "takes 999 faithful outputs"),
        ({"edit": own_answers_are(0)}, 0.05, "only the threshold is set"),
        ({"edit": own_answers_are(1)}, 0.05, "raw probabilities and flags above 0.5"),
        ({"unit": "mention", "edit": one_image_is_wrong}, 0.05, "no AUROC"),
        ({"unit": "span"}, 0.05, "the benchmark's given responses"),
    ],
)
def test_a_small_store_gives_a_usable_probe_and_a_note(tmp_path, capsys, store, rate, note):
    probe = train(make_store(tmp_path, images=32, signal=1, **store), false_alarm_rate=rate)
    show_probe(probe, "probe")
    assert note in capsys.readouterr().out
    assert 0 < probe.threshold < 1


def test_the_reliability_plot_follows_the_probe(workdir, tmp_path):
    probe = load_probe(workdir / "probe")
    info = dataclasses.replace(probe.info, model={"name": r"$\broken{$"})
    write_reliability(dataclasses.replace(probe, info=info), tmp_path)
    with Image.open(tmp_path / "reliability.png") as image:
        assert (np.asarray(image.convert("RGB")) == (0, 0x72, 0xB2)).all(-1).any()
    info = dataclasses.replace(info, metrics={})
    write_reliability(dataclasses.replace(probe, info=info), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("rate", [0, 1, 5, float("nan")])
def test_a_bad_rate_is_refused(workdir, rate):
    with pytest.raises(RoleBreakError, match="between 0 and 1"):
        train(workdir, false_alarm_rate=rate)


@pytest.mark.parametrize(("column", "plus"), [("allocations", False), ("entropies", True)])
def test_a_row_with_nan_is_named(tmp_path, column, plus):
    make_store(tmp_path, edit=lambda columns: columns[column][5:6].fill(np.nan))
    with pytest.raises(RoleBreakError, match=r"NaN.*row5"):
        train(tmp_path, plus=plus)
    assert not (tmp_path / "probe").exists()
