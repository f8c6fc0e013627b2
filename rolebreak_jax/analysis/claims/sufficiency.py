"""Finding 1: averaging a layer's heads loses information about hallucination."""

from rolebreak_jax.analysis.indicators import indicators, layer_pooled
from rolebreak_jax.analysis.study import MARGIN, READABLE, Section, Study, Variant, aurocs, conclude


def sufficiency(study: Study) -> Section:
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
    checks = [found["pooled"] < found["full"] - MARGIN]
    return conclude(checks, sentence, given=found["full"] >= READABLE) | section
