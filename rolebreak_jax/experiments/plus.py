"""`role_break_plus`: the detector with three token statistics, and C chosen by cross-validation."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold

from rolebreak_jax.experiments.learners import Detector
from rolebreak_jax.experiments.method import Dataset, Scored
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.extraction.rows import Rows
from rolebreak_jax.method.role import EPS

C_GRID = (0.001, 0.01, 0.1, 1.0)
FOLDS = 3


def token_statistics(rows: Rows) -> np.ndarray:
    """[N, 3]: the scored token's log-probability, predictive entropy and position."""
    return np.stack([rows.logprobs, rows.entropies, rows.positions], axis=1, dtype=np.float32)


def plus_inputs(rows: Rows) -> np.ndarray:
    """[N, 3 + 4LH]: each row's token statistics, followed by its allocations."""
    return np.concatenate([token_statistics(rows), rows.allocations.reshape(len(rows), -1)], axis=1)


def _folds(data: Dataset, rows: np.ndarray, seed: int) -> list[Split]:
    """Folds of these rows by image, without any that lacks a class on either side."""
    images, labels = data.image_ids[rows], data.labels[rows]
    if len(np.unique(images)) < FOLDS:
        return []
    folds = GroupKFold(FOLDS, shuffle=True, random_state=seed).split(rows, groups=images)
    return [
        Split(seed=seed, subset="", train=rows[train], test=rows[test])
        for train, test in folds
        if np.ptp(labels[train]) and np.ptp(labels[test])
    ]


def choose_c(data: Dataset, rows: np.ndarray, seed: int, eps: float = EPS) -> float:
    """The value in `C_GRID` with the best mean AUROC over folds of these rows of `plus_inputs`.

    A tie goes to the larger C. Rows too few to cross-validate get the largest, the paper's C = 1.
    """
    if not (folds := _folds(data, rows, seed)):
        return C_GRID[-1]
    trials = folds * len(C_GRID)
    outcomes = Detector(eps, np.repeat(C_GRID, len(folds)).tolist(), plus=True)(data, trials)
    aurocs = [
        roc_auc_score(data.labels[fold.test], outcome.scores)
        for fold, outcome in zip(trials, outcomes, strict=True)
    ]
    return max(zip(np.reshape(aurocs, (len(C_GRID), -1)).mean(axis=1), C_GRID, strict=True))[1]


@dataclasses.dataclass(frozen=True)
class TunedDetector:
    """The learner for `plus_inputs`. Each split chooses its own C from its training rows alone."""

    eps: float = EPS

    def __call__(self, data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
        chosen = [choose_c(data, split.train, split.seed, self.eps) for split in splits]
        return Detector(self.eps, chosen, plus=True)(data, splits)
