import dataclasses

import jax
import numpy as np
import pytest
from flax import nnx
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import baselines, neural
from rolebreak_jax.experiments.learners import Linear, Transformed
from rolebreak_jax.experiments.method import Dataset, Method, score_splits
from rolebreak_jax.experiments.neural import Mlp, VibProbe
from rolebreak_jax.experiments.splits import holdout_splits
from rolebreak_jax.method import ilr
from rolebreak_jax.store.features import WideChannel, load_features
from tests.experiments.synthetic import make_store
from tests.method import reference

METHODS = baselines.all_methods()
# The same network and recipe, cut short to keep the tests quick.
METHODS["vib_probe"] = dataclasses.replace(
    METHODS["vib_probe"], learner=dataclasses.replace(baselines.VIB_PROBE, epochs=5)
)
READERS = ["role_break", "rep_probing", "meta_token", "lookback_lens", "dhcp", "vib_probe"]
TRAINED = [*READERS, "answer_identity", "object_prior"]
SIZES = {"images": 150, "subsets": ("",), "wide": True, "signal": 4, "yes_rate": 0.3}


@pytest.fixture(scope="module")
def features(tmp_path_factory):
    return load_features(make_store(tmp_path_factory.mktemp("store"), **SIZES))


@pytest.fixture(scope="module")
def split(features):
    return holdout_splits(features)[0]


def scores_of(method, features, split):
    return score_splits(method, features, [split])[0].scores


def test_role_break_is_the_papers_detector_on_every_split(tmp_path):
    def constant_when_faithful(columns):
        columns["allocations"][columns["labels"] == 0, 0, 0] = 0.25

    features = load_features(make_store(tmp_path, edit=constant_when_faithful))
    splits = holdout_splits(features)
    outcomes = score_splits(baselines.all_methods(1e-3, 0.1)["role_break"], features, splits)
    for split, outcome in zip(splits, outcomes, strict=True):
        train, test = features.allocations[split.train], features.allocations[split.test]
        expected = reference.probabilities(train, features.labels[split.train], test, 1e-3, 0.1)
        np.testing.assert_allclose(expit(outcome.scores), expected, atol=0.003)


@pytest.mark.parametrize("name", TRAINED)
def test_a_method_learns_from_its_training_rows_alone(name, features, split, tmp_path):
    witnesses, spoiled = split.test[:40], split.test[40:]

    def spoil(columns):
        columns["labels"][split.test] ^= 1
        columns["categories"][spoiled], columns["answers"][spoiled] = "zebra", 1
        for key in ("allocations", "hidden", "head_outputs", "image_attention", "span_logprobs"):
            columns[key][spoiled] = 50 * columns[key][spoiled] ** 2

    clean = scores_of(METHODS[name], features, split)
    other = load_features(make_store(tmp_path, **SIZES, edit=spoil))
    changed = scores_of(METHODS[name], other, split)
    assert roc_auc_score(features.labels[split.test], clean) > (0.8 if name in READERS else 0.6)
    np.testing.assert_allclose(changed[: len(witnesses)], clean[: len(witnesses)], atol=1e-5)
    assert not np.allclose(changed, clean)


@pytest.mark.parametrize("name", TRAINED)
def test_shuffled_labels_bring_a_method_to_chance(name, features, split):
    labels = np.random.default_rng(0).permutation(features.labels)
    scores = scores_of(METHODS[name], dataclasses.replace(features, labels=labels), split)
    # Three standard errors for 240 rows.
    assert roc_auc_score(labels[split.test], scores) == pytest.approx(0.5, abs=0.11)


def test_an_ablation_fits_its_transform_on_training_rows(features, split):
    def unsigned(inputs, labels, seed):
        assert len(inputs) == len(split.train)
        return lambda x: np.abs(x - inputs[labels == 0].mean(0))

    method = Method("unsigned", lambda f: f.allocations, Transformed(unsigned, Linear()))
    flat, labels = features.allocations.reshape(len(features), -1), features.labels[split.train]
    flat = np.abs(flat - flat[split.train][labels == 0].mean(0))
    expected = reference.logistic(flat[split.train], labels).predict_proba(flat[split.test])[:, 1]
    np.testing.assert_allclose(expit(scores_of(method, features, split)), expected, atol=0.003)


def test_wide_inputs_are_read_in_batches_with_the_same_result(features, split, monkeypatch):
    method = dataclasses.replace(
        METHODS["dhcp"], learner=dataclasses.replace(baselines.DHCP, epochs=2)
    )
    cached, sizes, read = scores_of(method, features, split), [], WideChannel.__getitem__
    monkeypatch.setattr(neural, "_CACHE_BYTES", 0)
    monkeypatch.setattr(WideChannel, "__getitem__", lambda c, i: sizes.append(len(i)) or read(c, i))
    np.testing.assert_array_equal(scores_of(method, features, split), cached)
    assert max(sizes) == baselines.DHCP.batch_size


@pytest.mark.parametrize("recipe", [baselines.DHCP, baselines.VIB_PROBE], ids=["dhcp", "vib_probe"])
def test_a_networks_products_keep_float32_on_a_tpu(recipe):
    key, (apply, _) = jax.random.key(0), neural._abstract(recipe.network, 6)
    params, state = jax.eval_shape(lambda: neural._initialise(recipe, 6, key))
    step = neural._update.trace(
        recipe, apply, params, state, np.ones((2, 6)), np.ones(2), key, 0, 1.0
    )
    lines = step.lower(lowering_platforms=("tpu",)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


def test_an_mlp_probe_learns_what_is_not_linear_at_any_scale(features, split):
    points = np.random.default_rng(0).normal(size=(len(features), 2))
    labels = (points.prod(1) > 0).astype(int)
    data = Dataset(1e-4 * points + 7, labels, features.image_ids, features.ids)
    learner = neural.Neural(
        network=Mlp((16, 16)),
        learning_rate=1e-2,
        batch_size=64,
        epochs=20,
        standardise=True,
        patience=5,
    )
    assert roc_auc_score(labels[split.test], next(learner(data, [split])).scores) > 0.95


def test_validation_images_come_from_the_training_images(features, split):
    data = Dataset(features.logprobs, features.labels, features.image_ids, features.ids)
    train, validation = baselines.VIB_PROBE._carve_validation(data, split)
    np.testing.assert_array_equal(np.sort(np.r_[train, validation]), split.train)
    assert len(set(features.image_ids[validation]) - set(features.image_ids[train])) == 24


def test_a_network_trains_on_every_training_image_up_to_the_chosen_epoch(
    features, split, monkeypatch
):
    method = METHODS["dhcp"]
    validation_aurocs = iter([0.6, 0.7, 0.9, 0.8, 0.9])
    monkeypatch.setattr(neural, "roc_auc_score", lambda *_: next(validation_aurocs))
    chosen, fixed = (
        dataclasses.replace(method, learner=dataclasses.replace(baselines.DHCP, **changes))
        for changes in ({"patience": 2}, {"patience": None, "epochs": 3})
    )
    expected = scores_of(fixed, features, split)
    np.testing.assert_array_equal(scores_of(chosen, features, split), expected)


def test_balanced_draws_show_each_class_equally():
    labels = (np.arange(100) < 5).astype(int)
    drawn = baselines.DHCP._draw(np.arange(100), labels, 4000, np.random.default_rng(0))
    assert labels[drawn].mean() == pytest.approx(0.5, abs=0.03)


def test_the_bottleneck_samples_and_charges_its_divergence_from_a_unit_gaussian():
    @jax.jit
    def run(key):
        network = VibProbe(3, nnx.Rngs(0))
        for layer, bias in ((network.mean, 0.5), (network.log_variance, np.log(4))):
            layer.kernel[...], layer.bias[...] = 0 * layer.kernel[...], layer.bias[...] + bias
        network.decoder.kernel[...] = 0 * network.decoder.kernel[...] + 1 / 16
        return network(np.ones((1, 3))), network(np.ones((500, 3)), key)[0]

    (score, divergence), samples = run(jax.random.key(0))
    assert divergence[0] == pytest.approx(256 * (np.log(1 / 2) + (4 + 0.25) / 2 - 0.5), rel=1e-5)
    assert score[0] == pytest.approx(8)
    assert (float(samples.mean()), float(samples.std())) == pytest.approx((8, 2), abs=0.3)


def test_sizes_at_llava_7b_equal_the_papers(tmp_path):
    sizes = {"images": 2, "shards": 1, "layers": 32, "heads": 32, "hidden": 4096}
    features = load_features(make_store(tmp_path, **sizes))
    assert ilr(METHODS["role_break"].inputs(features))[0].size == 3072
    expected = {"rep_probing": 4096, "meta_token": 1034, "avg_prob": 1}
    assert {name: METHODS[name].inputs(features)[0].size for name in expected} == expected
    assert baselines.DHCP.parameters(32 * 32 * 576) == 75_497_858
    assert baselines.VIB_PROBE.parameters(32 * 32 * 128) == 135_275_521


def test_inputs_of_one_row_worked_by_hand(features):
    shares = np.tile(np.float32([0.1, 0.4, 0.2, 0.3]), (1, 32, 2, 1))
    shares[0, 0, 1], shares[0, [4, 19]] = [0.1, 0.1, 0.1, 0.7], [0, 1, 0, 0]
    values = {
        "labels": 0,
        "first_positions": 2,
        "last_positions": 3,
        "response_lengths": 8,
        "occurrences": 2,
        "logprobs": -0.25,
        "entropies": 0.7,
        "next_entropies": 1.5,
        "span_logprobs": -2.0,
        "cumulative_logprobs": -6.0,
        "first_logprobs": np.log(0.1),
        "first_entropies": np.log(10),
        "first_top_logprobs": np.log([0.6, 0.3]),
        "first_logprob_variances": 5.0,
        "source_counts": [2, 8, 4, 4],
    }
    manifest = dataclasses.replace(
        features.manifest, model=features.manifest.model | {"layers": 32}
    )
    columns = {key: np.array([value]) for key, value in values.items()}
    row = dataclasses.replace(features, manifest=manifest, allocations=shares, **columns)
    expected = {
        "avg_prob": [0.25],
        "avg_ent": [1.5],
        "predictive_entropy": [0.7],
        "svar": [-14 * 0.4],
        "pas": [0.5],
        "lookback_lens": [0.05 / (0.05 + 0.075)],
        "meta_token": [0.25, 2, -2, -6, -1.5, 5, 0.5, 0.4, 0.7, np.log(6), 0.05, 0.0125],
    }
    for name, start in expected.items():
        found = METHODS[name].inputs(row).ravel()[: len(start)]
        np.testing.assert_allclose(found, start, rtol=1e-5, err_msg=name)


@pytest.mark.parametrize(
    ("layers", "expected"), [(32, (5, 19)), (40, (6, 24)), (5, (1, 3)), (2, (0, 1)), (1, (0, 1))]
)
def test_svar_scales_with_depth(layers, expected):
    assert baselines.svar_layers(layers) == slice(*expected)


def test_answer_identity_scores_the_share_of_the_commoner_answer(features, split):
    labels, answers = features.labels[split.test], features.answers[split.test]
    auroc = roc_auc_score(labels, scores_of(METHODS["answer_identity"], features, split))
    assert auroc == pytest.approx(labels[answers == 1].mean())


def test_the_object_prior_finds_the_category_that_is_usually_wrong(tmp_path):
    features = load_features(make_store(tmp_path, unit="mention", images=200))
    split = holdout_splits(features)[0]
    scores = scores_of(METHODS["object_prior"], features, split)
    kite = features.categories[split.test] == "kite"
    assert scores[kite].min() > scores[~kite].max()


def test_a_network_that_diverges_is_reported(features, split):
    learner = dataclasses.replace(baselines.DHCP, learning_rate=1e30, epochs=2, patience=1)
    with pytest.raises(RoleBreakError, match=r"wild: with seed 42, rows row.* scored NaN"):
        scores_of(Method("wild", METHODS["dhcp"].inputs, learner), features, split)
