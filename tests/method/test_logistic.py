import numpy as np
import pytest
from scipy.special import expit

from rolebreak_jax.method import lbfgs
from rolebreak_jax.method.logistic import fit_logistic
from tests.method import reference

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def problem(rows=400, width=30, fits=3):
    """Correlated columns, with scales from 1e-6 to 1e6 and means far from zero."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(rows, 4))
    features = factors @ rng.normal(size=(4, width)) + 0.2 * rng.normal(size=(rows, width)) + 50
    labels = (2 * factors[:, 0] + rng.logistic(size=rows) > 0).astype(int)
    masks = rng.random((fits, rows)) < np.linspace(0.1, 0.9, fits)[:, None]
    return (features * np.logspace(-6, 6, width)).astype(np.float32), labels, masks


def assert_matches(fits, index, features, labels, mask, C=1.0, columns=slice(None)):
    model = reference.logistic(features[mask][:, columns], labels[mask], C)
    expected = model.predict_proba(features[:, columns].astype(float))[:, 1]
    np.testing.assert_allclose(expit(fits.logits(features)[index]), expected, atol=0.005)


def test_each_fit_of_a_batch_equals_its_own_scikit_learn_fit():
    features, labels, masks = problem(fits=35)
    strengths = np.resize([0.01, 1, 10], 35)
    fits = fit_logistic(features, labels, masks, C=strengths)
    assert fits.converged.all()
    for index, (mask, C) in enumerate(zip(masks, strengths, strict=True)):
        assert_matches(fits, index, features, labels, mask, C)


def test_a_feature_constant_in_one_fit_serves_the_others():
    features, labels, masks = problem()
    features[:, 0] = np.where(masks[0], 0, labels + 0.3)
    fits = fit_logistic(features, labels, masks)
    assert fits.weights[0, 0] == 0
    assert_matches(fits, 0, features, labels, masks[0], columns=slice(1, None))
    assert_matches(fits, 1, features, labels, masks[1])


def test_a_fit_can_be_kept_from_features():
    features, labels, masks = problem()
    fits = fit_logistic(features, labels, masks, usable=np.arange(30) < [[5], [20], [30]])
    assert_matches(fits, 1, features, labels, masks[1], columns=slice(20))


def test_other_fits_rows_do_not_move_a_fit():
    features, labels, masks = problem()
    features[~masks[1]] *= 3
    labels[~masks[1]] ^= 1
    fits = fit_logistic(features, labels, masks)
    model = reference.logistic(features[masks[1]], labels[masks[1]])
    np.testing.assert_allclose(fits.weights[1] * model[0].scale_, model[1].coef_[0], atol=0.01)


def test_nearby_shapes_and_other_settings_share_a_compilation():
    fit_logistic(*problem())
    compiled = lbfgs.descend._cache_size()
    fit_logistic(*problem(rows=700, width=77, fits=2), C=0.3, max_iterations=999)
    assert lbfgs.descend._cache_size() == compiled
