"""Finding 2: on faithful tokens, each head has a stable role of its own."""

from rolebreak_jax.analysis.pairs import require_images
from rolebreak_jax.analysis.stability import heterogeneity, split_half_stability
from rolebreak_jax.analysis.study import Section, Study, listed
from rolebreak_jax.analysis.verdicts import conclude
from rolebreak_jax.method.sources import SOURCES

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
