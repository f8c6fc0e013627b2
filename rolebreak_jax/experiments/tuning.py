"""Chooses a probe's penalty and terms by cross-validation, for `--tune` and `role_break_plus`."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold

from rolebreak_jax import progress
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.learners import Detector
from rolebreak_jax.experiments.method import Dataset, Scored
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.method.probe import fit_probe
from rolebreak_jax.method.probe import logits as probe_logits
from rolebreak_jax.method.role import EPS
from rolebreak_jax.store.format import Rows

# For `train --tune`.
FOLDS, C_GRID = 5, (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 1.0)
# For `role_break_plus`, whose search is smaller because it is repeated in every split.
PLUS_FOLDS, PLUS_C_GRID = 3, (0.001, 0.01, 0.1, 1.0)


def token_statistics(rows: Rows) -> np.ndarray:
    """[N, 3]: the scored token's log-probability, predictive entropy and position."""
    return np.stack([rows.logprobs, rows.entropies, rows.positions], axis=1, dtype=np.float32)


def plus_inputs(rows: Rows) -> np.ndarray:
    """[N, 3 + 4LH]: each row's token statistics, followed by its allocations."""
    return np.concatenate([token_statistics(rows), rows.allocations.reshape(len(rows), -1)], axis=1)


def _folds(image_ids: np.ndarray, rows: np.ndarray, count: int, seed: int) -> list[Split]:
    """Divides the rows at these indices into folds that share no image. Too few give none."""
    if len(np.unique(image_ids[rows])) < count:
        return []
    folds = GroupKFold(count, shuffle=True, random_state=seed).split(rows, groups=image_ids[rows])
    return [Split(seed=seed, subset="", train=rows[a], test=rows[b]) for a, b in folds]


def _out_of_fold(
    data: Dataset, folds: Sequence[Split], grid: Sequence[float], eps: float, plus: bool
) -> Iterator[np.ndarray]:
    """For each C, every row's logit [N] from the fold that tests it. It is NaN if none does."""
    detector = Detector(eps, np.repeat(grid, len(folds)).tolist(), plus)
    outcomes = detector(data, list(folds) * len(grid))
    for _ in grid:
        logits = np.full(len(data.labels), np.nan)
        for fold in folds:
            logits[fold.test] = next(outcomes).scores
        yield logits


def _weighted_out_of_fold(
    rows: Rows, folds: Sequence[Split], C: float, eps: float, plus: bool, weights: np.ndarray
) -> np.ndarray:
    """`_out_of_fold` for one C, with a weight for each row [N], which no learner takes."""
    scores, statistics = np.full(len(rows), np.nan), token_statistics(rows) if plus else None
    options = {"statistics": statistics, "eps": eps, "C": C, "row_weights": weights}
    for fold in folds:
        mask = np.isin(np.arange(len(rows)), fold.train)
        probe = fit_probe(rows.allocations, rows.labels, mask=mask, **options)
        scores[fold.test] = np.asarray(probe_logits(probe, rows.allocations, statistics))[fold.test]
    return scores


def choose_c(data: Dataset, rows: np.ndarray, seed: int, eps: float = EPS) -> float:
    """The C with the best mean AUROC over folds of these rows of `plus_inputs`.

    A tie goes to the larger C. Rows too few to cross-validate get the largest, the paper's C = 1.
    """
    folds, labels = _folds(data.image_ids, rows, PLUS_FOLDS, seed), data.labels
    if not (folds := [f for f in folds if np.ptp(labels[f.train]) and np.ptp(labels[f.test])]):
        return PLUS_C_GRID[-1]
    aurocs = [
        np.mean([roc_auc_score(labels[fold.test], logits[fold.test]) for fold in folds])
        for logits in _out_of_fold(data, folds, PLUS_C_GRID, eps, plus=True)
    ]
    return max(zip(aurocs, PLUS_C_GRID, strict=True))[1]


@dataclasses.dataclass(frozen=True)
class TunedDetector:
    """The learner for `plus_inputs`. Each split chooses its own C from its training rows alone."""

    eps: float = EPS

    def __call__(self, data: Dataset, splits: Sequence[Split]) -> Iterator[Scored]:
        chosen = [choose_c(data, split.train, split.seed, self.eps) for split in splits]
        return Detector(self.eps, chosen, plus=True)(data, splits)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Candidate:
    """One way to fit a linear probe."""

    C: float
    plus: bool  # Whether it reads the token statistics too.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Trial:
    """How a candidate did in cross-validation."""

    candidate: Candidate
    auroc: float  # Of the judged rows of all folds together.
    logits: np.ndarray  # [N]: from the fit that did not see the row's image. NaN for unused rows.


def candidates(plus: Sequence[bool]) -> list[Candidate]:
    return [Candidate(C=C, plus=terms) for terms in plus for C in C_GRID]


def folds_by_image(rows: Rows, used: np.ndarray, seed: int) -> list[Split]:
    """Divides the rows in the mask `used` [N] into folds that share no image."""
    folds = _folds(rows.image_ids, np.flatnonzero(used), FOLDS, seed)
    if not folds or not all(np.ptp(rows.labels[fold.train]) for fold in folds):
        raise RoleBreakError(
            f"--tune needs at least {FOLDS} images, with faithful and hallucinated outputs in "
            "several of them. Extract more images."
        )
    return folds


def cross_validate(
    rows: Rows,
    folds: Sequence[Split],
    judged: np.ndarray,
    tried: Sequence[Candidate],
    eps: float,
    weights: np.ndarray | None = None,
) -> list[Trial]:
    """Fits every candidate on every fold.

    Args:
      rows: The N rows of a store.
      folds: From `folds_by_image`.
      judged: A mask [N] of the rows whose AUROC counts. The folds' test rows must cover them.
      tried: The candidates.
      eps: Added to every share before the logarithms.
      weights: [N], how much each row counts, in the fits and in the AUROC.

    Returns:
      One trial for each candidate, in order.
    """
    trials = []
    with progress.bar("Tuning", len(tried) * len(folds), "fits") as advance:
        for plus, group in itertools.groupby(tried, lambda candidate: candidate.plus):
            alike, inputs = list(group), plus_inputs(rows) if plus else rows.allocations
            data = Dataset(inputs, rows.labels, rows.image_ids, rows.ids)
            # The loss is a sum, so a fold needs a larger C for the same penalty on each row. Its
            # logits then have the scale of the final probe's, whose threshold they set.
            grid = [candidate.C * FOLDS / (FOLDS - 1) for candidate in alike]
            scored = _out_of_fold(data, folds, grid, eps, plus)
            if weights is not None:
                scored = (_weighted_out_of_fold(rows, folds, C, eps, plus, weights) for C in grid)
            for candidate, logits in zip(alike, scored, strict=True):
                advance(len(folds))
                counts = None if weights is None else weights[judged]
                auroc = float(
                    roc_auc_score(rows.labels[judged], logits[judged], sample_weight=counts)
                )
                trials.append(Trial(candidate=candidate, auroc=auroc, logits=logits))
    return trials
