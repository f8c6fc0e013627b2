"""Chooses a probe's penalty and terms by cross-validation, and scores every row out of fold."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold

from rolebreak_jax import progress
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.learners import Detector
from rolebreak_jax.experiments.method import Dataset
from rolebreak_jax.experiments.plus import plus_inputs
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.extraction.rows import Rows

FOLDS = 5
C_GRID = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 1.0)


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
    indices = np.flatnonzero(used)
    images, folds = rows.image_ids[indices], []
    if len(np.unique(images)) >= FOLDS:
        division = GroupKFold(FOLDS, shuffle=True, random_state=seed).split(indices, groups=images)
        folds = [
            Split(seed=seed, subset="", train=indices[a], test=indices[b]) for a, b in division
        ]
    if not folds or not all(np.ptp(rows.labels[fold.train]) for fold in folds):
        raise RoleBreakError(
            f"--tune needs at least {FOLDS} images, with faithful and hallucinated outputs in "
            "several of them. Extract more images."
        )
    return folds


def cross_validate(
    rows: Rows, folds: Sequence[Split], judged: np.ndarray, tried: Sequence[Candidate], eps: float
) -> list[Trial]:
    """Fits every candidate on every fold.

    Args:
      rows: The N rows of a store.
      folds: From `folds_by_image`.
      judged: A mask [N] of the rows whose AUROC counts. The folds' test rows must cover them.
      tried: The candidates.
      eps: Added to every share before the logarithms.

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
            strengths = np.repeat([c.C * FOLDS / (FOLDS - 1) for c in alike], len(folds)).tolist()
            outcomes = Detector(eps, strengths, plus)(data, list(folds) * len(alike))
            for candidate in alike:
                logits = np.full(len(rows), np.nan)
                for fold in folds:
                    logits[fold.test] = next(outcomes).scores
                    advance(1)
                auroc = float(roc_auc_score(rows.labels[judged], logits[judged]))
                trials.append(Trial(candidate=candidate, auroc=auroc, logits=logits))
    return trials
