"""Holding one quantity fixed: quantile bins, matching within them, and the imbalance left."""

import numpy as np
from scipy import stats


def quantile_edges(values: np.ndarray, bins: int) -> np.ndarray:
    """Inner edges for `np.digitize`. Equal values share a bin, so there may be fewer bins."""
    edges = np.unique(np.quantile(values, np.arange(1, bins) / bins, method="higher"))
    above = values[values > values.min()]
    # An edge at the minimum would leave a bin empty, and lump that value with larger ones.
    return np.unique(np.maximum(edges, above.min())) if len(above) else edges[:0]


def match_within_bins(bins: np.ndarray, labels: np.ndarray, seed: int = 0) -> np.ndarray:
    """A mask [N] that keeps, in each bin, all of the rarer class and as many of the other."""
    rng, kept = np.random.default_rng(seed), np.zeros(len(labels), bool)
    for value in np.unique(bins):
        classes = [np.flatnonzero((bins == value) & (labels == label)) for label in (0, 1)]
        for rows in classes:
            kept[rng.choice(rows, min(map(len, classes)), replace=False)] = True
    return kept


def imbalance(values: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """The Kolmogorov-Smirnov distance and standardised mean difference, label 1 minus label 0."""
    faithful, hallucinated = (values[labels == label].astype(float) for label in (0, 1))
    spread = np.sqrt((faithful.var() + hallucinated.var()) / 2)
    return {
        "ks": float(stats.ks_2samp(faithful, hallucinated, method="asymp").statistic),
        "smd": float((hallucinated.mean() - faithful.mean()) / spread) if spread else 0.0,
    }
