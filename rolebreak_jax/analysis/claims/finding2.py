"""Finding 2: each head has a stable role, which hallucinated tokens leave in a fixed pattern."""

import numpy as np

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.effects import (
    NullTest,
    match_by_position,
    rematched_pairs,
    reproducibility,
    studentised_effects,
)
from rolebreak_jax.analysis.gate import TOO_FEW, held_fixed, rank_effects
from rolebreak_jax.analysis.stability import heterogeneity, split_half_stability
from rolebreak_jax.analysis.study import NotApplicableError, Section, Study, describe_token, listed
from rolebreak_jax.analysis.verdicts import MARGIN, SIGNIFICANCE, Comparison, conclude
from rolebreak_jax.method.sources import SOURCES

# With fewer, a half has so few sign patterns that the null cannot reach the significance level.
_LEAST_IMAGES = 16


def require_images(image_ids: np.ndarray, what: str) -> None:
    """Raises NotApplicableError if too few images have `what`, a phrase for the message."""
    if (count := len(np.unique(image_ids))) < _LEAST_IMAGES:
        raise NotApplicableError(
            f"It needs {_LEAST_IMAGES} images with {what}, and there are {count}. "
            "Extract more images."
        )


def matched_pairs(study: Study) -> np.ndarray:
    """Row indices [P, 2]: a hallucinated token, and its faithful partner in the same response."""
    features = study.features
    pairs = match_by_position(features.positions, features.labels, features.example_ids)
    what = "a faithful and a hallucinated token in one response"
    require_images(features.image_ids[pairs[:, 0]], what)
    return pairs


_LEAST_CORRELATION = 0.99
_LEAST_SIGNAL_TO_NOISE = 10


def roles(study: Study) -> Section:
    """Measures how well the roles repeat, and how much they differ (Section 3.3, Table 5).

    This claim is about the model's heads and not about hallucination. The labels only choose the
    rows, so it holds under shuffled labels too. Heads without an identity would make it fail.
    """
    faithful = study.features.labels == 0
    shares, images = study.features.allocations[faithful], study.features.image_ids[faithful]
    require_images(images, "a faithful token")
    stability = split_half_stability(shares, images, seed=study.seeds[0])
    snr = dict(zip(SOURCES, heterogeneity(shares, images).tolist(), strict=True))
    # A source that is empty, like InstructBLIP's sys, has no role to differ in.
    present = [value for value in snr.values() if value] or [0.0]
    sentence = (
        f"The roles found in two halves of the images correlate at {stability['mean']:.4f} "
        f"({stability['mean_within_sources']:.4f} within sources), and heads differ by "
        f"{min(present):.0f} to {max(present):.0f} times the estimation noise. This describes "
        "the heads whatever the labels, so it is no evidence about hallucination."
    )
    stable = stability["mean_within_sources"] >= _LEAST_CORRELATION
    return conclude(sentence, [stable], [min(present) >= _LEAST_SIGNAL_TO_NOISE]) | {
        "split_half": stability,
        "snr": snr,
        "mean": listed(shares.mean(0, dtype=float)),
    }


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


def _distance(residuals: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """The root mean square of each row's residuals, [N, L, H, 4] -> [N]."""
    return np.sqrt(np.mean(np.square(residuals), axis=(1, 2, 3)))


def head_maps(study: Study) -> Section:
    """Measures each token's distance from the role, and shows one typical pair (Figure 4).

    The verdict does not come from the pairs. Matching prefers partners from the middle of a
    response, which lie nearer to the role whatever their labels.
    """
    features, pairs, seed = study.features, matched_pairs(study), study.seeds[0]
    shares, labels = features.allocations, features.labels
    # Each half of the images is measured against the role of the other. The paired images are
    # halved by themselves, so that both sides have faithful rows. The others are halved too:
    # were they all on one side, a row's label would decide which role it is measured against.
    paired = np.unique(features.image_ids[pairs[:, 0]])
    rng, side = np.random.default_rng(seed), np.zeros(len(features), bool)
    for images in (paired, np.setdiff1d(features.image_ids, paired)):
        side[np.isin(features.image_ids, rng.permutation(images)[::2])] = True

    def from_other_half(transform: transforms.Transform, rows: np.ndarray) -> np.ndarray:
        train = (side != side[rows[0]]) & (labels == 0)
        return study.residuals("source", transform)(shares[train], labels[train], seed)(
            shares[rows]
        )

    distances = np.empty(len(features))
    for rows in (np.flatnonzero(side), np.flatnonzero(~side)):
        distances[rows] = from_other_half(_distance, rows)
    excess = distances[pairs[:, 0]] - distances[pairs[:, 1]]
    # The typical pair is shown, and not the most striking one.
    shown = pairs[np.argsort(excess, kind="stable")[len(pairs) // 2]]
    residuals, larger = from_other_half(transforms.signed, shown), float(np.mean(excess > 0))
    sentence = (
        f"The hallucinated token is the further from the role in {larger:.0%} of {len(pairs):,} "
        f"held-out pairs; in the median pair it lies {distances[shown[0]]:.2f} standard "
        f"deviations away, and the faithful one {distances[shown[1]]:.2f}."
    )
    if study.controlled:
        (effect,) = rank_effects(distances, study.controlled)
        further = Comparison(
            f"The distance's AUROC with {held_fixed(features)} held fixed",
            0.5 + float(effect.values),
            float(effect.errors),
            above=0.5 + MARGIN,
            freedom=effect.freedom,
        )
        outcome = conclude(sentence, [further])
    else:
        outcome = conclude(f"{sentence} {TOO_FEW}", [None])
    return outcome | {
        "pairs": len(pairs),
        "hallucinated_further": larger,
        "tokens": {
            name: describe_token(features, shown[index])
            | {"distance": float(distances[shown[index]]), "residuals": listed(residuals[index])}
            for name, index in (("faithful", 1), ("hallucinated", 0))
        },
    }
