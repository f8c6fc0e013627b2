"""A probe's AUROC under resamplings of the images, which every probe of a study shares."""

from collections.abc import Sequence

import numpy as np

from rolebreak_jax.experiments.method import Scored
from rolebreak_jax.experiments.metrics import weighted_metrics
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.extraction.rows import Rows

# Only a standard error is taken from the draws, and 200 fix that to within 5%.
DRAWS = 200


def resampled_aurocs(rows: Rows, splits: Sequence[Split], outcomes: Sequence[Scored]) -> np.ndarray:
    """The mean AUROC over the splits, in each resampling of the images.

    A resampling gives each image a random weight (Rubin's Bayesian bootstrap). Unlike drawing
    images with replacement, this never leaves a small test set with one class. The weights depend
    on the store's images alone, so the draws of two probes are paired. No probe is fitted again.

    Args:
      rows: All N rows of the store.
      splits: The splits that the probe was measured on.
      outcomes: The test scores of each split.

    Returns:
      The AUROCs, [DRAWS].
    """
    images, image_of = np.unique(rows.image_ids, return_inverse=True)
    weights = np.random.default_rng(0).standard_exponential((len(images), DRAWS), np.float32)
    draws = [
        weighted_metrics(rows.labels[split.test], outcome.scores, weights[image_of[split.test]])[0]
        for split, outcome in zip(splits, outcomes, strict=True)
    ]
    return np.mean(draws, axis=0)
