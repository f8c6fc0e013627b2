"""Every kind of sweep. As a script, it saves their scores and the devices that they ran on.

With a coordinator's address and a process number, it joins a job of two hosts, in which only the
first host fits anything.
"""

import sys
from unittest import mock

import jax
import numpy as np

from rolebreak_jax import hosts
from rolebreak_jax.analysis.transforms import Residuals, flip_signs
from rolebreak_jax.experiments.learners import Detector, Linear, Transformed
from rolebreak_jax.experiments.method import Dataset
from rolebreak_jax.experiments.splits import Split
from tests.method import reference

ROWS = np.arange(600)
SHARES, LABELS = reference.correlated_allocations(600, layers=2, heads=2)
DATA = Dataset(SHARES, LABELS, ROWS, ROWS)
# Two subsets of unequal size, with four folds each.
SPLITS = [
    Split(seed=fold, subset=name, train=np.delete(rows, np.s_[fold::5]), test=rows[fold::5])
    for name, rows in (("a", ROWS[:400]), ("b", ROWS[400:]))
    for fold in range(4)
]
LEARNERS = {"detector": Detector(), "transformed": Transformed(Residuals(flip_signs), Linear())}


def run():
    found = {}
    for name, learner in LEARNERS.items():
        with mock.patch.object(jax, "device_get", wraps=jax.device_get) as fetch:
            found[name] = np.concatenate([scored.scores for scored in learner(DATA, SPLITS)])
        results = jax.tree.leaves([call.args for call in fetch.call_args_list])
        found[f"{name}_devices"] = len({device for leaf in results for device in leaf.devices()})
    return found


if __name__ == "__main__":
    hosts.join(sys.argv[2], 2, int(sys.argv[3]))
    if hosts.is_lead():
        np.savez(sys.argv[1], **run(), devices_of_the_job=jax.device_count())
    hosts.wait_for_all()
