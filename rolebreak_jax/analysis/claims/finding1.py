"""Finding 1: an indicator's direction depends on the head, so pooling heads loses information."""

import numpy as np
from scipy import stats

from rolebreak_jax.analysis.gate import TOO_FEW, Effects, held_fixed, label_contrast, rank_effects
from rolebreak_jax.analysis.groups import LEAST_GROUPS
from rolebreak_jax.analysis.study import (
    NotApplicableError,
    Section,
    Study,
    Variant,
    aurocs,
    indicators,
    layer_pooled,
    listed,
)
from rolebreak_jax.analysis.verdicts import MARGIN, compare, conclude, readable
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.checks import check_finite

_LAYER_BANDS = 4
# An indicator points both ways if this share of heads is beyond chance on each side.
_LEAST_SHARE = 0.05
# The false discovery rate among the heads that are said to rise, and among those said to fall.
_FALSE_DISCOVERIES = 0.025
_SMALL_EFFECT = 0.05  # In AUROC.


def _sides(effects: Effects, layers: np.ndarray | slice = np.s_[:]) -> Section:
    """The shares of these layers' heads that rise, and that fall, by more than chance."""
    rising, falling = (
        float(np.mean(adjusted.reshape(effects.values.shape)[layers] <= _FALSE_DISCOVERIES))
        for adjusted in (stats.false_discovery_control(effects.p(s).ravel()) for s in (1, -1))
    )
    return {
        "median": float(np.median(effects.values[layers])),
        "rising": rising,
        "falling": falling,
        "both_ways": min(rising, falling) >= _LEAST_SHARE,
    }


def directions(study: Study) -> Section:
    """Measures each head's signed AUROC for six indicators (Section 3.2, Figure 2).

    The verdict counts only the effects that remain when the response and position are held fixed.
    """
    features, layers = study.features, study.features.allocations.shape[1]
    plain = label_contrast(features.labels, features.image_ids)
    if plain.images < LEAST_GROUPS:
        raise NotApplicableError(
            f"It needs both classes, spread over {LEAST_GROUPS} images. Add more labelled images."
        )
    contrasts = [plain, study.controlled] if study.controlled else [plain]
    bands = np.array_split(np.arange(layers), min(_LAYER_BANDS, layers))
    found: Section = {}
    skipped, errors, controlled_errors = {}, [], []
    for name, label, method in indicators(study):
        try:
            if obstacle := method.obstacle(features):
                raise NotApplicableError(obstacle)
            values = np.asarray(method.inputs(features))
            check_finite(values, f"values of {name}")
        except RoleBreakError as error:
            skipped[name] = {"label": label, "reason": str(error)}
            continue
        effects, *controlled = rank_effects(values, *contrasts)
        errors.append(effects.errors)
        found[name] = {"label": label, "effects": listed(effects.values)} | _sides(effects)
        found[name]["bands"] = [_sides(effects, band) for band in bands]
        for held in controlled:
            controlled_errors.append(held.errors)
            found[name]["within_position"] = {"effects": listed(held.values)} | _sides(held)

    count = sum(entry["both_ways"] for entry in found.values())
    sentence = f"Heads point both ways for {count} of {len(found)} indicators"
    if study.controlled:
        count = sum(entry["within_position"]["both_ways"] for entry in found.values())
        image = found["img"]["within_position"]
        sentence += (
            f", and for {count} with {held_fixed(features)} held fixed. The img share then rises "
            f"with hallucination in {image['rising']:.0%} of heads and falls in "
            f"{image['falling']:.0%}."
        )
        # Finding no effects speaks against the claim only if small ones could have been seen.
        # The least share of heads counts when its p-values pass this step of the correction.
        needed = stats.t.isf(_FALSE_DISCOVERIES * _LEAST_SHARE, plain.images - 1)
        is_sharp = needed * max(np.median(errors), np.median(controlled_errors)) <= _SMALL_EFFECT
        outcome = conclude(sentence, [count > len(found) / 2 or (False if is_sharp else None)])
    else:
        outcome = conclude(f"{sentence}. {TOO_FEW}", [None])
    return outcome | {
        # For the figure: the 99% range of chance for a typical head. Each head has its own.
        "chance_margin": float(stats.t.ppf(0.995, plain.images - 1) * np.median(errors)),
        "layer_bands": [[int(band[0]), int(band[-1])] for band in bands],
        "indicators": found,
        "skipped": skipped,
    }


def sufficiency(study: Study) -> Section:
    """Compares probes on all shares, on one indicator and on pooled heads (Figure 3)."""
    folds = study.folds
    singles = {name: Variant(label, method, folds) for name, label, method in indicators(study)}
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
    draws = study.draws(section)
    loss = compare("The loss from pooling", draws["full"] - draws["pooled"], above=MARGIN)
    return conclude(sentence, [readable("all shares", draws["full"]), loss]) | section
