"""The rules for verdicts, and the statistics behind them, against independent references."""

import dataclasses
import itertools
import types

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from rolebreak_jax.analysis import effects
from rolebreak_jax.analysis.clusters import matched_silhouettes
from rolebreak_jax.analysis.gate import label_contrast, rank_effects
from rolebreak_jax.analysis.study import resampled_aurocs
from rolebreak_jax.analysis.verdicts import Comparison, conclude
from rolebreak_jax.experiments.splits import Split

MET, FAILED, UNDECIDED = (Comparison("A lead", v, 0.004, above=0.01) for v in (0.05, -0.01, 0.012))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("required", "further", "verdict"),
    [
        ([MET, True], [MET], "held"),
        ([MET], [FAILED, UNDECIDED], "partly held"),
        ([MET], [UNDECIDED], "inconclusive"),
        ([UNDECIDED], [FAILED], "inconclusive"),
        ([MET, None], [], "inconclusive"),
        ([FAILED, UNDECIDED], [MET], "did not hold"),
        ([np.False_], [MET], "did not hold"),
    ],
)
def test_only_the_core_of_a_claim_can_make_it_partly_held(required, further, verdict):
    assert conclude("", required, further)["verdict"] == verdict


def test_intervals_widen_with_the_number_of_comparisons():
    lead = Comparison("A lead", 0.02, 0.0045, above=0.01)
    alone, among_five = conclude("", [lead]), conclude("", [lead, *[MET] * 4])
    assert (alone["verdict"], among_five["verdict"]) == ("held", "inconclusive")
    expected = stats.norm.interval(0.99, 0.02, 0.0045)
    assert among_five["comparisons"][0]["interval"] == pytest.approx(expected)
    assert "A lead is 0.020 (interval 0.008 to 0.032)" in among_five["sentence"]


def test_an_equality_needs_its_whole_interval_inside_the_margin():
    equal = Comparison("A change", 0.0, 0.002, above=-0.01, below=0.01)
    changes = {}, {"error": 0.01}, {"value": 0.02}, {"value": -0.02}
    found = [dataclasses.replace(equal, **change).met(0.05) for change in changes]
    assert found == [True, None, False, False]


def test_a_plain_rank_effect_is_scikit_learn_s_auroc(rng):
    labels = rng.integers(2, size=200)
    values = np.round(rng.normal(size=(200, 3)) + np.outer(labels, [1, -1, 0]))
    (found,) = rank_effects(values, label_contrast(labels, np.arange(200) // 4))
    expected = [roc_auc_score(labels, column) - 0.5 for column in values.T]
    np.testing.assert_allclose(found.values, expected, atol=1e-12)


def test_a_controlled_effect_is_a_regression_on_dummies_with_clustered_errors(rng):
    responses, positions = np.sort(rng.integers(60, size=300)), rng.integers(7, size=300)
    images, labels = responses // 2, (rng.random(300) < 0.1 * positions).astype(int)
    values = rng.normal(size=300) + positions + labels
    (found,) = rank_effects(values, label_contrast(labels, images, responses, positions))

    dummies = [column[:, None] == np.unique(column) for column in (responses, positions)]
    design, ranks = np.column_stack([labels, *dummies]).astype(float), stats.rankdata(values) / 300
    solver = np.linalg.pinv(design, rcond=1e-10)
    scores = np.bincount(images, solver[0] * (ranks - design @ solver @ ranks))
    freedom = 300 - dummies[0].shape[1]
    assert found.values == pytest.approx(solver[0] @ ranks)
    assert found.errors**2 == pytest.approx(scores @ scores * 30 / 29 * freedom / (freedom - 6))


def test_labels_that_position_decides_leave_nothing_to_test():
    responses, positions = np.indices((50, 4)).reshape(2, -1)
    assert label_contrast(positions // 2, responses, responses, positions).images == 0


def test_resampling_keeps_an_image_s_rows_together_and_pairs_the_probes(rng):
    labels, scores = np.arange(400) % 2, rng.normal(size=400)

    def draws(scores, copies=1):
        images = np.tile(np.arange(400), copies)
        rows = types.SimpleNamespace(labels=labels[images], image_ids=images)
        split = Split(seed=0, subset="", train=images[:0], test=np.arange(len(images)))
        return resampled_aurocs(rows, [split], [types.SimpleNamespace(scores=scores[images])])

    # Mann and Whitney's standard error, for two samples of 200.
    assert draws(scores).std() == pytest.approx(np.sqrt(401 / (12 * 200 * 200)), rel=0.15)
    np.testing.assert_allclose(draws(scores, copies=5), draws(scores), atol=1e-5)
    close = draws(scores + 0.05 * rng.normal(size=400))
    assert (close - draws(scores)).std() < 0.2 * close.std()


def test_shuffles_cover_every_labelling_of_a_response_and_match_again():
    positions, labels = np.array([0, 1, 5, 9, 3, 4]), np.array([1, 0, 0, 1, 0, 0])
    responses = np.array([0, 0, 0, 0, 1, 1])
    found = effects.rematched_pairs(positions, labels, responses, draws=100)
    expected = {
        effects.match_by_position(positions, np.array([*own, 0, 0]), responses).tobytes()
        for own in itertools.permutations(labels[:4])
    }
    assert {pairs.tobytes() for pairs in found} == expected


def test_a_preferred_partner_fools_the_sign_flips_but_not_the_shuffles(rng):
    responses, orders = np.indices((120, 3)).reshape(2, -1)
    positions = np.array([0, 4, 9])[orders]
    labels = rng.permuted(np.tile([1, 0, 0], (120, 1)), axis=1).ravel()
    # The middle token is the nearest to both others, and it looks different whatever its label.
    values = rng.normal(size=(360, 10, 4)) + np.multiply.outer(
        orders == 1, rng.normal(size=(10, 4))
    )
    data = values, effects.match_by_position(positions, labels, responses), responses
    shuffled = effects.rematched_pairs(positions, labels, responses, draws=39)
    flips = effects.reproducibility(*data, draws=199)["t_cos"]
    shuffles = effects.reproducibility(*data, draws=199, null_pairs=shuffled)["t_cos"]
    assert flips.value == pytest.approx(shuffles.value)
    assert flips.p < 0.02 < 0.05 < shuffles.p


def test_clusters_that_faithful_tokens_share_are_no_gain(rng, monkeypatch):
    monkeypatch.setattr("rolebreak_jax.analysis.clusters._HALF_SAMPLES", 2)
    labels, images = np.arange(400) % 2, np.arange(400) // 4
    values = rng.normal(size=(400, 8)) + 4 * rng.normal(size=(3, 8))[rng.integers(3, size=400)]
    faithful, hallucinated = matched_silhouettes(values, labels, 0 * labels, images).mean(0)
    assert hallucinated > 0.5
    assert hallucinated == pytest.approx(faithful, abs=0.05)
