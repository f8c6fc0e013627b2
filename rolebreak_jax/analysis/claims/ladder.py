"""Ablation: of the steps that build the detector, telling heads apart is the one that matters."""

import dataclasses

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.holdouts import measure_on_holdouts
from rolebreak_jax.analysis.indicators import layer_pooled
from rolebreak_jax.analysis.study import Section, Study
from rolebreak_jax.analysis.verdicts import MARGIN, compare, conclude, readable


def ladder(study: Study) -> Section:
    """Builds the detector one step at a time (Table 12).

    The probe standardises its inputs, which undoes the centring of S2 and the scaling of S3. They
    equal S1 by construction, so they are measured for the table but play no part in the verdict.
    """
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
    draws = study.draws(section)
    gain, loss, basis = (draws[a] - draws[b] for a, b in (("S1", "S0"), ("S4", "S5"), ("S4", "S1")))
    sentence = (
        f"Telling heads apart changes AUROC by {gain[0]:+z.3f}, pooling them again by "
        f"{-loss[0]:+z.3f}, and the ILR by {basis[0]:+z.3f}. S1, S2 and S3 are equal by "
        "construction, because the probe standardises its inputs."
    )
    required = [
        readable("the detector", draws["S4"]),
        compare("The gain from S0 to S1", gain, above=MARGIN),
        compare("The loss from S4 to S5", loss, above=MARGIN),
    ]
    further = [compare("The change from S1 to S4", basis, above=-MARGIN, below=MARGIN)]
    return conclude(sentence, required, further) | section
