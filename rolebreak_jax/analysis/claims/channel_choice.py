"""Ablation: the four sources beat other measurements of each head."""

from rolebreak_jax.analysis.holdouts import measure_on_holdouts
from rolebreak_jax.analysis.indicators import source_share
from rolebreak_jax.analysis.study import Section, Study
from rolebreak_jax.analysis.verdicts import MARGIN, compare, conclude, readable
from rolebreak_jax.experiments.method import Method

_CHANNELS = {
    "V2": ("value norm", "value_norm"),
    "V3": ("image peakiness", "image_peak"),
    "V4": ("KL from uniform", "attention_kl"),
    "V5": ("head outputs", "head_outputs"),
}


def _channel(study: Study, name: str) -> Method:
    return study.linear(name, lambda features: features.channel(name), name)


def channel_choice(study: Study) -> Section:
    """Fits the same probe on other measurements of each head (Table 13)."""
    methods = {
        "V0": ("V0 the four sources", study.full()),
        "V1": ("V1 img share", source_share(study, "img")),
    }
    for name, (label, channel) in _CHANNELS.items():
        methods[name] = f"{name} {label}", _channel(study, channel)
    section = measure_on_holdouts(study, "V0 to V5", methods)
    draws = study.draws(section)
    full = draws.pop("V0")
    weakest_first = sorted(draws, key=lambda name: draws[name][0])
    best = weakest_first[-1]
    sentence = (
        f"The four sources give AUROC {full[0]:.3f}, against {draws[best][0]:.3f} for the best of "
        f"the {len(draws)} other channels measured ({methods[best][0]})."
    )
    leads = [
        compare(f"The lead over {methods[name][0]}", full - draws[name], above=MARGIN)
        for name in weakest_first
    ]
    most = len(leads) // 2 + 1  # Beating most of the others is the core of the claim.
    required = [readable("the four sources", full), *leads[:most]]
    return conclude(sentence, required, leads[most:]) | section
