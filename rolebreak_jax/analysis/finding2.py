"""Finding 2: heads have stable roles, and hallucinations break them in a reproducible way."""

import numpy as np

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.effects import (
    NullTest,
    match_by_position,
    reproducibility,
    studentised_effects,
)
from rolebreak_jax.analysis.stability import heterogeneity, split_half_stability
from rolebreak_jax.analysis.study import (
    NotApplicableError,
    Section,
    Study,
    conclude,
    describe_token,
    listed,
)
from rolebreak_jax.experiments.splits import hold_out
from rolebreak_jax.method.sources import SOURCES

# With fewer, a half has so few sign patterns that the null cannot reach the significance level.
_LEAST_IMAGES = 16
_SIGNIFICANCE = 0.05
_STABLE, _DISTINCT = 0.99, 10


def _require_images(image_ids: np.ndarray, what: str) -> int:
    if (count := len(np.unique(image_ids))) < _LEAST_IMAGES:
        raise NotApplicableError(
            f"It needs {_LEAST_IMAGES} images with {what}, and there are {count}. "
            "Extract more images."
        )
    return count


def roles(study: Study) -> Section:
    faithful = study.features.labels == 0
    shares, images = study.features.allocations[faithful], study.features.image_ids[faithful]
    _require_images(images, "a faithful token")
    stability = split_half_stability(shares, images, seed=study.seeds[0])
    snr = dict(zip(SOURCES, heterogeneity(shares, images).tolist(), strict=True))
    # A source that is empty, like InstructBLIP's sys, has no role to differ in.
    present = [value for value in snr.values() if value] or [0.0]
    sentence = (
        f"The roles found in two halves of the images correlate at {stability['mean']:.4f} "
        f"({stability['mean_within_sources']:.4f} within sources), and heads differ by "
        f"{min(present):.0f} to {max(present):.0f} times the estimation noise."
    )
    checks = stability["mean_within_sources"] >= _STABLE, min(present) >= _DISTINCT
    return conclude(checks, sentence) | {
        "split_half": stability,
        "snr": snr,
        "mean": listed(shares.mean(0, dtype=float)),
    }


def _pairs(study: Study) -> np.ndarray:
    features = study.features
    pairs = match_by_position(features.positions, features.labels, features.example_ids)
    what = "a faithful and a hallucinated token in one response"
    _require_images(features.image_ids[pairs[:, 0]], what)
    return pairs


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
    features, pairs, seed = study.features, _pairs(study), study.seeds[0]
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


def head_maps(study: Study) -> Section:
    features, pairs, seed = study.features, _pairs(study), study.seeds[0]
    # Splitting the paired images alone leaves pairs on both sides.
    paired = features.image_ids[pairs[:, 0]]
    held = hold_out(paired, seed)
    pairs, train = pairs[held], ~np.isin(features.image_ids, paired[held])
    fit = study.residuals("source", transforms.signed)
    to_residuals = fit(features.allocations[train], features.labels[train], seed)
    residuals = np.stack([to_residuals(features.allocations[side]) for side in pairs.T], axis=1)
    sizes = np.sqrt(np.mean(np.square(residuals), axis=(2, 3, 4)))  # [P, 2]
    excess = sizes[:, 0] - sizes[:, 1]
    # The typical pair, not the most striking one.
    shown = np.argsort(excess, kind="stable")[len(pairs) // 2]
    larger = float(np.mean(excess > 0))
    sentence = (
        f"The hallucinated token is the further from the role in {larger:.0%} of {len(pairs):,} "
        f"held-out pairs; in the median pair it lies {sizes[shown, 0]:.2f} standard "
        f"deviations away, and the faithful one {sizes[shown, 1]:.2f}."
    )
    # Beyond two standard errors of a coin toss for each image.
    chance = 0.5 + 1 / np.sqrt(len(np.unique(paired[held])))
    return conclude([larger > chance], sentence) | {
        "pairs": len(pairs),
        "hallucinated_further": larger,
        "tokens": {
            name: describe_token(features, pairs[shown, side])
            | {"distance": float(sizes[shown, side]), "residuals": listed(residuals[shown, side])}
            for name, side in (("faithful", 1), ("hallucinated", 0))
        },
    }
