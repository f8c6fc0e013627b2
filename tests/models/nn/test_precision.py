import shutil
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import safetensors.numpy
import scipy.special

import rolebreak_jax as rb
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.sources import pool_attention
from rolebreak_jax.models.nn import kernels, precision
from tests.models.checkpoints import picture


@pytest.mark.parametrize("spread", [0.01, 300], ids=["close-scores", "far-scores"])
def test_float16_shares_with_queries_and_keys_of_300(spread):
    """One product of two such numbers is 90,000 already, and float16 ends at 65,504."""
    rng = np.random.default_rng(0)
    queries, keys = (rng.normal(0, spread, (1, 4, n, 128)).astype(np.float16) for n in (8, 40))
    queries[..., 0] = keys[..., 0] = 300
    queries[..., 1], keys[..., 1] = 300, rng.normal(0, 0.05, (1, 4, 40))
    sources = np.repeat(np.arange(4), 10)
    scores = queries.astype(float) @ keys.astype(float).swapaxes(2, 3)
    assert np.abs(scores).max() > 65504
    exact = scipy.special.softmax(scores / 128**0.5, -1)[0].reshape(4, 8, 4, 10).sum(-1)

    cached = precision.pack(jnp.asarray(keys, jnp.float32), jnp.float16)
    assert cached.dtype == jnp.float16
    weights = kernels.attention_weights(jnp.asarray(queries, jnp.float32), [cached], None)
    np.testing.assert_allclose(pool_attention(weights[0], sources), exact, atol=2e-3)


def test_float16_takes_activations_beyond_its_range():
    rng = np.random.default_rng(0)
    rows, weight = rng.normal(0, 1, (3, 16)), rng.normal(0, 1, (5, 16)).astype(np.float16)
    rows[0, 0] = 3e6
    ours = precision.project(jnp.asarray(rows, jnp.float32), jnp.asarray(weight))
    np.testing.assert_allclose(ours, rows @ weight.astype(float).T, rtol=2e-3, atol=5e-3)


def test_a_model_in_float16_stays_close_to_float32(model, checkpoint):
    half = rb.load_model(checkpoint("llava"), "float16")
    assert {str(leaf.dtype) for leaf in jax.tree.leaves(half.network)} == {"float16", "float32"}
    generated = rb.generate(half, picture(0), "Describe.", max_new_tokens=4)
    ids = generated.token_ids[generated.sources == 3].tolist()
    exact = rb.trace(model("llava"), picture(0), "Describe.", ids)
    for trace in (generated, rb.trace(half, picture(0), "Describe.", ids)):
        assert 0 < np.abs(trace.allocations - exact.allocations).max() < 0.01


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_weight_beyond_float16_is_refused(checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint("gpt2"), tmp_path / "model")
    tensors = safetensors.numpy.load_file(folder / "model.safetensors")
    tensors["transformer.h.1.mlp.c_fc.weight"][0, 0] = 1e5
    safetensors.numpy.save_file(tensors, folder / "model.safetensors")
    with pytest.raises(RoleBreakError, match="infinity"):
        rb.load_model(folder, "float16")


@pytest.mark.parametrize(
    ("capability", "native"),
    [
        ("7.0", "float16"),
        ("7.5", "float16"),
        ("8.0", "bfloat16"),
        ("12.0", "bfloat16"),
        ("gfx90a", "bfloat16"),
    ],
)
def test_a_gpu_without_bfloat16_is_pointed_to_float16(monkeypatch, caplog, capability, native):
    gpu = types.SimpleNamespace(compute_capability=capability)
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    assert precision.half_type() == native
    precision.check_dtype("bfloat16")
    assert ("--dtype=float16" in caplog.text) == (native == "float16")
