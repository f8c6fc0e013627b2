"""Ablation: the detector needs all four sources, and gains nothing from an MLP."""

import dataclasses
import math

from rolebreak_jax.analysis.holdouts import measure_on_holdouts
from rolebreak_jax.analysis.indicators import source_share
from rolebreak_jax.analysis.study import MARGIN, READABLE, Section, Study, aurocs, conclude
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


def layer_range(layers: int, start: float, stop: float) -> slice:
    """Every layer that overlaps this stretch of the depth, so never none."""
    return slice(math.floor(start * layers), math.ceil(stop * layers))


def _on_layers(study: Study, name: str) -> tuple[str, Method]:
    label, start, stop = LAYER_RANGES[name]
    layers = layer_range(study.features.allocations.shape[1], start, stop)
    method = dataclasses.replace(study.full(name=name), inputs=lambda f: f.allocations[:, layers])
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
    methods = {"full": ("The detector", study.full())}
    methods |= {name: (f"{name} share only", source_share(study, name)) for name in SOURCES}
    methods |= {name: _on_layers(study, name) for name in LAYER_RANGES}
    methods |= {name: (label, _mlp(study, name, widths)) for name, (label, widths) in _MLPS.items()}
    section = measure_on_holdouts(study, "Sources, layers and MLPs", methods)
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
