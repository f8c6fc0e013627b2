import dataclasses

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.metrics import average_precision_score, roc_auc_score

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import metrics, splits
from rolebreak_jax.store.features import load_features
from tests.experiments.synthetic import make_store


@pytest.fixture(scope="module")
def features(tmp_path_factory):
    return load_features(make_store(tmp_path_factory.mktemp("store")))


def test_a_seed_holds_out_the_same_fifth_of_the_images_in_every_subset(features):
    found = splits.holdout_splits(features)
    assert [(s.seed, s.subset) for s in found] == [
        (seed, subset) for seed in (42, 43, 44) for subset in ("random", "popular")
    ]
    for split in found:
        train, test = set(features.image_ids[split.train]), set(features.image_ids[split.test])
        assert (len(train), len(test), len(train | test)) == (48, 12, 60)
        assert sorted(test) == splits.held_out_images(features, split.seed)
        rows = np.sort(np.r_[split.train, split.test])
        np.testing.assert_array_equal(rows, np.flatnonzero(features.subsets == split.subset))
    assert splits.held_out_images(features, 42) != splits.held_out_images(features, 43)


def test_the_split_ignores_row_order(features):
    backwards = dataclasses.replace(features, image_ids=features.image_ids[::-1])
    assert splits.held_out_images(backwards) == splits.held_out_images(features)


def test_folds_test_every_row_once_for_each_seed(features):
    found = splits.cross_validation_splits(features)
    assert len(found) == 5 * 5 * 2
    for seed in {split.seed for split in found}:
        tested = np.concatenate([split.test for split in found if split.seed == seed])
        np.testing.assert_array_equal(np.sort(tested), np.arange(len(features)))
    for split in found:
        assert not set(features.image_ids[split.train]) & set(features.image_ids[split.test])


@pytest.mark.parametrize("seeds", [[], [1, 1], [-1], [1.5], ["42"]])
def test_bad_seeds_are_named(features, seeds):
    with pytest.raises(RoleBreakError, match="Seeds must be"):
        splits.holdout_splits(features, seeds)


def test_one_image_cannot_be_split():
    with pytest.raises(RoleBreakError, match="at least 2 images"):
        splits.hold_out(np.array(["a.jpg"] * 9), 42)


def test_weighted_metrics_equal_scikit_learns_with_ties():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=80)
    scores, weights = np.round(labels + rng.normal(size=80)), rng.poisson(1, (80, 6))
    weights[labels == 0, 5] = 0
    found = metrics.weighted_metrics(labels, scores, weights)
    expected = [
        [metric(labels, scores, sample_weight=column) for column in weights.T[:5]]
        for metric in (roc_auc_score, average_precision_score)
    ]
    np.testing.assert_allclose(found[:, :5], expected, atol=1e-6)
    assert np.isnan(found[:, 5]).all()


def test_the_interval_counts_images_and_not_rows():
    rng = np.random.default_rng(0)
    labels = np.arange(400) % 2
    scores = labels + rng.normal(size=400)

    def interval(copies, seeds=1):
        images = np.repeat(np.arange(400), copies)
        split = splits.Split(seed=0, subset="", train=images[:0], test=np.arange(len(images)))
        arguments = labels[images], images, [split] * seeds, [scores[images]] * seeds
        return metrics.bootstrap_intervals(*arguments)["auroc"]

    # DeLong's variance, from each row's share of correctly ordered pairs.
    ordered = scores[1::2, None] > scores[::2]
    error = np.sqrt((ordered.mean(0).var() + ordered.mean(1).var()) / 200)
    assert interval(1) == pytest.approx(norm.interval(0.95, ordered.mean(), error), abs=0.008)
    assert interval(5, seeds=3) == pytest.approx(interval(1), abs=1e-6)
