"""The linear probe that reads a wide channel in pieces, against scikit-learn on the whole rows."""

import contextlib
import tracemalloc

import numpy as np
import pytest

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import wide_linear
from rolebreak_jax.experiments.learners import Linear
from rolebreak_jax.experiments.method import Dataset
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.store.wide_channels import WideChannel, WideFile, write_wide_file
from tests.method import reference

ROWS = 90
LABELS = (np.arange(ROWS) % 3 == 0).astype(int)
SPLIT = Split(subset="", seed=0, train=np.arange(20, ROWS), test=np.arange(20))


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(wide_linear, "_SMALL_VALUES", 0)
    monkeypatch.setattr(wide_linear, "_PIECE_VALUES", 70 * ROWS)


def head_outputs(width):
    """Correlated columns of many sizes, with a constant column and a repeated row."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(ROWS, 5)) + LABELS[:, None] / 2
    values = factors @ rng.normal(size=(5, width)) + rng.normal(size=(ROWS, width)) + 3
    values *= np.exp(rng.normal(size=width))
    values[SPLIT.train, 7], values[31] = 0.1, values[30]
    return values.astype(np.float16).reshape(ROWS, 2, -1)


def on_disk(folder, values):
    """The rows in two files, and in reverse order."""
    files = []
    for index, part in enumerate(np.split(values[::-1], [40])):
        path = folder / f"{index}.npy"
        files.append(WideFile(path, path, part.shape, write_wide_file(path, part)))
    ids = np.arange(ROWS).astype(str)
    return Dataset(WideChannel(files, np.arange(ROWS)[::-1]), LABELS, ids, ids)


@pytest.mark.parametrize("C", [1.0, 0.01])
def test_the_scores_are_those_of_the_whole_rows(tmp_path, C):
    values = head_outputs(300)
    (scored,) = Linear(C)(on_disk(tmp_path, values), [SPLIT])
    flat = np.delete(values.reshape(ROWS, -1), 7, axis=1).astype(float)
    fit = reference.logistic(flat[SPLIT.train], LABELS[SPLIT.train], C)
    np.testing.assert_allclose(scored.scores, fit.decision_function(flat[SPLIT.test]), atol=1e-4)
    assert (scored.converged, scored.features) == (True, 300)


def test_it_never_holds_even_the_float16_rows(tmp_path, monkeypatch):
    # This would read the list of the process's libraries, which grows with every compiled program.
    monkeypatch.setattr(wide_linear, "threadpool_limits", lambda *_, **__: contextlib.nullcontext())
    values = head_outputs(10_000)
    data = on_disk(tmp_path, values)
    list(Linear()(data, [SPLIT]))  # Whatever is imported on first use must not count.
    tracemalloc.start()
    try:
        list(Linear()(data, [SPLIT]))
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 2
    finally:
        tracemalloc.stop()


def test_a_damaged_or_infinite_row_is_refused(tmp_path):
    values = head_outputs(300)
    data, file = on_disk(tmp_path, values), tmp_path / "1.npy"
    file.write_bytes(file.read_bytes()[:-2] + b"\0\0")
    with pytest.raises(RoleBreakError, match="row 49 does not match its checksum"):
        list(Linear()(data, [SPLIT]))
    values[5, 1, 9] = np.inf
    with pytest.raises(RoleBreakError, match="NaN or infinity in rows 5"):
        list(Linear()(on_disk(tmp_path, values), [SPLIT]))
