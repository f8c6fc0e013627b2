import jax
import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.engine import programs
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.engine.turns import with_response
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models import memory
from rolebreak_jax.models.nn import precision
from rolebreak_jax.parallel import Devices
from tests.extraction import on_four_devices
from tests.extraction.samples import finish, start
from tests.models.checkpoints import VISUAL, picture

# Whole copies on four devices; then two groups of two, for every kind of decoder.
CASES = [("llava", 1), ("llava", 2), ("qwen3_vl", 2), ("qwen3_5", 2)]
CASES += [("qwen2_5_vl", 2), ("gemma3", 2), ("internvl", 2)]
OTHER_FAMILIES = ("qwen2_5_vl", "llava_next", "internvl", "gemma3", "idefics3")


def test_four_devices_equal_one(checkpoint, tmp_path):
    cases = [part for family, slices in CASES for part in (checkpoint(family), slices)]
    status, _, errors = finish(start([on_four_devices.__file__, *cases, tmp_path], devices=4))
    assert status == 0, errors
    assert "Warning" not in errors
    for number, (family, slices) in enumerate(CASES):
        one, four = on_four_devices.run(checkpoint(family), 1), np.load(tmp_path / f"{number}.npz")
        assert four["shares"].tolist() == [slices, 4]
        np.testing.assert_array_equal(four["ids"], one["ids"])
        np.testing.assert_allclose(four["allocations"], one["allocations"], atol=2e-5)
        np.testing.assert_allclose(four["logprobs"], one["logprobs"], atol=2e-4)


@pytest.mark.parametrize("family", [*VISUAL, *OTHER_FAMILIES, "llama", "gpt2", "builtin"])
def test_every_program_lowers_for_tpu_and_cuda(checkpoint, monkeypatch, family):
    monkeypatch.setattr(precision, "on_cpu", lambda: False)
    model, lowered = rb.load_model(checkpoint(family), "bfloat16"), {}

    def lower_instead(_, function, network, state, batch, donate=False, **static):
        program = jax.jit(lambda *arguments: function(*arguments, **static))
        arguments = network, *jax.tree.map(lambda array: array[0], (state, batch))
        for platform in ("tpu", "cuda"):
            exported = jax.export.export(program, platforms=[platform])(*arguments)
            lowered[function, platform] = exported.mlir_module()
        shapes = jax.eval_shape(program, *arguments)
        return jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape), leaf.dtype), shapes)

    monkeypatch.setattr(Devices, "run", lower_instead)
    monkeypatch.setattr(Devices, "on_cpu", False)
    image = "a dog." if model.family.reads_text else picture(0)
    rb.trace(model, image, "A dog?", "Yes")
    rb.generate(model, image, "A dog?", max_new_tokens=1)
    for function in (programs.prefill, programs.score, programs.step):
        for platform in ("tpu", "cuda"):
            assert "stablehlo.dot_general" in lowered[function, platform]
    for program in lowered.values():  # What only a CPU needs would hinder the other compilers.
        assert "ui16" not in program and "optimization_barrier" not in program


def test_model_parallelism_must_divide_the_devices(checkpoint):
    with pytest.raises(RoleBreakError, match=r"--model_parallelism=2 must divide .* which is 1"):
        rb.load_model(checkpoint("llava"), model_parallelism=2)


def test_the_memory_estimate_counts_what_is_loaded(checkpoint):
    model = rb.load_model(checkpoint("qwen3_5"), "bfloat16")
    loaded = sum(leaf.nbytes for leaf in jax.tree.leaves(model.network))
    assert memory.weight_bytes(model.family, "bfloat16", 1) == loaded


def test_a_run_that_cannot_fit_names_the_flag_to_change(model, monkeypatch):
    port = model("llava")
    family, devices = port.family, Devices()
    whole, half = (memory.weight_bytes(family, dtype, 1) for dtype in ("float32", "bfloat16"))
    for capacity, count, dtype, remedy in [
        (whole - 1, 1, "float32", r"Use --dtype=bfloat16\."),
        (half - 1, 4, "bfloat16", r"Use --model_parallelism=2\."),
        (half - 1, 4, "float32", r"Use --dtype=bfloat16 --model_parallelism=2\."),
        (half - 1, 1, "bfloat16", "more or larger devices"),
    ]:
        monkeypatch.setattr(Devices, "capacity", lambda _, capacity=capacity: capacity)
        devices.all = jax.devices()[:1] * count
        with pytest.raises(RoleBreakError, match=remedy):
            memory.check_fit(family, dtype, devices, tokens=1, batch=1)

    turn = with_response(port.family, make_turn(port, picture(0), "Describe."), "Yes")
    monkeypatch.setattr(Devices, "capacity", lambda _: whole + 200_000)
    monkeypatch.setattr(Devices, "run", lambda *_, **__: pytest.fail("The run started."))
    with pytest.raises(RoleBreakError, match="Use --batch_size=1"):
        next(teacher_force(port, pack(port.family, [turn]) * 8, batch_size=8))
