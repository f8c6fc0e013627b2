"""Finding 2: a hallucinated token lies further from the role than a faithful one."""

import numpy as np

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.pairs import matched_pairs
from rolebreak_jax.analysis.study import Section, Study, conclude, describe_token, listed
from rolebreak_jax.experiments.splits import hold_out


def head_maps(study: Study) -> Section:
    features, pairs, seed = study.features, matched_pairs(study), study.seeds[0]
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
