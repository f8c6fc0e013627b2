import jax
import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

import rolebreak_jax as rb
from rolebreak_jax.method.logistic import fit_logistic
from tests.method import reference

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FITS, WIDTH = 9, 30
fit_all = jax.jit(jax.vmap(fit_logistic, in_axes=(None, None, 0, 0, 0)))


def problem():
    """Correlated columns, with scales from 1e-6 to 1e6 and means far from zero."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(400, 4))
    features = factors @ rng.normal(size=(4, WIDTH)) + 0.2 * rng.normal(size=(400, WIDTH)) + 50
    labels = (2 * factors[:, 0] + rng.logistic(size=400) > 0).astype(int)
    masks = rng.random((FITS, 400)) < np.linspace(0.1, 0.9, FITS)[:, None]
    return (features * np.logspace(-6, 6, WIDTH)).astype(np.float32), labels, masks


def fitted(features, labels, masks, C=1.0, usable=True):
    C, usable = np.resize(np.float32(C), FITS), np.broadcast_to(usable, (FITS, WIDTH))
    fits = jax.device_get(fit_all(features, labels, masks, C, usable))
    assert fits.converged.all()
    return [jax.tree.map(lambda leaf, index=index: leaf[index], fits) for index in range(FITS)]


def assert_matches(fit, features, labels, mask, C=1.0, columns=slice(None)):
    model = reference.logistic(features[mask][:, columns], labels[mask], C)
    expected = model.predict_proba(features[:, columns].astype(float))[:, 1]
    found = expit((features - fit.mean) @ fit.weights + fit.bias)
    np.testing.assert_allclose(found, expected, atol=0.005)


def test_each_fit_of_a_batch_equals_its_own_scikit_learn_fit():
    features, labels, masks = problem()
    strengths = np.resize([0.01, 1, 10], FITS)
    for fit, mask, C in zip(
        fitted(features, labels, masks, strengths), masks, strengths, strict=True
    ):
        assert_matches(fit, features, labels, mask, C)


def test_a_feature_constant_in_one_fit_serves_the_others():
    features, labels, masks = problem()
    features[:, 0] = np.where(masks[0], 0, labels + 0.3)
    fits = fitted(features, labels, masks)
    assert fits[0].weights[0] == 0
    assert_matches(fits[0], features, labels, masks[0], columns=slice(1, None))
    assert_matches(fits[4], features, labels, masks[4])


def test_a_fit_can_be_kept_from_features():
    features, labels, masks = problem()
    fits = fitted(features, labels, masks, usable=np.arange(WIDTH) < 5 * np.arange(FITS)[:, None])
    assert_matches(fits[4], features, labels, masks[4], columns=slice(20))


def test_rows_outside_its_mask_do_not_move_a_fit():
    features, labels, masks = problem()
    features[~masks[4]] *= 3
    labels[~masks[4]] ^= 1
    weights = fitted(features, labels, masks)[4].weights
    model = reference.logistic(features[masks[4]], labels[masks[4]])
    np.testing.assert_allclose(weights * model[0].scale_, model[1].coef_[0], atol=0.01)


def test_whitening_keeps_a_fit_on_correlated_features_short():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(3000, 40)) * np.logspace(0, -2, 40) @ rng.normal(size=(40, 300))
    inputs = (inputs + rng.normal(0, 0.02, inputs.shape)).astype(np.float32)
    labels, every_row = (inputs[:, 0] + rng.logistic(size=3000) > 0) * 1, np.ones(3000, bool)
    fit = jax.device_get(fit_logistic(inputs, labels, every_row))
    assert_matches(fit, inputs, labels, every_row)
    assert fit.iterations < 40


def test_row_weights_are_scikit_learns_sample_weights():
    rng = np.random.default_rng(0)
    shares, weights = rng.dirichlet(np.ones(4), (300, 2, 2)), rng.exponential(size=300)
    labels = (shares[:, 0, 0, 1] + rng.normal(0, 0.2, 300) > 0.3).astype(int)
    scaled = StandardScaler().fit_transform(np.asarray(rb.ilr(shares)).reshape(300, -1))
    reference = LogisticRegression(C=0.1, tol=1e-8).fit(scaled, labels, sample_weight=weights)
    probe = rb.fit_probe(shares, labels, C=0.1, row_weights=weights)
    np.testing.assert_allclose(
        rb.predict(probe, shares), reference.predict_proba(scaled)[:, 1], atol=1e-3
    )
    with pytest.raises(rb.RoleBreakError, match="none negative"):
        rb.fit_probe(shares, labels, row_weights=-weights)
