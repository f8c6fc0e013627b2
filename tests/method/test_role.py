import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import softmax

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import fit_role, ilr, role_break
from tests.method import reference

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
scores = arrays(float, 4, elements=st.floats(-8, 8))
positive = scores.map(softmax)
with_zeros = arrays(float, 4, elements=st.just(0.0) | st.floats(1e-15, 1)).filter(np.any)


@seeded
@given(with_zeros)
def test_balances_follow_the_paper_even_with_zeros(weights):
    shares = weights / weights.sum()
    np.testing.assert_allclose(ilr(shares), reference.balances(shares), atol=5e-6)


@seeded
@given(positive, st.floats(1e-3, 1e3))
def test_only_ratios_matter(shares, scale):
    np.testing.assert_allclose(ilr(scale * shares, eps=0), ilr(shares, eps=0), atol=1e-5)


@seeded
@given(scores, scores)
def test_distances_are_aitchisons(first, second):
    distance = np.linalg.norm(ilr(softmax(first), eps=0) - ilr(softmax(second), eps=0))
    gap = first - second
    assert distance == pytest.approx(np.linalg.norm(gap - gap.mean()), abs=2e-5)


@seeded
@given(positive, positive)
def test_multiplying_shares_adds_balances(first, second):
    total = ilr(first, eps=0) + ilr(second, eps=0)
    np.testing.assert_allclose(ilr(first * second, eps=0), total, atol=2e-5)


@seeded
@given(positive, st.permutations(range(4)))
def test_reordering_sources_keeps_the_norm(shares, order):
    assert np.linalg.norm(ilr(shares[order])) == pytest.approx(
        np.linalg.norm(ilr(shares)), abs=1e-5
    )


@seeded
@given(positive)
def test_each_balance_ignores_the_sources_outside_it(shares):
    before = ilr(shares, eps=0)
    np.testing.assert_allclose(ilr(shares * [1, 1, 1, 9], eps=0)[1:], before[1:], atol=1e-6)
    np.testing.assert_allclose(ilr(shares * [1, 9, 1, 1], eps=0)[2], before[2], atol=1e-6)


def test_half_precision_is_widened_before_eps_is_added():
    shares = np.array([0, 0.5, 0.25, 0.25], np.float16)
    np.testing.assert_allclose(ilr(shares), reference.balances(shares), atol=5e-6)


def test_the_role_is_the_faithful_rows_mean_and_deviation():
    shares, labels = reference.correlated_allocations()
    coords = reference.balances(shares)
    mean, std = coords[labels == 0].mean(0), coords[labels == 0].std(0)
    for fit in (fit_role, jax.jit(fit_role)):
        role = fit(ilr(shares), labels == 0)
        np.testing.assert_allclose(role.mean, mean, atol=1e-5)
        np.testing.assert_allclose(role.std, std, rtol=1e-4)
    np.testing.assert_allclose(role_break(ilr(shares), role), (coords - mean) / std, atol=2e-3)


def test_rounding_noise_gives_a_zero_residual_and_finite_gradients():
    rng = np.random.default_rng(0)
    shares = np.float32([0, 0.7, 0.2, 0.1]) * (1 + 2e-7 * rng.normal(size=(20000, 1, 4)))
    faithful = np.arange(len(shares)) % 3 > 0

    def residuals(x):
        return role_break(ilr(x), fit_role(ilr(x), faithful))

    assert np.ptp(np.asarray(ilr(shares)), axis=0).max() > 0
    assert not residuals(shares).any()
    assert np.isfinite(jax.grad(lambda x: residuals(x).sum())(shares)).all()


def test_roles_vmapped_over_masks_make_no_copy_of_the_rows():
    shapes = jax.ShapeDtypeStruct((4096, 1024), np.float32), jax.ShapeDtypeStruct((16, 4096), bool)
    program = jax.jit(jax.vmap(fit_role, in_axes=(None, 0))).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * 4096 * 1024


def test_roles_batch_over_masks():
    coords = ilr(reference.correlated_allocations()[0])
    masks = np.random.default_rng(0).random((3, len(coords))) < 0.5
    roles = jax.vmap(fit_role, in_axes=(None, 0))(coords, masks)
    np.testing.assert_allclose(roles.std[2], np.asarray(coords)[masks[2]].std(0), rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ilr(np.ones((5, 3))), r"\[\.\.\., 4\].*\[5, 3\]"),
        (lambda: fit_role(np.ones((5, 3)), np.ones(4, bool)), r"shape \[4\]"),
        (lambda: fit_role(np.ones((5, 3)), np.ones(5, int)), "boolean mask"),
        (lambda: fit_role(np.ones((5, 3)), np.zeros(5, bool)), "picks none"),
        (lambda: fit_role(np.array([[1], [np.nan]]), np.ones(2, bool)), "NaN.*index 1"),
        (lambda: role_break(np.ones((5, 1)), fit_role(np.eye(3), np.ones(3, bool))), "role's"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(RoleBreakError, match=message):
        call()
