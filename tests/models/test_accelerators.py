"""What differs on a TPU or a GPU, as functions of the platform and of the memory."""

import types

import psutil
import pytest

from rolebreak_jax.engine import batching
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop.verify import tolerances
from rolebreak_jax.models import memory
from rolebreak_jax.traces import WIDE_CHANNELS


class EightGpus:
    on_cpu, slices, all = False, 1, [types.SimpleNamespace(platform="gpu")] * 8

    def __init__(self, capacity):
        self.capacity = lambda: capacity

    def __len__(self):
        return 8


def test_the_readings_of_a_batch_fit_the_hosts_memory(model, monkeypatch):
    family, tokens, host = model("llava").family, 1000, 1 << 30
    on_gpus = types.SimpleNamespace(family=family, dtype="bfloat16", devices=EightGpus(80 << 30))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=1 << 50))
    unbounded = batching.decoding_batch_size(on_gpus, tokens, WIDE_CHANNELS)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=host))
    rows = batching.decoding_batch_size(on_gpus, tokens, WIDE_CHANNELS)
    config = family.decoder_config
    a_token = 2 * config.measured_layers * config.heads * (config.head_width + family.cell_count)
    assert 8 * rows * tokens * a_token < host // 2 < 8 * unbounded * tokens * a_token


def test_a_gpu_that_is_too_small_is_told_of_jaxs_share(model):
    with pytest.raises(RoleBreakError, match="XLA_PYTHON_CLIENT_MEM_FRACTION"):
        memory.check_fit(model("llava").family, "float32", EightGpus(1000), tokens=1, batch=1)


def test_a_tpus_rounding_passes_and_no_other_platforms_limit_is_wider():
    assert tolerances("float32", "gpu")[0] == 1e-4 < 2.3e-4 < tolerances("float32", "tpu")[0]
