"""Finding 1: averaging a layer's heads loses information about hallucination."""

from rolebreak_jax.analysis.indicators import indicators, layer_pooled
from rolebreak_jax.analysis.study import Section, Study, Variant, aurocs
from rolebreak_jax.analysis.verdicts import MARGIN, compare, conclude, readable


def sufficiency(study: Study) -> Section:
    """Compares probes on all shares, on one indicator and on pooled heads (Figure 3)."""
    folds = study.folds
    singles = {name: Variant(label, method, folds) for name, label, method in indicators(study)}
    section = study.measure(
        "Single features and pooling",
        {"full": Variant("All shares of every head", study.full("source"), folds)}
        | singles
        | {"pooled": Variant("All shares, pooled by layer", layer_pooled(study), folds)},
    )
    found = aurocs(section)
    best = max(singles.keys() & found.keys(), key=lambda name: (found[name], name))
    sentence = (
        f"Pooling each layer's heads takes AUROC from {found['full']:.3f} to "
        f"{found['pooled']:.3f}; the best single indicator ({singles[best].label}) gives "
        f"{found[best]:.3f}."
    )
    draws = study.draws(section)
    loss = compare("The loss from pooling", draws["full"] - draws["pooled"], above=MARGIN)
    return conclude(sentence, [readable("all shares", draws["full"]), loss]) | section
