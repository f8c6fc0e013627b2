"""The learners other than neural networks. Each one fits splits and scores their test rows."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder

from rolebreak_jax.experiments import wide_linear
from rolebreak_jax.experiments.method import Dataset, Learner, Scored
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.experiments.sweeps import in_groups, read_widened, sweep
from rolebreak_jax.method.logistic import fit_logistic
from rolebreak_jax.method.probe import STATISTICS, Probe, fit_probe, logits
from rolebreak_jax.method.role import EPS
from rolebreak_jax.method.sources import SOURCES
from rolebreak_jax.padding import bucket_rows
from rolebreak_jax.store.wide_channels import WideChannel


def untrained(data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
    """Fits nothing: each row's one input is its score."""
    for split in splits:
        yield Scored(scores=data.read(split.test)[:, 0].astype(float), features=1, parameters=0)


@dataclasses.dataclass(frozen=True)
class Detector:
    """The paper's detector, by `fit_probe`. Its inputs are allocations [N, L, H, 4]."""

    eps: float = EPS
    C: float | Sequence[float] = 1.0  # One value, or one for each split.
    plus: bool = False  # The inputs are flat, and begin with the three token statistics.

    def __call__(self, data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
        fits = sweep(_fit_detector, data, splits, self.C, eps=self.eps, plus=self.plus)
        for split, (probe, converged) in zip(splits, fits, strict=True):
            rows, real = bucket_rows(len(split.test))
            inputs = read_widened(data, split.test[rows])
            scores = np.asarray(logits(probe, *_probe_inputs(inputs, self.plus)), float)
            # Each head's four shares give three features.
            yield _linear_outcome(scores[real], data.width - data.width // len(SOURCES), converged)


def _fit_detector(
    inputs: jax.Array, labels: jax.Array, mask: jax.Array, C: jax.Array, *, eps: float, plus: bool
) -> tuple[Probe, jax.Array]:
    shares, statistics = _probe_inputs(inputs, plus)
    return fit_probe(
        shares, labels, mask=mask, statistics=statistics, eps=eps, C=C, return_converged=True
    )


def _probe_inputs(inputs: Any, plus: bool) -> tuple[Any, Any]:
    """Flat rows as allocations and statistics. Putting all heads in one layer changes no score."""
    start = len(STATISTICS) if plus else 0
    heads = (inputs.shape[1] - start) // len(SOURCES)
    shares = inputs[:, start : start + heads * len(SOURCES)].reshape(-1, 1, heads, len(SOURCES))
    return shares, inputs[:, :start] if plus else None


@dataclasses.dataclass(frozen=True)
class Linear:
    """The detector's standardised L2 logistic regression, on any other inputs."""

    C: float = 1.0

    def __call__(self, data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
        rows = max(len(split.train) + len(split.test) for split in splits)
        if isinstance(data.inputs, WideChannel) and wide_linear.reads_in_pieces(rows, data.width):
            used = np.concatenate([part for split in splits for part in (split.train, split.test)])
            wide_linear.check_rows(data, np.unique(used))
            for split in splits:
                scores, done = wide_linear.fit_and_score(data.inputs, data.labels, split, self.C)
                yield _linear_outcome(scores, data.width, done)
            return
        for split, fit in zip(splits, sweep(fit_logistic, data, splits, self.C), strict=True):
            scores = (read_widened(data, split.test) - fit.mean) @ fit.weights + fit.bias
            yield _linear_outcome(scores.astype(float), data.width, fit.converged)


def _linear_outcome(scores: np.ndarray, width: int, converged: np.ndarray | bool) -> Scored:
    return Scored(scores=scores, features=width, parameters=width + 1, converged=bool(converged))


def categorical(data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
    """L2 logistic regression on a one-hot encoding of each column's values.

    The encoding is not standardised, so that the penalty pulls a rare value towards the base rate.
    """
    most_iterations = 2000
    for split in splits:
        encoder = OneHotEncoder(handle_unknown="ignore")
        model = LogisticRegression(max_iter=most_iterations)
        model.fit(encoder.fit_transform(data.read(split.train)), data.labels[split.train])
        scores = model.decision_function(encoder.transform(data.read(split.test)))
        yield _linear_outcome(scores, model.coef_.size, model.n_iter_[0] < most_iterations)


@dataclasses.dataclass(frozen=True)
class Transformed:
    """Runs `learner` on features that depend on something fitted, such as unsigned residuals.

    `fit(inputs, labels, seed)` is given a split's training rows, in their own shape, and returns
    the function to apply to its training and test inputs.
    """

    fit: Callable[[np.ndarray, np.ndarray, int], Callable[[np.ndarray], np.ndarray]]
    learner: Learner

    def __call__(self, data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
        # Every split has features of its own, so only one split for each device is held at a time.
        for group in in_groups(splits, jax.local_device_count()):
            yield from self.learner(*self._transform(data, group))

    def _transform(self, data: Dataset, splits: Sequence[Split]) -> tuple[Dataset, list[Split]]:
        """A dataset of the splits' transformed rows, in which each split is a subset of its own."""
        features, sources, renumbered, start = [], [], [], 0
        for index, split in enumerate(splits):
            rows, count = np.concatenate([split.train, split.test]), len(split.train)
            inputs = data.read(rows).reshape(len(rows), *data.inputs.shape[1:])
            transform = self.fit(inputs[:count], data.labels[split.train], split.seed)
            features.append(np.asarray(transform(inputs)))
            sources.append(rows)
            train, test = np.split(start + np.arange(len(rows)), [count])
            renumbered.append(dataclasses.replace(split, subset=str(index), train=train, test=test))
            start += len(rows)
        rows = np.concatenate(sources)
        inputs = features[0] if len(splits) == 1 else np.concatenate(features)
        return Dataset(inputs, data.labels[rows], data.image_ids[rows], data.ids[rows]), renumbered
