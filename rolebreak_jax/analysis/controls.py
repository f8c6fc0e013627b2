"""Whether the detector owes its score to the forced answer, or to having many labels."""

import dataclasses

import numpy as np

from rolebreak_jax.analysis.study import (
    MARGIN,
    READABLE,
    NotApplicableError,
    Section,
    Study,
    Variant,
    aurocs,
    conclude,
)
from rolebreak_jax.experiments.baselines import all_methods
from rolebreak_jax.experiments.splits import Split

SAMPLE_SIZES = (50, 100, 200, 500, 1000, 2000)
_FEW_HUNDRED = 500
_MOST = 0.9  # Of the full probe's lead over chance.


def _with_answer(study: Study, answer: int) -> list[Split]:
    kept = study.features.answers == answer
    return study.usable(
        lambda: [
            dataclasses.replace(s, train=s.train[kept[s.train]], test=s.test[kept[s.test]])
            for s in study.holdouts
        ]
    )


def polarity(study: Study) -> Section:
    identity = all_methods()["answer_identity"]
    if obstacle := identity.obstacle(study.features):
        raise NotApplicableError(f"{obstacle} Analyse a POPE or AMBER workdir for it.")
    variants = {
        "all": Variant("On both answers", study.full(), study.holdouts),
        "yes": Variant("On forced Yes alone", study.full(name="yes"), _with_answer(study, 1)),
        "no": Variant("On forced No alone", study.full(name="no"), _with_answer(study, 0)),
        "answer_identity": Variant("Answer identity alone", identity, study.holdouts),
    }
    section = study.measure("Answer polarity", variants)
    found = aurocs(section)
    sentence = (
        f"The detector gives AUROC {found['yes']:.3f} on forced Yes alone and {found['no']:.3f} on "
        f"forced No alone, against {found['all']:.3f} on both; the answer's identity gives "
        f"{found['answer_identity']:.3f}."
    )
    weaker = min(found["yes"], found["no"])
    checks = weaker >= found["all"] - MARGIN, weaker > found["answer_identity"] + MARGIN
    return conclude(checks, sentence, given=weaker >= READABLE) | section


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
