"""Ablation: the detector needs all four sources, and gains nothing from an MLP."""

import dataclasses
import math

from rolebreak_jax.analysis.holdouts import measure_on_holdouts
from rolebreak_jax.analysis.indicators import source_share
from rolebreak_jax.analysis.study import Section, Study, aurocs
from rolebreak_jax.analysis.verdicts import MARGIN, compare, conclude, readable
from rolebreak_jax.experiments.method import Method
from rolebreak_jax.experiments.networks import Mlp
from rolebreak_jax.experiments.neural import Neural
from rolebreak_jax.method.sources import SOURCES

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
