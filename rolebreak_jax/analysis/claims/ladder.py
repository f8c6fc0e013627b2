"""Ablation: of the steps that build the detector, telling heads apart is the one that matters."""

import dataclasses

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.holdouts import measure_on_holdouts
from rolebreak_jax.analysis.indicators import layer_pooled
from rolebreak_jax.analysis.study import MARGIN, READABLE, Section, Study, aurocs, conclude


def ladder(study: Study) -> Section:
    scaled = study.residuals("source", transforms.signed)
    centred = dataclasses.replace(scaled, scaled=False)
    pooled = study.residuals("ilr", transforms.pool_heads)
    methods = {
        "S0": ("S0 shares pooled by layer", layer_pooled(study)),
        "S1": ("S1 each head's shares", study.full("source")),
        "S2": ("S2 less the role's mean", study.transformed("source", "centred", centred)),
        "S3": ("S3 over the role's deviation", study.transformed("source", "scaled", scaled)),
        "S4": ("S4 in ILR: the detector", study.full()),
        "S5": ("S5 pooled by layer again", study.transformed("ilr", "pooled", pooled)),
    }
    section = measure_on_holdouts(study, "S0 to S5", methods)
    found = aurocs(section)
    gain, loss = found["S1"] - found["S0"], found["S4"] - found["S5"]
    between = [found[step] for step in ("S1", "S2", "S3", "S4")]
    spread = max(between) - min(between)
    sentence = (
        f"Telling heads apart changes AUROC by {gain:+.3f} and pooling them again by {-loss:+.3f}, "
        f"while centring, scaling and ILR together move it by {spread:.3f}."
    )
    given = max(between) >= READABLE and max(gain, loss) > MARGIN
    checks = gain > MARGIN, loss > MARGIN, spread <= MARGIN
    return conclude(checks, sentence, given=given) | section
