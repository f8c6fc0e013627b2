"""Learners other than neural networks."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder

from rolebreak_jax.experiments.method import Dataset, Learner, Scored
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.method.logistic import fit_logistic, moments
from rolebreak_jax.method.role import BALANCE_NOISE
from rolebreak_jax.method.sweeps import spread


def untrained(data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
    """The one input is the score."""
    for split in splits:
        yield Scored(scores=data.read(split.test)[:, 0].astype(float), features=1, parameters=0)


@dataclasses.dataclass(frozen=True)
class Linear:
    """Standardised L2 logistic regression, all splits in one batch.

    With `role`, the inputs are balances, and the result is that of `fit_probe`. Standardising
    undoes the role's shift and scale, so all that is left of it is to drop the coordinates that
    are constant on the faithful training rows.
    """

    C: float = 1.0
    role: bool = False

    def __call__(self, data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
        rows = np.unique(np.concatenate([part for s in splits for part in (s.train, s.test)]))
        inputs, labels = data.read(rows), data.labels[rows]
        masks = np.stack([np.isin(rows, split.train) for split in splits])
        usable = moments(inputs, masks & (labels == 0), BALANCE_NOISE)[1] > 0 if self.role else True
        fits = fit_logistic(inputs, labels, masks, C=self.C, usable=usable)
        tested = np.unique(np.concatenate([split.test for split in splits]))
        scores = fits.logits(inputs[np.searchsorted(rows, tested)])
        for split, logits, converged in zip(splits, scores, fits.converged, strict=True):
            yield Scored(
                scores=logits[np.searchsorted(tested, split.test)],
                features=data.width,
                parameters=data.width + 1,
                converged=bool(converged),
            )


def categorical(data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
    """L2 logistic regression on the columns' values, one-hot.

    They are not standardised, so that the penalty pulls a rare value towards the base rate.
    """
    most_iterations = 2000
    for split in splits:
        encoder = OneHotEncoder(handle_unknown="ignore")
        model = LogisticRegression(max_iter=most_iterations)
        model.fit(encoder.fit_transform(data.read(split.train)), data.labels[split.train])
        yield Scored(
            scores=model.decision_function(encoder.transform(data.read(split.test))),
            features=model.coef_.size,
            parameters=model.coef_.size + 1,
            converged=bool(model.n_iter_[0] < most_iterations),
        )


@dataclasses.dataclass(frozen=True)
class Transformed:
    """Runs `learner` on features that depend on something fitted, such as unsigned residuals.

    `fit(inputs, labels, seed)` is given a split's training rows, in their own shape, and returns
    the function to apply to its training and test inputs.
    """

    fit: Callable[[np.ndarray, np.ndarray, int], Callable[[np.ndarray], np.ndarray]]
    learner: Learner

    def __call__(self, data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
        def score(split: Split) -> Scored:
            train, test = np.split(
                np.arange(len(split.train) + len(split.test)), [len(split.train)]
            )
            own = dataclasses.replace(split, train=train, test=test)
            (scored,) = self.learner(self._transform(data, split), [own])
            return scored

        # The host prepares one split's features while the device fits another's.
        return spread(score, splits, per_device=2)

    def _transform(self, data: Dataset, split: Split) -> Dataset:
        """The split's training rows, then its test rows."""
        rows, count = np.concatenate([split.train, split.test]), len(split.train)
        inputs = data.read(rows).reshape(len(rows), *data.inputs.shape[1:])
        transform = self.fit(inputs[:count], data.labels[split.train], split.seed)
        columns = (column[rows] for column in (data.labels, data.image_ids, data.ids))
        return Dataset(np.asarray(transform(inputs)), *columns)
