"""Finding 2: on faithful tokens, each head has a stable role of its own."""

from rolebreak_jax.analysis.pairs import require_images
from rolebreak_jax.analysis.stability import heterogeneity, split_half_stability
from rolebreak_jax.analysis.study import Section, Study, conclude, listed
from rolebreak_jax.method.sources import SOURCES

_STABLE, _DISTINCT = 0.99, 10


def roles(study: Study) -> Section:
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
        f"{min(present):.0f} to {max(present):.0f} times the estimation noise."
    )
    checks = stability["mean_within_sources"] >= _STABLE, min(present) >= _DISTINCT
    return conclude(checks, sentence) | {
        "split_half": stability,
        "snr": snr,
        "mean": listed(shares.mean(0, dtype=float)),
    }
