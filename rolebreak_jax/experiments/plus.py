"""`role_break_plus`: the detector with three token statistics, and C chosen by cross-validation."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold

from rolebreak_jax.experiments.method import Dataset, Scored
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.extraction.rows import Rows
from rolebreak_jax.method.logistic import LogisticFits, fit_logistic, moments
from rolebreak_jax.method.role import BALANCE_NOISE, ilr

# Each value is fitted on three folds and on all the rows: sixteen fits, one batch of the solver.
C_GRID = (0.001, 0.01, 0.1, 1.0)
FOLDS = 3


def token_statistics(rows: Rows) -> np.ndarray:
    """[N, 3]: the scored token's log-probability, predictive entropy and position."""
    return np.stack([rows.logprobs, rows.entropies, rows.positions], axis=1, dtype=np.float32)


def plus_inputs(rows: Rows, eps: float) -> np.ndarray:
    """[N, 3LH + 3]."""
    balances = np.asarray(ilr(rows.allocations, eps)).reshape(len(rows), -1)
    return np.concatenate([balances, token_statistics(rows)], axis=1)


def _folds(labels: np.ndarray, image_ids: np.ndarray, seed: int) -> list[np.ndarray]:
    """Masks [N] of training rows, for the folds that have both classes on both sides."""
    if len(np.unique(image_ids)) < FOLDS:
        return []
    folds = GroupKFold(FOLDS, shuffle=True, random_state=seed).split(labels, groups=image_ids)
    return [
        np.isin(np.arange(len(labels)), train)
        for train, test in folds
        if np.ptp(labels[train]) and np.ptp(labels[test])
    ]


def fit_tuned(
    inputs: np.ndarray, labels: np.ndarray, image_ids: np.ndarray, seed: int
) -> tuple[float, LogisticFits]:
    """The C with the best mean AUROC over folds of images, and its one fit to all the rows.

    A tie goes to the larger C, so rows too few to cross-validate get the paper's.
    """
    folds = _folds(labels, image_ids, seed)
    masks = np.stack([*folds, np.ones(len(labels), bool)])
    usable = moments(inputs, masks & (labels == 0), BALANCE_NOISE)[1] > 0
    masks, usable = (np.repeat(rows, len(C_GRID), axis=0) for rows in (masks, usable))
    fits = fit_logistic(inputs, labels, masks, C=np.resize(C_GRID, len(masks)), usable=usable)
    logits = fits.logits(inputs).reshape(-1, len(C_GRID), len(labels))
    merits = np.zeros(len(C_GRID))
    for fold, scores in zip(folds, logits, strict=False):
        merits += [roc_auc_score(labels[~fold], values[~fold]) for values in scores]
    best = int(np.flatnonzero(merits == merits.max())[-1])
    final = [best - len(C_GRID)]
    return C_GRID[best], dataclasses.replace(
        fits,
        weights=fits.weights[final],
        biases=fits.biases[final],
        converged=fits.converged[final],
    )


def tuned(data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
    """The learner. Each split chooses its own C, from its training rows alone."""
    for split in splits:
        train = split.train
        _, fit = fit_tuned(data.read(train), data.labels[train], data.image_ids[train], split.seed)
        yield Scored(
            scores=fit.logits(data.read(split.test))[0],
            features=data.width,
            parameters=data.width + 1,
            converged=bool(fit.converged[0]),
        )
