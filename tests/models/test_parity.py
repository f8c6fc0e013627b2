"""Every family against transformers' eager attention, in float32."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax import parallel
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.models.nn import attention, decoder_config, fused, kernels, rotary
from rolebreak_jax.models.towers import vision
from rolebreak_jax.parallel import Devices
from tests.models.checkpoints import FAMILIES, VISUAL, picture, write_checkpoint
from tests.models.parity import (
    QUESTIONS,
    RESPONSES,
    assert_matches,
    check_forced,
    check_generated,
    evidence_for,
)


@pytest.mark.parametrize("family", [*FAMILIES, "gpt2", "builtin"])
def test_forced_responses_on_a_shared_prefix(model, family):
    check_forced(model(family), evidence_for(family))


@pytest.mark.parametrize("family", [*FAMILIES, "gpt2", "builtin"])
def test_batched_greedy_decoding(model, family):
    check_generated(model(family), evidence_for(family))


@pytest.mark.parametrize("family", VISUAL)
def test_real_tokenizers_and_photographs(shared, tmp_path, family):
    folder = shared / "data/coco/tiny_coco/val2017"
    photographs = [open_image(folder / f"{n:012d}.jpg") for n in (6818, 37777, 58636)]
    assert len({round(image.width / image.height, 1) for image in photographs}) == 3
    model = rb.load_model(write_checkpoint(tmp_path, family, shared=shared))
    check_forced(model, photographs, RESPONSES[:3])
    check_generated(model, photographs)


@pytest.mark.parametrize("family", FAMILIES)
def test_generated_equals_forced(model, family):
    image = evidence_for(family)[1]
    generated = rb.generate(model(family), image, "Describe.", max_new_tokens=9)
    ids = generated.token_ids[generated.sources == 3]
    forced = rb.trace(model(family), image, "Describe.", ids.tolist())
    assert generated.text == forced.text
    assert len(generated.allocations) == len(ids) > 0
    np.testing.assert_allclose(generated.allocations, forced.allocations, atol=2e-5)
    np.testing.assert_allclose(generated.logprobs, forced.logprobs, atol=2e-4)
    np.testing.assert_allclose(generated.allocations.sum(-1), 1, atol=1e-5)


@pytest.mark.parametrize("family", ["qwen3_vl", "qwen3_5"])
def test_unrolled_layers(model, checkpoint, family):
    unrolled = rb.load_model(checkpoint(family), unroll=True)
    assert unrolled.identity == model(family).identity
    check_generated(unrolled, evidence_for(family))


@pytest.mark.parametrize("family", ["qwen3_vl", "qwen3_5"])
def test_the_last_layers_apart_as_in_a_large_model(checkpoint, monkeypatch, family):
    monkeypatch.setattr(decoder_config, "_LARGE_WIDTH", 0)
    model = rb.load_model(checkpoint(family))
    assert len(model.family.decoder_config.stages) == 2
    check_forced(model, evidence_for(family)[:1])
    check_generated(model, evidence_for(family))


def test_padded_rows_change_nothing(tmp_path, monkeypatch):
    folder = write_checkpoint(tmp_path, "llama", intermediate_size=1024)
    padded = rb.load_model(folder, "bfloat16")
    assert padded.network.decoder.layers[0].mlp.down_proj.weight.shape == (3, 48, 1056)
    monkeypatch.setattr(Devices, "row_padding", lambda *_: 0)
    models = padded, rb.load_model(folder, "bfloat16")
    ours, plain = (rb.trace(m, "a dog.", "A cat?", "No").allocations for m in models)
    np.testing.assert_allclose(ours, plain, atol=2e-3)


LLAMA3_ROPE = {
    "rope_type": "llama3",
    "rope_theta": 500.0,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}
LINEAR_ROPE = {"rope_type": "linear", "rope_theta": 100.0, "factor": 3.0}
TIED = {"tie_word_embeddings": True}


@pytest.mark.parametrize(
    ("family", "changes", "options"),
    [
        ("llava", {}, {"preprocessing": "pad", "system_prompt": ""}),
        ("llava", {"vision_feature_layer": -1, "vision_feature_select_strategy": "full"}, {}),
        ("qwen3_vl", TIED | {"text": TIED}, {"max_pixels": 96 * 96, "system_prompt": "Be brief."}),
        ("qwen3_5", TIED | {"text": TIED}, {}),
        ("llama", TIED | {"rope_parameters": LLAMA3_ROPE}, {}),
        ("llama", {"rope_parameters": LINEAR_ROPE, "attention_bias": True, "mlp_bias": True}, {}),
    ],
    ids=["pad", "last-layer", "tied-max-pixels", "tied-hybrid", "llama3-rope", "biases"],
)
def test_options(tmp_path, family, changes, options):
    model = rb.load_model(write_checkpoint(tmp_path, family, **changes), **options)
    image = evidence_for(family)[1]
    trace = rb.trace(model, image, QUESTIONS[0], RESPONSES[2])
    assert_matches(Reference(model.family), image, QUESTIONS[0], trace)
    if "max_pixels" in options:
        assert 0 < np.sum(trace.sources == 1) <= 9


@pytest.fixture
def recompiling():
    parallel._mapped.cache_clear()
    yield
    parallel._mapped.cache_clear()


def test_blockwise_attention_and_long_responses(model, monkeypatch, recompiling):
    monkeypatch.setattr(kernels, "_LARGEST_WHOLE_MAP", 0)
    monkeypatch.setattr(kernels, "_QUERY_BLOCK", 20)
    image = picture(0, 300, 280)
    trace = rb.trace(model("qwen3_5"), image, "Describe.", "A man rides a red bus. " * 25)
    assert len(trace.logprobs) > 128  # More than one block of logits.
    assert_matches(Reference(model("qwen3_5").family), image, "Describe.", trace)


@pytest.mark.parametrize(("implementation", "works"), [("xla", True), ("cudnn", False)])
def test_fused_attention_is_used_only_where_it_works(
    model, checkpoint, monkeypatch, recompiling, implementation, works
):
    """XLA's kernel stands in for cuDNN's behind the same call. cuDNN's own is absent, and fails."""
    exact, used = rb.trace(model("llava"), picture(0), "Describe.", "A cat."), []
    attend = fused.attend

    def watched(*arguments):
        used.append((arguments[-1], (outputs := attend(*arguments)) is not None))
        return outputs

    def on_a_gpu():
        assert jax.sharding.get_abstract_mesh().manual_axes
        return implementation

    monkeypatch.setattr(fused, "attend", watched)
    monkeypatch.setattr(fused, "_implementation", on_a_gpu)
    half = rb.trace(
        rb.load_model(checkpoint("llava"), "bfloat16"), picture(0), "Describe.", "A cat."
    )
    assert used == [(False, works), (True, works)]  # The tower, then the prefill.
    assert np.abs(half.allocations - exact.allocations).mean() < 0.005


def test_64_bit_mode_changes_nothing(model):
    plain = rb.generate(model("qwen3_5"), picture(0), "Describe.", max_new_tokens=9)
    with jax.enable_x64(True):
        wide = rb.generate(model("qwen3_5"), picture(0), "Describe.", max_new_tokens=9)
    assert wide.allocations.dtype == np.float32
    np.testing.assert_allclose(wide.allocations, plain.allocations, atol=2e-5)


def _interleaved_pairs(x, angles):
    return rotary.rotate(jnp.concatenate([x[..., ::2], x[..., 1::2]], -1), angles)


@pytest.mark.parametrize("fault", ["rotary layout", "no M-RoPE"])
def test_a_broken_port_is_caught(model, monkeypatch, recompiling, fault):
    port, image = model("qwen3_vl"), picture(0)
    if fault == "rotary layout":
        monkeypatch.setattr(attention, "rotate", _interleaved_pairs)
    else:
        flat = dataclasses.replace(port.family.prepare(image), offsets=None)
        monkeypatch.setattr(port.family, "prepare", lambda _: flat)
    trace = rb.trace(port, image, "Describe.", "A cat.")
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_matches(Reference(port.family), image, "Describe.", trace)


def test_resampling_positions_by_another_cubic_is_caught(model, monkeypatch, recompiling):
    def as_jax_does(old, new):
        return jax.image.resize(jnp.eye(old), (new, old), "cubic", antialias=False)

    monkeypatch.setattr(vision, "_bicubic_weights", as_jax_does)
    trace = rb.trace(model("builtin"), picture(0), "Describe.", "A cat.")
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_matches(Reference(model("builtin").family), picture(0), "Describe.", trace)


@pytest.mark.parametrize("family", ["llava", "qwen3_5", "instructblip"])
def test_bfloat16_stays_close_and_gives_float32_shares(model, checkpoint, monkeypatch, family):
    half = rb.load_model(checkpoint(family), "bfloat16")
    # An accelerator decodes from a bfloat16 cache, and a CPU from a float32 one.
    monkeypatch.setattr(Devices, "on_cpu", family != "instructblip")
    generated = rb.generate(half, picture(0), "Describe.", max_new_tokens=4)
    ids = generated.token_ids[generated.sources == 3].tolist()
    exact = rb.trace(model(family), picture(0), "Describe.", ids)
    assert half.identity == model(family).identity
    for trace in (generated, rb.trace(half, picture(0), "Describe.", ids)):
        assert trace.allocations.dtype == np.float32
        assert 0 < np.abs(trace.allocations - exact.allocations).mean() < 0.01
        np.testing.assert_allclose(trace.allocations.sum(-1), 1, atol=1e-5)
