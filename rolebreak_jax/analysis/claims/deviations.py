"""Finding 2: hallucinated tokens leave the role in a pattern that repeats, in a few heads."""

import numpy as np

from rolebreak_jax.analysis.effects import (
    NullTest,
    rematched_pairs,
    reproducibility,
    studentised_effects,
)
from rolebreak_jax.analysis.pairs import matched_pairs
from rolebreak_jax.analysis.study import Section, Study, listed
from rolebreak_jax.analysis.verdicts import SIGNIFICANCE, conclude

# Each shuffle is matched and summed afresh, which costs far more than flipping signs.
_SHUFFLES = 199


def _summary(test: NullTest) -> Section:
    return {
        "null_mean": float(test.null.mean()),
        "null_band": np.quantile(test.null, [0.025, 0.975]).tolist(),
        "p": test.p,
    }


def deviations(study: Study) -> Section:
    """Tests `T_cos` and `C_10` on pairs matched by position (Section 3.3).

    The paper's null flips the sign of each image's pairs. It is too lenient on captions, because
    matching prefers some tokens as partners whatever the labels. So each statistic must also beat a
    null that shuffles the labels within each response and matches again.
    """
    features, pairs, seed = study.features, matched_pairs(study), study.seeds[0]
    data = features.allocations, pairs, features.image_ids
    gaps = np.abs(np.diff(features.positions[pairs]))
    trends: Section = {"raw": None}
    if gaps.any():  # Otherwise a trend cancels in every pair.
        trends["detrended"] = features.positions, features.labels == 0
    # Where no response has more than two rows, shuffling its labels is the same as a sign flip.
    shuffled = None
    if np.unique(features.example_ids, return_counts=True)[1].max() > 2:
        columns = features.positions, features.labels, features.example_ids
        shuffled = rematched_pairs(*columns, draws=_SHUFFLES, seed=seed)

    tests: Section = {}
    for name, trend in trends.items():
        flips = shuffles = reproducibility(*data, trend=trend, seed=seed)
        if shuffled is not None:
            shuffles = reproducibility(*data, trend=trend, seed=seed, null_pairs=shuffled)
        tests[name] = {
            statistic: {"value": test.value, **_summary(test)}
            | {"shuffled": _summary(shuffles[statistic])}
            for statistic, test in flips.items()
        }
    # A statistic must beat every null, with and without the trend, so its largest p-value counts.
    p = {
        statistic: max(
            max(t[statistic]["p"], t[statistic]["shuffled"]["p"]) for t in tests.values()
        )
        for statistic in ("t_cos", "c_10")
    }
    cosine, share = tests["raw"]["t_cos"], tests["raw"]["c_10"]
    sentence = (
        f"The effects in two halves of the images have a cosine of {cosine['value']:.3f}, and one "
        f"half's top tenth of heads holds {share['value']:.0%} of the other's energy, against "
        f"{cosine['shuffled']['null_mean']:z.3f} and {share['shuffled']['null_mean']:.0%} with "
        "shuffled labels"
    )
    if detrended := tests.get("detrended"):
        sentence += (
            f"; without the position trend they are {detrended['t_cos']['value']:.3f} and "
            f"{detrended['c_10']['value']:.0%}"
        )
    level = SIGNIFICANCE / len(p)
    sentence += (
        f". Their largest p-values are {p['t_cos']:.3f} and {p['c_10']:.3f}, and the claim needs "
        f"{level:g} or less."
    )
    return conclude(sentence, [p["t_cos"] <= level], [p["c_10"] <= level]) | {
        "pairs": len(pairs),
        "images": len(np.unique(features.image_ids[pairs[:, 0]])),
        "mean_gap": float(gaps.mean()),
        "tests": tests,
        "effects": listed(studentised_effects(*data)),
    }
