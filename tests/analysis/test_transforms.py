import numpy as np
import pytest

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.claims.ablations import LAYER_RANGES, layer_range
from rolebreak_jax.analysis.claims.controls import subsample
from rolebreak_jax.analysis.claims.finding3 import amplitude_matched
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.method import fit_role, role_break

RESIDUALS = 2 * np.random.default_rng(0).standard_normal((200, 3, 5, 4), np.float32)
LABELS = np.arange(200) % 2
SPLIT = Split(seed=1, subset="", train=np.arange(150), test=np.arange(150, 200))


def apply(transform):
    return transform(RESIDUALS, np.random.default_rng(1))


def test_residuals_are_the_detector_s_and_use_only_faithful_training_rows(monkeypatch):
    monkeypatch.setattr(transforms, "_BLOCK_VALUES", 1000)
    values = RESIDUALS + 5
    values[LABELS == 0, 0, 0] = 0.25
    role = fit_role(values[:150], LABELS[:150] == 0)
    found = transforms.Residuals()(values[:150], LABELS[:150], 0)(values)
    np.testing.assert_allclose(found, role_break(values, role), atol=1e-5)
    centred = transforms.Residuals(scaled=False)(values[:150], LABELS[:150], 0)(values)
    np.testing.assert_allclose(centred, values - role.mean, atol=1e-5)
    floored = transforms.Residuals(floor=1.0)(values[:150], LABELS[:150], 0)(values)
    np.testing.assert_allclose(floored[:, 1], (centred / (role.std + 1))[:, 1], atol=1e-5)


def test_each_row_gets_one_sign():
    signs = (apply(transforms.flip_signs) / RESIDUALS).reshape(200, -1)
    assert (signs == signs[:, :1]).all()
    assert set(signs[:, 0]) == {-1, 1}


def test_heads_move_whole_and_afresh_in_each_row():
    before, after = (r.reshape(200, 15, 4) for r in (RESIDUALS, apply(transforms.shuffle_heads)))
    moved_to = (before[:, :, None] == after[:, None]).all(-1)
    assert (moved_to.sum(1) == 1).all()
    assert (moved_to.sum(2) == 1).all()
    assert moved_to.any(0).all()


def test_channels_move_alike_in_all_heads_of_a_row():
    after = apply(transforms.shuffle_channels)
    moved_to = (RESIDUALS[..., None] == after[..., None, :]).all((1, 2))
    assert (moved_to.sum(1) == 1).all()
    assert (moved_to.sum(2) == 1).all()
    assert moved_to.any(0).all()


def test_summaries_of_one_row():
    row = RESIDUALS[7].astype(float)
    assert apply(transforms.sort_values)[7].tolist() == sorted(row.ravel())
    assert apply(transforms.log_amplitude)[7] == pytest.approx(np.log(np.linalg.norm(row.ravel())))
    x = row[..., 2]
    expected = [x.mean(), x.std(), x.min(), x.max(), abs(x).mean(), np.sqrt((x**2).mean())]
    expected += [(x > 2).mean(), (x < -2).mean()]
    np.testing.assert_allclose(apply(transforms.summarise_channels)[7, 2], expected, rtol=1e-5)


def test_test_rows_move_neither_the_role_nor_the_bin_edges():
    residuals = transforms.Residuals(transforms.log_amplitude)
    values, labels = RESIDUALS.copy(), LABELS.copy()
    matched, amplitudes = amplitude_matched(values, labels, SPLIT, residuals)
    values[150:], labels[150:] = 50 * values[150:], 1 - labels[150:]
    again, changed = amplitude_matched(values, labels, SPLIT, residuals)
    np.testing.assert_array_equal(changed[:150], amplitudes[:150])
    np.testing.assert_array_equal(again.train, matched.train)
    assert 0 < len(matched.train) < 150
    assert LABELS[matched.train].mean() == LABELS[matched.test].mean() == 0.5


def test_samples_are_balanced_nested_and_from_the_training_rows():
    small, large = (subsample(SPLIT, LABELS, size) for size in (10, 40))
    assert np.bincount(LABELS[large.train]).tolist() == [40, 40]
    assert set(small.train) < set(large.train) < set(SPLIT.train)
    np.testing.assert_array_equal(small.test, SPLIT.test)


@pytest.mark.parametrize(
    ("layers", "expected"), [(32, [(0, 8), (0, 16), (8, 24), (24, 32)]), (1, [(0, 1)] * 4)]
)
def test_layer_ranges(layers, expected):
    found = [layer_range(layers, start, stop) for _, start, stop in LAYER_RANGES.values()]
    assert found == [slice(*pair) for pair in expected]
