"""The controls: the forced answer does not explain the score, and few labels are enough."""

import dataclasses

import numpy as np

from rolebreak_jax.analysis.study import NotApplicableError, Section, Study, Variant, aurocs
from rolebreak_jax.analysis.verdicts import MARGIN, compare, conclude, readable
from rolebreak_jax.experiments.baselines import all_methods
from rolebreak_jax.experiments.splits import Split


def _with_answer(study: Study, answer: int) -> list[Split]:
    kept = study.features.answers == answer
    return study.usable(
        lambda: [
            dataclasses.replace(s, train=s.train[kept[s.train]], test=s.test[kept[s.test]])
            for s in study.holdouts
        ]
    )


def polarity(study: Study) -> Section:
    """Fits the detector on forced Yes alone and on forced No alone (Table 14)."""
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
    draws, required, further = study.draws(section), [], []
    for name in ("yes", "no"):
        own, label = draws[name], f"forced {name.capitalize()} alone"
        lead = own - draws["answer_identity"]
        required += [
            readable(label, own),
            compare(f"The lead of {label} over the answer's identity", lead, above=MARGIN),
        ]
        further.append(compare(f"The loss on {label}", draws["all"] - own, below=MARGIN))
    return conclude(sentence, required, further) | section


SAMPLE_SIZES = (50, 100, 200, 500, 1000, 2000)
_FEW_HUNDRED = 500
# A sample is enough if it keeps this share of the full probe's lead over chance.
_MOST = 0.9


def subsample(split: Split, labels: np.ndarray, size: int) -> Split:
    """Keeps `size` training rows of each class. A larger sample contains every smaller one."""
    order = np.random.default_rng(split.seed).permutation(split.train)
    rows = np.concatenate([order[labels[order] == label][:size] for label in (0, 1)])
    return dataclasses.replace(split, train=np.sort(rows))


def sample_efficiency(study: Study) -> Section:
    """Fits the detector on 50 to 2,000 training tokens of each class (Table 15)."""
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
    draws = study.draws(section)
    # A sample that is most of the training rows would match them by construction.
    largest = min(available, _FEW_HUNDRED, min(len(split.train) for split in splits) // 4)
    size = max((size for size in SAMPLE_SIZES if size <= largest), default=SAMPLE_SIZES[0])
    few, full = draws[str(size)], draws["full"]
    sentence = (
        f"With {size} tokens of each class the detector gives AUROC {few[0]:.3f}, against "
        f"{full[0]:.3f} with all its training rows."
    )
    if size < _FEW_HUNDRED:
        sentence += f" The store is too small for a fair test of {_FEW_HUNDRED}."
    surplus = (few - 0.5) - _MOST * (full - 0.5)
    enough = compare(f"The surplus over {_MOST:.0%} of the full lead", surplus, above=0)
    # If a smaller sample falls short, a few hundred might still have been enough.
    if size > largest or (size < _FEW_HUNDRED and enough.value <= 0):
        return conclude(sentence, [readable("the detector", full), None]) | section
    return conclude(sentence, [readable("the detector", full), enough]) | section
