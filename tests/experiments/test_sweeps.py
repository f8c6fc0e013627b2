import dataclasses
import socket

import numpy as np
import pytest
from scipy.special import expit

from rolebreak_jax.experiments import learners
from rolebreak_jax.experiments.learners import Detector
from rolebreak_jax.experiments.sweeps import sweep
from rolebreak_jax.method import fit_probe
from tests.experiments import on_four_devices
from tests.experiments.on_four_devices import DATA, LABELS, SHARES, SPLITS
from tests.extraction.samples import finish, start
from tests.method import reference


@pytest.mark.slow
def test_the_lead_host_fits_alone_on_its_four_devices_and_equals_one_device(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{free.getsockname()[1]}"
    command = ["-m", on_four_devices.__name__, tmp_path / "four.npz", coordinator]
    for status, _, errors in map(finish, [start([*command, host], devices=4) for host in (0, 1)]):
        assert status == 0, errors
    one, four = on_four_devices.run(), np.load(tmp_path / "four.npz")
    assert four["devices_of_the_job"] == 8
    for name in on_four_devices.LEARNERS:
        assert (one[f"{name}_devices"], four[f"{name}_devices"]) == (1, 4)
        np.testing.assert_allclose(expit(four[name]), expit(one[name]), atol=1e-3)


def test_each_split_of_each_subset_is_the_papers_detector_with_its_own_c():
    strengths = np.logspace(-3, 1, len(SPLITS))
    outcomes = Detector(C=strengths)(DATA, SPLITS)
    for split, C, outcome in zip(SPLITS, strengths, outcomes, strict=True):
        train, test = split.train, split.test
        expected = reference.probabilities(SHARES[train], LABELS[train], SHARES[test], C=C)
        np.testing.assert_allclose(expit(outcome.scores), expected, atol=0.003)
        assert outcome.converged


def test_the_detector_is_fit_probe_and_reports_a_fit_that_stops_short(monkeypatch):
    def hurried(*arguments, **options):
        return fit_probe(*arguments, **options, max_iterations=1)

    monkeypatch.setattr(learners, "fit_probe", hurried)
    # No other test uses this eps, so the altered program is neither found nor reused.
    (outcome,) = Detector(eps=0.0123)(DATA, SPLITS[:1])
    assert not outcome.converged


def test_masks_hold_the_training_rows_and_other_row_counts_need_no_compilation():
    traces = []

    def total(inputs, labels, mask, C):
        traces.append(inputs.shape)
        return C * (inputs[:, 0] * labels * mask).sum()

    for count in (90, 7, 301):
        splits = [dataclasses.replace(s, train=s.train[::-1][:count]) for s in SPLITS[:3] * 12]
        expected = [2 * (SHARES[s.train, 0, 0, 0] * LABELS[s.train]).sum() for s in splits]
        np.testing.assert_allclose(list(sweep(total, DATA, splits, 2.0)), expected, rtol=1e-5)
    assert len(traces) == 2  # One for a full batch of 32 fits, and one for the other four.
