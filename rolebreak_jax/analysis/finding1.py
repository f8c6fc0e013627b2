"""Finding 1: what attention says about hallucination depends on the head."""

from collections.abc import Iterator

import numpy as np

from rolebreak_jax.analysis.bins import quantile_edges
from rolebreak_jax.analysis.directions import chance_margin, signed_auroc
from rolebreak_jax.analysis.study import (
    MARGIN,
    READABLE,
    NotApplicableError,
    Section,
    Study,
    Variant,
    aurocs,
    conclude,
    listed,
)
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.method import Method
from rolebreak_jax.method.checks import check_finite
from rolebreak_jax.method.sources import SOURCES

POSITION_BINS = 5
_LAYER_BANDS = 4
# An indicator points both ways if this share of heads is beyond chance on each side.
_LEAST_SHARE = 0.05


def source_share(study: Study, source: str) -> Method:
    return study.linear(f"share/{source}", lambda f: f.allocations[..., SOURCES.index(source)])


def layer_pooled(study: Study) -> Method:
    return study.linear("source/pooled", lambda f: f.allocations.mean(axis=2))


def _indicators(study: Study) -> Iterator[tuple[str, str, Method]]:
    """Each one's name, label and method, whose inputs are [N, L, H]."""
    for source in SOURCES:
        yield source, f"{source} share", source_share(study, source)
    shares, eps = study.features.allocations, np.float32(study.eps)
    method = study.linear(
        "text_to_image", lambda _: np.log(shares[..., 2] + eps) - np.log(shares[..., 1] + eps)
    )
    yield method.name, "log(txt / img)", method
    method = study.linear("uniformity", lambda f: f.channel("image_entropy"), "image_entropy")
    yield method.name, "Image uniformity", method


def _sides(effects: np.ndarray, margin: float) -> Section:
    rising, falling = float(np.mean(effects > margin)), float(np.mean(effects < -margin))
    return {
        "median": float(np.median(effects)),
        "rising": rising,
        "falling": falling,
        "both_ways": min(rising, falling) >= _LEAST_SHARE,
    }


def _position_strata(study: Study) -> np.ndarray | None:
    """None if the control would change nothing, or leave nothing to compare."""
    positions, labels = study.features.positions, study.features.labels
    strata = np.digitize(positions, quantile_edges(positions, POSITION_BINS))
    shared = np.intersect1d(strata[labels == 0], strata[labels == 1])
    return strata if strata.any() and len(shared) else None


def directions(study: Study) -> Section:
    features, labels = study.features, study.features.labels
    if len(np.unique(labels)) < 2:
        raise NotApplicableError("The rows hold only one class. Add more labelled images.")
    strata, layers = _position_strata(study), features.allocations.shape[1]
    margin, held_margin = chance_margin(labels), chance_margin(labels, strata)
    bands = np.array_split(np.arange(layers), min(_LAYER_BANDS, layers))
    found: Section = {}
    skipped = {}
    for name, label, method in _indicators(study):
        try:
            if obstacle := method.obstacle(features):
                raise NotApplicableError(obstacle)
            values = np.asarray(method.inputs(features))
            check_finite(values, f"values of {name}")
        except RoleBreakError as error:
            skipped[name] = {"label": label, "reason": str(error)}
            continue
        effects = signed_auroc(values, labels)
        found[name] = {"label": label, "effects": listed(effects)} | _sides(effects, margin)
        found[name]["bands"] = [_sides(effects[band], margin) for band in bands]
        if strata is not None:
            held = signed_auroc(values, labels, strata)
            found[name]["within_position"] = {"effects": listed(held)} | _sides(held, held_margin)

    counts = [sum(entry["both_ways"] for entry in found.values())]
    sentence = f"Heads point both ways for {counts[0]} of {len(found)} indicators"
    if strata is not None:
        counts.append(sum(entry["within_position"]["both_ways"] for entry in found.values()))
        sentence += f", and for {counts[1]} when position is held fixed"
    image = found["img"]
    sentence += (
        f"; the img share rises with hallucination in {image['rising']:.0%} of heads and falls in "
        f"{image['falling']:.0%}."
    )
    return conclude([count > len(found) / 2 for count in counts], sentence) | {
        "chance_margin": margin,
        "layer_bands": [[int(band[0]), int(band[-1])] for band in bands],
        "indicators": found,
        "skipped": skipped,
    }


def sufficiency(study: Study) -> Section:
    folds = study.folds
    singles = {name: Variant(label, method, folds) for name, label, method in _indicators(study)}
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
