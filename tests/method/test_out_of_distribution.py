import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.spatial.distance import mahalanobis
from sklearn.decomposition import PCA

import rolebreak_jax as rb
from rolebreak_jax.method import Probe, Role
from rolebreak_jax.method.out_of_distribution import (
    DIRECTIONS,
    distance,
    fit_distribution,
    is_unfamiliar,
)

FIXTURES = Path(__file__).parent
SHAPE = 3, 4, 3


def residuals(count, seed):
    """Rows whose heads move together in a few ways, with a little noise."""
    ways = np.random.default_rng(0).normal(size=(DIRECTIONS, *SHAPE))
    rng = np.random.default_rng(seed)
    shared = np.tensordot(rng.normal(size=(count, DIRECTIONS)), ways, 1) / DIRECTIONS**0.5
    return (0.3 + shared + rng.normal(0, 0.2, (count, *SHAPE))).astype(np.float32)


def make_probe():
    """The probe that `probe_v1_familiar` holds."""
    ones = np.ones(SHAPE, np.float32)
    familiar = fit_distribution(residuals(2000, 1), residuals(2000, 2))
    return Probe(role=Role(0 * ones, ones), weights=ones, bias=np.float32(0), familiar=familiar)


@pytest.fixture(scope="module")
def probe():
    return make_probe()


def reference_distances(rows):
    pca = PCA(DIRECTIONS).fit(residuals(2000, 1).reshape(2000, -1).astype(float))
    precision = pca.get_precision()
    found = [mahalanobis(row.ravel(), pca.mean_, precision) for row in rows]
    return np.array(found) / np.prod(SHAPE) ** 0.5


def test_the_distance_is_mahalanobis_under_scikit_learns_probabilistic_pca(probe):
    rows = np.concatenate([residuals(5, 3), np.random.default_rng(4).normal(size=(5, *SHAPE))])
    found = jax.vmap(distance, (None, 0))(probe.familiar, rows)
    np.testing.assert_allclose(found, reference_distances(rows), rtol=2e-3)


def test_few_ordinary_rows_are_unfamiliar_but_shuffled_heads_are(probe):
    ordinary = residuals(2000, 5)
    assert 0.001 < np.mean(is_unfamiliar(probe.familiar, ordinary)) < 0.012
    # These lie exactly as far from the role, but in directions that training never saw.
    assert np.mean(is_unfamiliar(probe.familiar, ordinary[:, ::-1])) > 0.99


def test_constant_rows_give_finite_distances():
    constant = np.zeros((3, 1, 1, 3), np.float32)
    familiar = fit_distribution(constant, constant)
    assert not is_unfamiliar(familiar, constant[0])
    assert is_unfamiliar(familiar, constant[0] + 1)


def test_the_part_is_saved_and_checked(probe, tmp_path):
    rb.save_probe(tmp_path, probe)
    jax.tree.map(np.testing.assert_array_equal, rb.load_probe(tmp_path).familiar, probe.familiar)
    for change in ({"noise": np.float32(0)}, {"centre": np.zeros((1, 4, 3))}):
        unsound = dataclasses.replace(probe.familiar, **change)
        with pytest.raises(rb.RoleBreakError, match="training rows"):
            rb.save_probe(tmp_path, dataclasses.replace(probe, familiar=unsound))


def test_stored_probes_open_with_and_without_the_part():
    assert rb.load_probe(FIXTURES / "probe_v1").familiar is None
    stored, rows = rb.load_probe(FIXTURES / "probe_v1_familiar").familiar, residuals(10, 3)
    np.testing.assert_allclose(distance(stored, rows), reference_distances(rows), rtol=2e-3)
    limit = np.sort(reference_distances(residuals(2000, 2)))[-10]
    assert float(stored.limit) == pytest.approx(limit, rel=2e-3)
