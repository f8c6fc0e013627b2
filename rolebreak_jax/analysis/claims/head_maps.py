"""Finding 2: a hallucinated token lies further from the role than a faithful one."""

import numpy as np

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.gate import TOO_FEW, held_fixed
from rolebreak_jax.analysis.pairs import matched_pairs
from rolebreak_jax.analysis.rank_effects import rank_effects
from rolebreak_jax.analysis.study import Section, Study, describe_token, listed
from rolebreak_jax.analysis.verdicts import MARGIN, Comparison, conclude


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
