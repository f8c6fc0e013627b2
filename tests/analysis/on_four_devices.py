"""The three kinds of sweep. As a script, it saves their scores and the devices that they used."""

import sys
from unittest import mock

import numpy as np

from rolebreak_jax.analysis.transforms import Residuals, flip_signs
from rolebreak_jax.experiments.learners import Linear, Transformed
from rolebreak_jax.experiments.method import Dataset
from rolebreak_jax.experiments.networks import Mlp
from rolebreak_jax.experiments.neural import Neural
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.method import lbfgs


def run():
    rng, rows = np.random.default_rng(0), np.arange(300)
    inputs = rng.standard_normal((300, 2, 2, 4), np.float32)
    labels = (inputs[:, 0, 0, 0] + rng.logistic(size=300) > 0).astype(int)
    data = Dataset(inputs, labels, rows, rows)
    splits = [
        Split(seed=i, subset="", train=rows[rows % 4 != i], test=rows[i::4]) for i in range(4)
    ]
    learners = {"linear": Linear(), "transformed": Transformed(Residuals(flip_signs), Linear())}
    found = {}
    for name, learner in learners.items():
        with mock.patch.object(lbfgs, "descend", wraps=lbfgs.descend) as descend:
            found[name] = [scored.scores for scored in learner(data, splits)]
        devices = {
            device.id for call in descend.call_args_list for device in call.args[1].devices()
        }
        found[f"{name}_devices"] = sorted(devices)
    network = Neural(network=Mlp((4,)), learning_rate=0.01, batch_size=100, epochs=2)
    return found | {"neural": [scored.scores for scored in network(data, splits[:2])]}


if __name__ == "__main__":
    np.savez(sys.argv[1], **run())
