import jax
import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rolebreak_jax as rb
from rolebreak_jax.experiments.baselines import all_methods
from rolebreak_jax.experiments.method import Dataset, score_splits
from rolebreak_jax.experiments.splits import holdout_splits
from rolebreak_jax.experiments.train import divide, train
from rolebreak_jax.experiments.tuning import PLUS_C_GRID, choose_c
from tests.experiments.synthetic import make_store
from tests.method import reference


@pytest.fixture(scope="module")
def workdir(tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("coco"), unit="mention", images=100, layers=8)


def statistics(f):
    return np.stack([f.logprobs, f.entropies, f.positions], axis=1)


def grid_search(f, train_rows, test_rows):
    """scikit-learn's choice of C, and its probabilities."""
    inputs = np.hstack([reference.balances(f.allocations, 1e-6).reshape(len(f), -1), statistics(f)])
    search = GridSearchCV(
        make_pipeline(StandardScaler(), LogisticRegression(tol=1e-8, max_iter=1000)),
        {"logisticregression__C": PLUS_C_GRID},
        scoring="roc_auc",
        cv=GroupKFold(3, shuffle=True, random_state=42),
    ).fit(inputs[train_rows], f.labels[train_rows], groups=f.image_ids[train_rows])
    return search.best_estimator_[-1].C, search.predict_proba(inputs[test_rows])[:, 1]


def test_the_method_is_a_grouped_grid_search_inside_the_training_split(workdir):
    f = rb.load_features(workdir)
    (split,) = holdout_splits(f, [42])
    (outcome,) = score_splits(all_methods()["role_break_plus"], f, [split])
    chosen, expected = grid_search(f, split.train, split.test)
    assert chosen != 1
    np.testing.assert_allclose(expit(outcome.scores), expected, atol=0.003)
    assert outcome.parameters == 8 * 3 * 3 + 3 + 1


def test_a_saved_plus_probe_is_the_same_and_its_parts_sum_to_the_logit(workdir):
    train(workdir, plus=True)
    f, probe = rb.load_features(workdir), rb.load_probe(workdir / "probe")
    parts = divide(f, 42)
    chosen, expected = grid_search(f, parts.fit, parts.test)
    assert probe.info.training["C"] == chosen
    inputs = probe, f.allocations[parts.test], statistics(f)[parts.test]
    np.testing.assert_allclose(rb.predict(*inputs), expected, atol=0.003)
    why = jax.jit(rb.explain)(*inputs)
    total = why.heads.sum((1, 2, 3)) + why.statistics.sum(1) + why.bias
    np.testing.assert_allclose(expit(total), expected, atol=0.003)
    with pytest.raises(rb.RoleBreakError, match=r"plus probe.*\[80, 3\], not None"):
        rb.predict(*inputs[:2])


def test_rows_too_few_to_cross_validate_get_the_papers_c():
    inputs, rows = np.random.default_rng(0).random((8, 7), np.float32), np.arange(8)
    assert choose_c(Dataset(inputs, rows % 2, rows // 4, rows), rows, 42) == 1
