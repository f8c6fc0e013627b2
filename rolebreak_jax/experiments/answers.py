"""Figures about the model's own outputs: its yes/no answers, flipping them, and CHAIR."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.metrics import accuracy_score, f1_score

from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.experiments.metrics import mean_of, summaries_by
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.extraction.features import Features
from rolebreak_jax.extraction.rows import Rows

FLIPPING_METRICS = ("accuracy", "macro_f1")


def own_answers(rows: Rows) -> np.ndarray:
    """A mask [N] of the answers that the model itself would give.

    Each question has two rows, a forced Yes and a forced No. The likelier one is the model's own,
    and a tie goes to Yes.
    """
    questions, question_of = np.unique(rows.example_ids, return_inverse=True)
    paired = np.bincount(question_of) == 2
    for column in (rows.answers, rows.labels):
        paired &= np.bincount(question_of, column) == 1
    if not paired.all():
        raise RoleBreakError(
            f"Questions {some_of(questions[~paired])} do not have one Yes row and one No row, "
            "exactly one of them wrong. Extract into a new workdir."
        )
    if len(wrong := rows.ids[np.isnan(rows.span_logprobs)]):
        raise RoleBreakError(
            f"Rows {some_of(wrong)} have NaN log-probabilities. Extract into a new workdir, with "
            "--dtype=float32 if the model overflowed."
        )
    chosen = np.zeros(len(rows), bool)
    chosen[np.lexsort((rows.answers, rows.span_logprobs, question_of))[1::2]] = True
    return chosen


def _answer_metrics(truth: np.ndarray, answers: np.ndarray) -> dict[str, float]:
    return {
        "accuracy": float(accuracy_score(truth, answers)),
        "macro_f1": float(f1_score(truth, answers, average="macro")),
    }


def flipping(
    rows: Rows, own: np.ndarray, splits: Sequence[Split], logits: Sequence[np.ndarray]
) -> dict[str, Any]:
    """Flips each answer that the detector gives more than 0.5, as in the paper's Section 4.5.

    Args:
      rows: The N forced answers.
      own: The mask [N] that `own_answers` gives.
      splits: Only their test rows are measured.
      logits: For each split, the detector's log-odds on its test rows.

    Returns:
      Accuracy and macro-F1 before and after: overall, by seed, by subset, and for each split.
    """
    records: list[dict[str, Any]] = []
    for split, values in zip(splits, logits, strict=True):
        given, flip = split.test[own[split.test]], values[own[split.test]] > 0
        answers = rows.answers[given]
        truth = answers ^ rows.labels[given]
        records.append(
            {
                "seed": split.seed,
                "subset": split.subset,
                "questions": len(given),
                "flipped": int(flip.sum()),
                "before": _answer_metrics(truth, answers),
                "after": _answer_metrics(truth, answers ^ flip),
            }
        )

    def mean(chosen: list[dict[str, Any]]) -> dict[str, Any]:
        return {
            stage: {key: mean_of([r[stage] for r in chosen], key) for key in FLIPPING_METRICS}
            for stage in ("before", "after")
        }

    return mean(records) | {
        "per_seed": summaries_by("seed", records, mean),
        "per_subset": summaries_by("subset", records, mean),
        "splits": records,
    }


def chair(features: Features) -> dict[str, Any]:
    """The shares of captions and of mentions that hallucinate. Captions with no mention count."""
    captions = len(features.responses.keys() | set(features.example_ids.tolist()))
    return {
        "chair_s": len(np.unique(features.example_ids[features.labels == 1])) / captions,
        "chair_i": float(features.labels.mean()),
        "captions": captions,
        "mentions": len(features),
    }
