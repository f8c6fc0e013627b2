"""Finding 2: hallucinated tokens leave the role in a pattern that repeats, in a few heads."""

import numpy as np

from rolebreak_jax.analysis.effects import NullTest, reproducibility, studentised_effects
from rolebreak_jax.analysis.pairs import matched_pairs
from rolebreak_jax.analysis.study import Section, Study, conclude, listed

_SIGNIFICANCE = 0.05


def _summary(tests: dict[str, NullTest]) -> Section:
    return {
        name: {
            "value": test.value,
            "null_mean": float(test.null.mean()),
            "null_band": np.quantile(test.null, [0.025, 0.975]).tolist(),
            "p": test.p,
        }
        for name, test in tests.items()
    }


def deviations(study: Study) -> Section:
    features, pairs, seed = study.features, matched_pairs(study), study.seeds[0]
    data = features.allocations, pairs, features.image_ids
    tests = {"raw": reproducibility(*data, seed=seed)}
    gaps = np.abs(np.diff(features.positions[pairs]))
    if gaps.any():  # Otherwise a trend cancels in every pair.
        trend = features.positions, features.labels == 0
        tests["detrended"] = reproducibility(*data, trend=trend, seed=seed)

    cosine, share = tests["raw"]["t_cos"], tests["raw"]["c_10"]
    sentence = (
        f"The effects in two halves of the images have a cosine of {cosine.value:.3f} "
        f"(p = {cosine.p:.3f}), and one half's top tenth of heads holds {share.value:.0%} of the "
        f"other's energy, against {share.null.mean():.0%} under the null (p = {share.p:.3f})"
    )
    if detrended := tests.get("detrended"):
        sentence += (
            f"; without the position trend they are {detrended['t_cos'].value:.3f} and "
            f"{detrended['c_10'].value:.0%}"
        )
    checks = [test.p <= _SIGNIFICANCE for both in tests.values() for test in both.values()]
    return conclude(checks, f"{sentence}.") | {
        "pairs": len(pairs),
        "images": len(np.unique(features.image_ids[pairs[:, 0]])),
        "mean_gap": float(gaps.mean()),
        "tests": {name: _summary(both) for name, both in tests.items()},
        "effects": listed(studentised_effects(*data)),
    }
