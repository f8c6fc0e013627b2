"""Control: a few hundred labelled tokens of each class are enough to train the detector."""

import dataclasses

import numpy as np

from rolebreak_jax.analysis.study import (
    READABLE,
    NotApplicableError,
    Section,
    Study,
    Variant,
    aurocs,
    conclude,
)
from rolebreak_jax.experiments.splits import Split

SAMPLE_SIZES = (50, 100, 200, 500, 1000, 2000)
_FEW_HUNDRED = 500
_MOST = 0.9  # Of the full probe's lead over chance.


def subsample(split: Split, labels: np.ndarray, size: int) -> Split:
    """`size` training rows of each class, and every test row. A larger sample holds a smaller."""
    order = np.random.default_rng(split.seed).permutation(split.train)
    rows = np.concatenate([order[labels[order] == label][:size] for label in (0, 1)])
    return dataclasses.replace(split, train=np.sort(rows))


def sample_efficiency(study: Study) -> Section:
    labels, splits = study.features.labels, study.holdouts
    available = min(int(np.bincount(labels[split.train]).min()) for split in splits)
    shortage = f"A training split has only {available:,} rows of one class. Extract more images."
    if available < SAMPLE_SIZES[0]:
        raise NotApplicableError(f"It starts at {SAMPLE_SIZES[0]} rows of each class. {shortage}")
    variants = {
        str(size): Variant(
            f"{size:,} a class",
            study.full(name=f"{size}_a_class"),
            [subsample(split, labels, size) for split in splits],
            shortage if size > available else None,
        )
        for size in SAMPLE_SIZES
    }
    variants["full"] = Variant("All training rows", study.full(), splits)
    section = study.measure("Sample efficiency", variants)
    found = aurocs(section)
    size = max(size for size in SAMPLE_SIZES if size <= min(available, _FEW_HUNDRED))
    few, full = found[str(size)], found["full"]
    sentence = (
        f"With {size} tokens of each class the detector gives AUROC {few:.3f}, against {full:.3f} "
        "with all its training rows."
    )
    enough = few - 0.5 >= _MOST * (full - 0.5)
    outcome = conclude([enough], sentence, given=full >= READABLE)
    if not enough and full >= READABLE and size < _FEW_HUNDRED:
        outcome["verdict"] = "inconclusive"  # More might have been enough.
    return outcome | section
