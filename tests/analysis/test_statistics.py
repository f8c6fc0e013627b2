"""Each statistic recovers a planted effect, and stays inside its null where there is none."""

import itertools

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score, roc_auc_score

from rolebreak_jax.analysis import effects
from rolebreak_jax.analysis.bins import imbalance, match_within_bins, quantile_edges
from rolebreak_jax.analysis.clusters import find_clusters, matched_deviations
from rolebreak_jax.analysis.directions import chance_margin, signed_auroc
from rolebreak_jax.analysis.groups import clustered_mean
from rolebreak_jax.analysis.stability import heterogeneity, split_half_stability
from rolebreak_jax.errors import RoleBreakError


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_signed_auroc_is_scikit_learns_with_ties(rng):
    labels = rng.integers(2, size=300)
    values = np.round(rng.normal(size=(300, 2, 3)) + np.multiply.outer(labels, [[1, -1, 0]]))
    values[:, 1, 2] = 7
    expected = [roc_auc_score(labels, column) - 0.5 for column in values.reshape(300, -1).T]
    np.testing.assert_allclose(signed_auroc(values, labels).ravel(), expected, atol=1e-12)


def test_strata_remove_an_effect_of_position_and_keep_a_real_one(rng):
    position = rng.integers(5, size=4000)
    labels = (rng.random(4000) < 0.1 + 0.2 * position).astype(int)
    values = rng.normal(size=(4000, 2)) + np.stack([position, -labels], axis=1)
    assert signed_auroc(values, labels)[0] > 0.2
    confounded, real = signed_auroc(values, labels, position)
    assert abs(confounded) < chance_margin(labels, position)
    assert real == pytest.approx(0.5 - stats.norm.cdf(1 / np.sqrt(2)), abs=0.02)


@pytest.mark.parametrize("strata", [None, np.arange(200) % 3])
def test_noise_crosses_the_chance_margin_as_often_as_it_should(rng, strata):
    labels = (rng.random(200) < 0.3).astype(int)
    found = signed_auroc(rng.normal(size=(200, 3000)), labels, strata)
    crossed = np.mean(np.abs(found) > chance_margin(labels, strata, confidence=0.9))
    assert crossed == pytest.approx(0.1, abs=0.02)


def test_one_class_is_refused():
    with pytest.raises(RoleBreakError, match="both faithful and hallucinated"):
        signed_auroc(np.ones((4, 2)), np.zeros(4))


def test_distinct_roles_are_stable_and_identical_ones_are_not(rng):
    images = np.repeat(np.arange(100), 8)
    # Most of the noise belongs to the image, so there are about 100 observations and not 800.
    noise = rng.normal(size=(100, 200, 4))[images] + 0.2 * rng.normal(size=(800, 200, 4))
    identical = noise + np.array([0, 5, 10, 15])
    found = split_half_stability(identical, images)
    assert found["mean"] > 0.99
    assert abs(found["mean_within_sources"]) < 0.1
    assert abs(found["std"]) < 0.1
    np.testing.assert_allclose(heterogeneity(identical, images), 1, atol=0.15)

    roles = 3 * rng.normal(size=(200, 4))
    found = split_half_stability(roles + noise * rng.uniform(0.2, 2, (200, 4)), images)
    assert found["mean_within_sources"] > 0.99
    assert found["std"] > 0.9
    np.testing.assert_allclose(heterogeneity(roles + noise, images), roles.std(0) * 10, rtol=0.05)


def test_matching_is_optimal_within_each_response(rng):
    responses, positions = rng.integers(40, size=240).astype(str), rng.integers(60, size=240)
    labels = rng.integers(2, size=240)
    pairs = effects.match_by_position(positions, labels, responses)
    assert len(np.unique(pairs)) == pairs.size
    assert (labels[pairs] == [1, 0]).all()
    assert (responses[pairs[:, 0]] == responses[pairs[:, 1]]).all()
    for response in np.unique(responses):
        few, many = sorted(
            (positions[(responses == response) & (labels == label)] for label in (0, 1)), key=len
        )
        best = min(np.abs(few - p).sum() for p in itertools.permutations(many, len(few)))
        own = pairs[responses[pairs[:, 0]] == response]
        assert (len(own), np.abs(np.diff(positions[own])).sum()) == (len(few), best)


def test_studentised_effects_are_paired_t_tests_and_repeats_add_nothing(rng):
    values, pairs = rng.normal(size=(60, 3, 4)), np.arange(60).reshape(30, 2)
    expected = stats.ttest_rel(values[::2], values[1::2]).statistic
    images = np.arange(60) // 2
    np.testing.assert_allclose(effects.studentised_effects(values, pairs, images), expected)
    thrice = np.tile(pairs, (3, 1))
    np.testing.assert_allclose(effects.studentised_effects(values, thrice, images), expected)


def test_flipped_means_and_errors_equal_the_formula(rng):
    sums, counts = rng.normal(size=(9, 5)), rng.integers(1, 6, size=9)
    signs = rng.choice([-1.0, 1.0], (3, 9))
    for row, mean, error in zip(signs, *clustered_mean(sums, counts, signs), strict=True):
        flipped = row[:, None] * sums
        np.testing.assert_allclose(mean, flipped.sum(0) / counts.sum())
        scatter = np.square(flipped - np.outer(counts, mean)).sum(0)
        np.testing.assert_allclose(error, np.sqrt(9 / 8 * scatter) / counts.sum())


def test_cosine_and_concentration_worked_out():
    first, second = np.ones((2, 10, 2))
    first[0], second[1] = 3, 2
    assert effects.pattern_cosine(first, second) == pytest.approx(26 / np.sqrt(36 * 26))
    # Each half's top head is an ordinary one in the other.
    assert effects.concentration(first, second) == pytest.approx((2 / 26 + 2 / 36) / 2)


def paired(rng, images=60, each=3):
    """Differences that are correlated within an image, and have no mean."""
    groups = np.repeat(np.arange(images), 2 * each)
    values = rng.normal(size=(len(groups), 40, 4))
    values[::2] += rng.normal(size=(images, 40, 4))[groups[::2]]
    return values, np.arange(len(groups)).reshape(-1, 2), groups


def test_a_pattern_in_a_few_heads_beats_the_null(rng):
    values, pairs, groups = paired(rng)
    values[::2, :4] += 2 * rng.choice([-1, 1], (4, 4))
    found = effects.reproducibility(values, pairs, groups)
    assert found["t_cos"].value > 0.8
    assert found["c_10"].value > 0.8
    assert [test.p for test in found.values()] == [1 / 1001] * 2
    assert found["t_cos"].null.mean() == pytest.approx(0, abs=0.02)


def test_a_pattern_in_every_head_repeats_but_is_not_concentrated(rng):
    values, pairs, groups = paired(rng)
    values[::2] += rng.choice([-1, 1], (40, 4))
    found = effects.reproducibility(values, pairs, groups, draws=200)
    assert found["t_cos"].p < 0.01
    assert found["c_10"].value == pytest.approx(0.1, abs=0.02)


def test_without_an_effect_p_values_are_uniform(rng):
    runs = [effects.reproducibility(*paired(rng), draws=100, repeats=2) for _ in range(60)]
    for name in ("t_cos", "c_10"):
        assert stats.kstest([run[name].p for run in runs], "uniform").pvalue > 0.01
    assert np.mean([run["c_10"].null for run in runs]) == pytest.approx(0.1, abs=0.005)


def test_removing_the_trend_removes_an_effect_of_position_alone(rng):
    values, pairs, groups = paired(rng, each=10)
    faithful = np.arange(len(groups)) % 2 == 1
    positions = rng.integers(60, size=len(groups)) + np.where(faithful, 0, 8)
    values += np.multiply.outer(np.log1p(positions), 3 * rng.normal(size=(40, 4)))

    def cosine(values, **options):
        return effects.reproducibility(values, pairs, groups, draws=200, **options)["t_cos"]

    assert cosine(values).value > 0.8
    assert cosine(values, trend=(positions, faithful)).p > 0.05
    values[::2, :4] += 2
    assert cosine(values, trend=(positions, faithful)).value > 0.8


def test_quantile_bins_keep_ties_together():
    assert quantile_edges(np.arange(100), 4).tolist() == [25, 50, 75]
    assert quantile_edges(np.zeros(9), 4).tolist() == []
    assert quantile_edges(np.array([0] * 97 + [5, 6, 7]), 4).tolist() == [5]


def test_matching_removes_a_planted_imbalance(rng):
    labels = (rng.random(8000) < 0.3).astype(int)
    values = rng.normal(size=8000) + labels
    expected = {"ks": 2 * stats.norm.cdf(0.5) - 1, "smd": 1}
    assert imbalance(values, labels) == pytest.approx(expected, abs=0.05)
    bins = np.digitize(values, quantile_edges(values, 20))
    kept = match_within_bins(bins, labels)
    rarer = np.minimum(np.bincount(bins, labels), np.bincount(bins, 1 - labels))
    for label in (0, 1):
        assert np.bincount(bins, kept & (labels == label)).tolist() == rarer.tolist()
    assert imbalance(values[kept], labels[kept]) == pytest.approx({"ks": 0, "smd": 0}, abs=0.04)


def test_deviations_are_from_the_stratum_s_faithful_mean():
    values = np.array([[1.0], [3], [5], [10], [14], [99]])
    labels, strata = np.array([0, 0, 1, 0, 1, 1]), np.array([0, 0, 0, 1, 1, 2])
    rows, deviations = matched_deviations(values, labels, strata)
    assert (rows.tolist(), deviations.tolist()) == ([2, 4], [[3], [4]])


def test_planted_clusters_are_found_and_a_single_cloud_has_none(rng):
    truth = np.repeat([1, 0, 2], [60, 100, 30])
    noise = rng.normal(size=(190, 12, 4))
    points = noise + 2 * rng.normal(size=(3, 12, 4))[truth]
    found = find_clusters(points)
    assert adjusted_rand_score(truth, found.members) == 1
    assert np.bincount(found.members).tolist() == [100, 60, 30]
    assert truth[found.representatives].tolist() == [0, 1, 2]
    assert found.silhouettes[3] > found.reference + 0.05

    # One long cloud has a high silhouette, but so has its reference.
    noise[:, 0, 0] *= 20
    found = find_clusters(noise)
    assert 0.3 < max(found.silhouettes.values()) < found.reference + 0.05
