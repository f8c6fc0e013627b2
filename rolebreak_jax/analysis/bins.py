"""Holding one quantity fixed: quantile bins, matching within them, and the imbalance left."""

import numpy as np
from scipy import stats


def quantile_edges(values: np.ndarray, bins: int) -> np.ndarray:
    """Divides values into bins of about equal size.

    Args:
      values: [N].
      bins: How many bins to aim for. Equal values always share a bin, so there may be fewer.

    Returns:
      The inner edges, to pass to `np.digitize`.
    """
    edges = np.unique(np.quantile(values, np.arange(1, bins) / bins, method="higher"))
    above = values[values > values.min()]
    # An edge at the minimum would leave a bin empty, and lump that value with larger ones.
    return np.unique(np.maximum(edges, above.min())) if len(above) else edges[:0]


def match_within_bins(bins: np.ndarray, labels: np.ndarray, seed: int = 0) -> np.ndarray:
    """Keeps, in each bin, all rows of the rarer class and as many random rows of the other.

    Args:
      bins: [N], each row's bin.
      labels: [N], 1 for a hallucinated row.
      seed: Seeds the choice of rows.

    Returns:
      A mask [N] of the rows that are kept.
    """
    rng, kept = np.random.default_rng(seed), np.zeros(len(labels), bool)
    for value in np.unique(bins):
        classes = [np.flatnonzero((bins == value) & (labels == label)) for label in (0, 1)]
        for rows in classes:
            kept[rng.choice(rows, min(map(len, classes)), replace=False)] = True
    return kept


def imbalance(values: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Measures how differently a quantity is distributed in the two classes (Table 7).

    Args:
      values: [N], the quantity.
      labels: [N], 1 for a hallucinated row.

    Returns:
      `ks`, the Kolmogorov-Smirnov distance, and `smd`, the hallucinated mean less the faithful
      mean in standard deviations.
    """
    faithful, hallucinated = (values[labels == label].astype(float) for label in (0, 1))
    spread = np.sqrt((faithful.var() + hallucinated.var()) / 2)
    return {
        "ks": float(stats.ks_2samp(faithful, hallucinated, method="asymp").statistic),
        "smd": float((hallucinated.mean() - faithful.mean()) / spread) if spread else 0.0,
    }
