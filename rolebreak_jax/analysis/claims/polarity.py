"""Control: the detector does not owe its score to which answer was forced."""

import dataclasses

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
