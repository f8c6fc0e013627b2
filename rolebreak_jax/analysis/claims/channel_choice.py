"""Ablation: the four sources beat other measurements of each head."""

from rolebreak_jax.analysis.holdouts import measure_on_holdouts
from rolebreak_jax.analysis.indicators import source_share
from rolebreak_jax.analysis.study import MARGIN, READABLE, Section, Study, aurocs, conclude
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
    methods = {
        "V0": ("V0 the four sources", study.full()),
        "V1": ("V1 img share", source_share(study, "img")),
    }
    for name, (label, channel) in _CHANNELS.items():
        methods[name] = f"{name} {label}", _channel(study, channel)
    section = measure_on_holdouts(study, "V0 to V5", methods)
    others = aurocs(section)
    full, best = others.pop("V0"), max(others, key=others.__getitem__)
    behind = sum(value < full for value in others.values())
    sentence = (
        f"The four sources give AUROC {full:.3f} and lead {behind} of the {len(others)} other "
        f"channels measured, of which the best ({methods[best][0]}) gives {others[best]:.3f}."
    )
    checks = others[best] < full, others[best] <= full + MARGIN
    return conclude(checks, sentence, given=full >= READABLE) | section
