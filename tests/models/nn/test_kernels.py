import jax
import numpy as np
import pytest
from scipy.special import softmax

from rolebreak_jax.engine.sampling import likeliest
from rolebreak_jax.models.nn import kernels, precision


@pytest.mark.parametrize(("heads", "key_heads", "length"), [(2, 2, 600), (4, 2, 1100)])
def test_attention_by_head_is_the_plain_formula(heads, key_heads, length):
    rng = np.random.default_rng(0)
    queries = rng.normal(size=(2, heads, length, 8)).astype(np.float32)
    keys, values = rng.normal(size=(2, 2, key_heads, length, 8)).astype(np.float32)
    found = jax.jit(kernels.attend)(queries, [keys], [values])
    keys, values = (np.repeat(x, heads // key_heads, 1) for x in (keys, values))
    expected = softmax(queries @ keys.mT / 8**0.5, -1) @ values
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_weight_with_padded_rows_gives_the_same_product():
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=(2, 3, 16)).astype("f"), rng.normal(size=(5, 16)).astype("f")
    found = jax.jit(precision.project)(x, np.pad(weight, ((0, 0), (0, 32))))
    np.testing.assert_allclose(found, x @ weight.T, atol=1e-5)


def test_the_likeliest_token_is_numpys_argmax_with_ties_too():
    logprobs = np.random.default_rng(0).integers(-50, 0, size=(20, 300)).astype(np.float32)
    logprobs[0], logprobs[1, -1], logprobs[2, 0] = -np.inf, 0, 0
    np.testing.assert_array_equal(likeliest(logprobs), logprobs.argmax(-1))
