import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.svm import LinearSVC

from rolebreak_jax.experiments import reliability as calibration
from rolebreak_jax.experiments.reliability import (
    Sample,
    calibrate,
    calibration_error,
    confidence_interval,
    false_alarm_chance_range,
)
from rolebreak_jax.method.calibration import false_alarm_cut, fit_sigmoid


def test_the_sigmoid_is_scikit_learns():
    rng = np.random.default_rng(0)
    inputs = rng.normal(3, 12, (400, 1))
    labels = (rng.random(400) < expit(inputs[:, 0] / 5 - 2)).astype(int)
    # Where a model has probabilities, scikit-learn 1.10 takes logits from them, clipped at 36.
    model = LinearSVC().fit(inputs, labels)
    model.coef_[:], model.intercept_[:] = 1, 0
    expected = CalibratedClassifierCV(FrozenEstimator(model)).fit(inputs, labels)
    slope, intercept = fit_sigmoid(inputs[:, 0], labels)
    found = expit(slope * inputs[:, 0] + intercept)
    np.testing.assert_allclose(found, expected.predict_proba(inputs)[:, 1], atol=1e-5)


def test_a_probe_that_ranks_backwards_gets_the_base_rate_and_a_note():
    labels = np.arange(200) // 150
    found, notes = calibrate(Sample(1.0 - 2 * labels, labels, np.arange(200)), 0.05)
    np.testing.assert_allclose(found.probability(np.array([-1, 1])), 0.25, atol=0.01)
    assert "no better than chance" in notes[0]


@pytest.mark.parametrize(("count", "expected"), [(39, 2 / 40), (50, 2 / 51), (9, 1 / 10)])
def test_the_threshold_gives_the_rate_on_average(count, expected):
    samples = np.random.default_rng(0).random((4000, count))
    rates = [1 - false_alarm_cut(sample, 0.05) for sample in samples]
    assert np.mean(rates) == pytest.approx(expected, rel=0.05)


def test_calibration_error_worked_out():
    probabilities, labels = np.array([0.02, 0.08, 0.55, 1.0]), np.array([0, 1, 0, 1])
    assert calibration_error(probabilities, labels) == pytest.approx((2 * 0.45 + 0.55 + 0) / 4)


def faithful_sample(rng, first, images, likeness):
    """One to eleven units an image, whose scores have correlation `likeness`."""
    image = np.repeat(np.arange(images), rng.integers(1, 12, images))
    shared, own = rng.normal(size=images)[image], rng.normal(size=len(image))
    scores = likeness**0.5 * shared + (1 - likeness) ** 0.5 * own
    return Sample(scores, np.zeros(len(image), int), first + image)


@pytest.mark.parametrize("likeness", [0, 0.8])
def test_the_chance_range_covers_where_a_binomial_one_does_not(likeness, monkeypatch):
    monkeypatch.setattr(calibration, "_RATE_DRAWS", 120)
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        known, new = (faithful_sample(rng, first, 40, likeness) for first in (0, 100))
        rate, count = np.mean(new.logits > false_alarm_cut(known.logits, 0.1)), len(new.logits)
        naive = np.array(stats.binom.interval(0.95, count, 0.1)) / count
        bounds = false_alarm_chance_range(known, new, 0.1), naive
        covered.append([low <= rate <= high for low, high in bounds])
    ours, binomial = np.mean(covered, axis=0)
    # Three standard errors below 0.95, and short of an interval that says nothing.
    assert 0.9 <= ours < 0.995
    assert binomial < 0.9


@pytest.mark.parametrize(("likeness", "rate"), [(0, 0.05), (0.8, 0.05), (0.8, 0.5)])
def test_the_confidence_interval_covers_the_true_rate(likeness, rate):
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        sample = faithful_sample(rng, 0, 100, likeness)
        flagged = sample.logits > stats.norm.isf(rate)
        naive = stats.binomtest(int(flagged.sum()), len(flagged)).proportion_ci()
        bounds = confidence_interval(flagged, sample.images), naive
        covered.append([low <= rate <= high for low, high in bounds])
    ours, binomial = np.mean(covered, axis=0)
    assert 0.92 <= ours < 0.995
    assert not likeness or binomial < 0.85


@pytest.mark.parametrize("flags", [0, 3, 40])
def test_with_one_row_an_image_the_confidence_interval_is_scipys_exact_one(flags):
    found = confidence_interval(np.arange(40) < flags, np.arange(40))
    np.testing.assert_allclose(found, stats.binomtest(flags, 40).proportion_ci(), atol=0.005)
    assert confidence_interval(np.ones(flags, bool), np.zeros(flags)) is None
