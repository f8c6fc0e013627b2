import threading

import numpy as np
import pytest
from scipy.special import expit

from rolebreak_jax.method.logistic import fit_logistic
from rolebreak_jax.method.sweeps import spread
from tests.analysis import on_four_devices
from tests.extraction.samples import finish, start
from tests.method import reference


def test_fits_use_all_four_devices_and_equal_one(tmp_path):
    status, _, errors = finish(start([on_four_devices.__file__, tmp_path / "four.npz"], devices=4))
    assert status == 0, errors
    one, four = on_four_devices.run(), np.load(tmp_path / "four.npz")
    for name in ("linear", "transformed"):
        assert (one[f"{name}_devices"], four[f"{name}_devices"].tolist()) == ([0], [0, 1, 2, 3])
    for name in ("linear", "transformed", "neural"):
        np.testing.assert_allclose(four[name], one[name], atol=2e-3)


def test_results_keep_their_order_and_errors_reach_the_caller():
    second_ran = threading.Event()

    def job(number):
        if number:
            second_ran.set()
        assert second_ran.wait(60)
        return 6 // (3 - number)

    results = spread(job, range(4), per_device=2)
    assert [next(results) for _ in range(3)] == [2, 3, 6]
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_a_lone_fit_on_more_rows_than_the_preconditioner_samples():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(3000, 5)) @ rng.normal(size=(5, 60)) + rng.normal(0, 0.05, (3000, 60))
    labels = (3 * inputs[:, 0] + rng.logistic(size=3000) > 0).astype(int)
    fits = fit_logistic(inputs.astype(np.float32), labels, np.ones((1, 3000), bool))
    expected = reference.logistic(inputs, labels).predict_proba(inputs)[:, 1]
    np.testing.assert_allclose(expit(fits.logits(inputs)[0]), expected, atol=0.002)
