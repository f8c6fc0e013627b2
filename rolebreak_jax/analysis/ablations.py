"""The detector with one thing changed, on the splits of the main table."""

import dataclasses
import math
import os

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.finding1 import layer_pooled, source_share
from rolebreak_jax.analysis.study import MARGIN, READABLE, Section, Study, Variant, aurocs, conclude
from rolebreak_jax.experiments.method import Method
from rolebreak_jax.experiments.networks import Mlp
from rolebreak_jax.experiments.neural import Neural
from rolebreak_jax.method.sources import SOURCES

# As fractions of the depth.
LAYER_RANGES = {
    "shallow": ("Shallow 25%", 0, 0.25),
    "front": ("Front 50%", 0, 0.5),
    "middle": ("Middle 50%", 0.25, 0.75),
    "deep": ("Deep 25%", 0.75, 1),
}
_MLPS = {"mlp_1": ("MLP, one hidden layer", (128,)), "mlp_2": ("MLP, two hidden layers", (128, 64))}
_CHANNELS = {
    "V2": ("value norm", "value_norm"),
    "V3": ("image peakiness", "image_peak"),
    "V4": ("KL from uniform", "attention_kl"),
    "V5": ("head outputs", "head_outputs"),
}
# The rows as stored, the solver's float32 matrix, and room to work.
_BYTES_A_VALUE = 8


def layer_range(layers: int, start: float, stop: float) -> slice:
    """Every layer that overlaps this stretch of the depth, so never none."""
    return slice(math.floor(start * layers), math.ceil(stop * layers))


def _on_layers(study: Study, name: str) -> tuple[str, Method]:
    label, start, stop = LAYER_RANGES[name]
    layers = layer_range(study.features.allocations.shape[1], start, stop)
    method = dataclasses.replace(study.full(name=name), inputs=lambda _: study.balances[:, layers])
    return f"{label}: layers {layers.start} to {layers.stop - 1}", method


def _mlp(study: Study, name: str, widths: tuple[int, ...]) -> Method:
    learner = Neural(
        network=Mlp(widths),
        learning_rate=1e-3,
        batch_size=128,
        epochs=100,
        weight_decay=1e-4,
        standardise=True,
        patience=8,
    )
    return dataclasses.replace(study.full(name=name), learner=learner)


def _measure(study: Study, title: str, methods: dict[str, tuple[str, Method]]) -> Section:
    variants = {
        name: Variant(label, method, study.holdouts, _too_large(study, method))
        for name, (label, method) in methods.items()
    }
    return study.measure(title, variants)


def _too_large(study: Study, method: Method) -> str | None:
    """Head outputs can outgrow the machine, which would end the process without a word."""
    shapes = study.features.manifest.channels
    width = sum(math.prod(shapes[name]) for name in method.channels if name in shapes)
    needed = _BYTES_A_VALUE * width * max(len(s.train) + len(s.test) for s in study.holdouts)
    if needed <= (memory := _host_memory()):
        return None
    return (
        f"Its probe needs about {needed / 1e9:.3g} GB, and this machine has {memory / 1e9:.3g}. "
        "Run `rolebreak analyze --only=channel_choice` on a larger one."
    )


def _host_memory() -> float:
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def components(study: Study) -> Section:
    methods = {"full": ("The detector", study.full())}
    methods |= {name: (f"{name} share only", source_share(study, name)) for name in SOURCES}
    methods |= {name: _on_layers(study, name) for name in LAYER_RANGES}
    methods |= {name: (label, _mlp(study, name, widths)) for name, (label, widths) in _MLPS.items()}
    section = _measure(study, "Sources, layers and MLPs", methods)
    found = aurocs(section)
    source, layers, mlp = (
        max(names, key=found.__getitem__) for names in (SOURCES, LAYER_RANGES, _MLPS)
    )
    full = found["full"]
    sentence = (
        f"The detector gives AUROC {full:.3f}, against {found[source]:.3f} for the best single "
        f"source ({source}), {found[layers]:.3f} for the best layer range ({layers}) and "
        f"{found[mlp]:.3f} for the better MLP."
    )
    checks = found[source] < full, found[layers] <= full + MARGIN, found[mlp] <= full + MARGIN
    return conclude(checks, sentence, given=full >= READABLE) | section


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
    section = _measure(study, "S0 to S5", methods)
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


def _channel(study: Study, name: str) -> Method:
    return study.linear(name, lambda features: features.channel(name), name)


def channel_choice(study: Study) -> Section:
    methods = {
        "V0": ("V0 the four sources", study.full()),
        "V1": ("V1 img share", source_share(study, "img")),
    }
    for name, (label, channel) in _CHANNELS.items():
        methods[name] = f"{name} {label}", _channel(study, channel)
    section = _measure(study, "V0 to V5", methods)
    others = aurocs(section)
    full, best = others.pop("V0"), max(others, key=others.__getitem__)
    behind = sum(value < full for value in others.values())
    sentence = (
        f"The four sources give AUROC {full:.3f} and lead {behind} of the {len(others)} other "
        f"channels measured, of which the best ({methods[best][0]}) gives {others[best]:.3f}."
    )
    checks = others[best] < full, others[best] <= full + MARGIN
    return conclude(checks, sentence, given=full >= READABLE) | section
