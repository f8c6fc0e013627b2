import numpy as np
import pytest
import scipy.linalg

from rolebreak_jax.models.nn.delta import solve_unit_lower


@pytest.mark.parametrize("length", [5, 200])
def test_it_equals_scipy_even_for_nearly_equal_keys(length):
    """Such keys make the matrix nearly all ones, whose powers overflow a series expansion."""
    rng = np.random.default_rng(0)
    keys = 1 + rng.standard_normal((2, length, 16)) * np.array([0.01, 5])[:, None, None]
    keys /= np.linalg.norm(keys, axis=-1, keepdims=True)
    matrix, right = keys @ keys.swapaxes(1, 2), rng.standard_normal((2, length, 3))
    expected = [
        scipy.linalg.solve_triangular(a, b, lower=True, unit_diagonal=True)
        for a, b in zip(matrix, right, strict=True)
    ]
    solved = solve_unit_lower(np.float32(matrix), np.float32(right))
    np.testing.assert_allclose(solved, expected, atol=1e-4)
