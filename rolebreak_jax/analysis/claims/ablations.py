"""The ablations: which sources, layers, steps and measurements the detector needs."""

import dataclasses
import math
import os

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.study import Section, Study, Variant, aurocs, layer_pooled, source_share
from rolebreak_jax.analysis.verdicts import MARGIN, compare, conclude, readable
from rolebreak_jax.experiments.method import Method
from rolebreak_jax.experiments.neural import Mlp, Neural
from rolebreak_jax.experiments.wide_linear import probe_bytes
from rolebreak_jax.method.sources import SOURCES
from rolebreak_jax.traces import WIDE_CHANNELS


def measure_on_holdouts(
    study: Study, title: str, methods: dict[str, tuple[str, Method]]
) -> Section:
    variants = {
        name: Variant(label, method, study.holdouts, _too_large(study, method))
        for name, (label, method) in methods.items()
    }
    return study.measure(title, variants)


def _too_large(study: Study, method: Method) -> str | None:
    """Says why a probe would not fit in memory, as running out would kill the process silently."""
    shapes = study.features.manifest.channels
    width = sum(math.prod(shapes[name]) for name in method.channels if name in shapes)
    rows = max(len(split.train) + len(split.test) for split in study.holdouts)
    needed = probe_bytes(rows, width, on_disk=any(n in WIDE_CHANNELS for n in method.channels))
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


# Each range's label, start and stop, as fractions of the depth.
LAYER_RANGES = {
    "shallow": ("Shallow 25%", 0, 0.25),
    "front": ("Front 50%", 0, 0.5),
    "middle": ("Middle 50%", 0.25, 0.75),
    "deep": ("Deep 25%", 0.75, 1),
}
_MLPS = {"mlp_1": ("MLP, one hidden layer", (128,)), "mlp_2": ("MLP, two hidden layers", (128, 64))}


def layer_range(layers: int, start: float, stop: float) -> slice:
    """The layers that overlap this stretch of the depth. There is always at least one."""
    return slice(math.floor(start * layers), math.ceil(stop * layers))


def _on_layers(study: Study, name: str) -> tuple[str, Method]:
    label, start, stop = LAYER_RANGES[name]
    layers = layer_range(study.features.manifest.all_layers, start, stop)
    method = dataclasses.replace(
        study.full(name=name),
        inputs=lambda f: f.allocations[:, layers],
        least_layers=lambda _: layers.stop,
    )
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
    return Method(f"ilr/{name}", lambda _: study.balances, learner)


def components(study: Study) -> Section:
    """Compares the detector with single sources, layer ranges and MLPs (Table 3)."""
    methods = {"full": ("The detector", study.full())}
    methods |= {name: (f"{name} share only", source_share(study, name)) for name in SOURCES}
    methods |= {name: _on_layers(study, name) for name in LAYER_RANGES}
    methods |= {name: (label, _mlp(study, name, widths)) for name, (label, widths) in _MLPS.items()}
    section = measure_on_holdouts(study, "Sources, layers and MLPs", methods)
    found = aurocs(section)
    source, mlp = (max(names, key=found.__getitem__) for names in (SOURCES, _MLPS))
    # A store of the first layers alone lacks some of the ranges, or all of them.
    ranges = [name for name in LAYER_RANGES if name in found]
    layers, full = max(ranges, key=found.__getitem__, default=None), found["full"]
    best_range = f", {found[layers]:.3f} for the best layer range ({layers})" if layers else ""
    sentence = (
        f"The detector gives AUROC {full:.3f}, against {found[source]:.3f} for the best single "
        f"source ({source}){best_range} and {found[mlp]:.3f} for the better MLP."
    )
    draws = study.draws(section)
    leads = [
        compare(f"The lead over {name} alone", draws["full"] - draws[name], above=MARGIN)
        for name in SOURCES
    ]
    rivals = {name: f"the {name} layers" for name in ranges}
    rivals |= {name: f"the {len(widths)}-layer MLP" for name, (_, widths) in _MLPS.items()}
    gains = [
        compare(f"The gain from {label}", draws[name] - draws["full"], below=MARGIN)
        for name, label in rivals.items()
    ]
    return conclude(sentence, [readable("the detector", draws["full"]), *leads], gains) | section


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
