"""Finding 1: whether an indicator rises or falls with hallucination depends on the head."""

import numpy as np

from rolebreak_jax.analysis.bins import quantile_edges
from rolebreak_jax.analysis.directions import chance_margin, signed_auroc
from rolebreak_jax.analysis.indicators import indicators
from rolebreak_jax.analysis.study import NotApplicableError, Section, Study, conclude, listed
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.checks import check_finite

POSITION_BINS = 5
_LAYER_BANDS = 4
# An indicator points both ways if this share of heads is beyond chance on each side.
_LEAST_SHARE = 0.05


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
    for name, label, method in indicators(study):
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
