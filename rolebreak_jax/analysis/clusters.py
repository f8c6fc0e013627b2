"""Kinds of hallucination: K-means on deviations from comparable faithful tokens."""

import dataclasses

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score
from threadpoolctl import threadpool_limits

from rolebreak_jax.analysis.bins import match_within_bins
from rolebreak_jax.analysis.groups import halves
from rolebreak_jax.errors import RoleBreakError

CLUSTER_COUNTS = range(2, 7)
LEAST_ROWS = 20
_COMPONENTS = 32
_SILHOUETTE_ROWS = 2000
_REFERENCE_DRAWS = 3
_HALF_SAMPLES = 12
_HALF_SAMPLE_ROWS = 600


def matched_deviations(
    values: np.ndarray, labels: np.ndarray, strata: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Subtracts from each hallucinated row the mean of the faithful rows in its stratum.

    Args:
      values: [N, ...], such as the allocations.
      labels: [N], 1 for a hallucinated row.
      strata: [N], such as bins of position. A stratum without a faithful row is left out.

    Returns:
      The indices of the hallucinated rows [M], and their deviations [M, ...].
    """
    rows = np.flatnonzero((labels == 1) & np.isin(strata, strata[labels == 0]))
    deviations = values[rows]
    for stratum in np.unique(strata[rows]):
        baseline = values[(strata == stratum) & (labels == 0)].mean(0, dtype=float)
        deviations[strata[rows] == stratum] -= baseline.astype(values.dtype)
    return rows, deviations


@dataclasses.dataclass(frozen=True, eq=False)
class Clusters:
    members: np.ndarray  # [M]: each row's cluster. The largest is 0.
    representatives: np.ndarray  # [K]: the row nearest to each centre.
    silhouettes: dict[int, float]  # For each K that was tried.
    # The best silhouette in single Gaussians of the same covariance. Real tokens beat it whatever
    # their labels, so it is no test of a claim about hallucination: see `matched_silhouettes`.
    reference: float


@threadpool_limits.wrap(1)  # On so few points, threads cost more than they save.
def _search(points: np.ndarray, seed: int) -> dict[int, tuple[float, KMeans]]:
    """The silhouette and the fitted K-means for each number of clusters."""
    found = {}
    for count in CLUSTER_COUNTS:
        model = KMeans(count, n_init=4, random_state=seed).fit(points)
        # Every cluster must be in the sample, however small.
        firsts = np.unique(model.labels_, return_index=True)[1]
        sample = np.random.default_rng(seed).permutation(len(points))[:_SILHOUETTE_ROWS]
        rows = np.union1d(firsts, sample)
        found[count] = float(silhouette_score(points[rows], model.labels_[rows])), model
    return found


def _leading_components(deviations: np.ndarray, seed: int) -> np.ndarray:
    flat = deviations.reshape(len(deviations), -1)
    if (distinct := len({hash(row.tobytes()) for row in flat})) < LEAST_ROWS:
        raise RoleBreakError(f"Clustering needs {LEAST_ROWS} distinct rows, not {distinct}.")
    pca = PCA(min(_COMPONENTS, *flat.shape), svd_solver="randomized", random_state=seed)
    return pca.fit_transform(flat)


def find_clusters(deviations: np.ndarray, seed: int = 0) -> Clusters:
    """Runs K-means on the leading principal components, and keeps the K of best silhouette.

    Args:
      deviations: [M, ...], from `matched_deviations`. At least 20 rows must differ.
      seed: Seeds the components, K-means and the sample that the silhouette is measured on.

    Returns:
      The clusters, from the largest to the smallest.
    """
    points = _leading_components(deviations, seed)
    found = _search(points, seed)
    _, model = max(found.values(), key=lambda entry: entry[0])
    by_size = np.argsort(-np.bincount(model.labels_), kind="stable")
    shape = _REFERENCE_DRAWS, min(len(points), _SILHOUETTE_ROWS), points.shape[1]
    clouds = np.random.default_rng(seed).standard_normal(shape) * points.std(0)
    return Clusters(
        members=np.argsort(by_size)[model.labels_],
        representatives=model.transform(points).argmin(0)[by_size],
        silhouettes={count: score for count, (score, _) in found.items()},
        reference=max(score for cloud in clouds for score, _ in _search(cloud, seed).values()),
    )


def matched_silhouettes(
    values: np.ndarray, labels: np.ndarray, strata: np.ndarray, groups: np.ndarray, seed: int = 0
) -> np.ndarray:
    """Clusters faithful and hallucinated rows in the same way, in random halves of the images.

    Each half gives equally many rows of both classes from each stratum. Halves are used because
    resampling with replacement would repeat rows, and repeated rows look like clusters.

    Args:
      values: [N, ...], such as the allocations.
      labels: [N], 1 for a hallucinated row.
      strata: [N]. Every row is measured from the mean of its stratum's faithful rows.
      groups: [N], each row's image.
      seed: Seeds the halves, the matching and the clustering.

    Returns:
      [halves, 2]: the best silhouette of the faithful rows, and that of the hallucinated rows.
    """
    rng, images = np.random.default_rng(seed), np.unique(groups)
    names = np.unique(strata[labels == 0])
    baselines = np.stack([values[(strata == s) & (labels == 0)].mean(0, float) for s in names])

    def best_silhouette(rows: np.ndarray) -> float:
        deviations = values[rows] - baselines.astype(values.dtype)[names.searchsorted(strata[rows])]
        found = _search(_leading_components(deviations, seed), seed)
        return max(score for score, _ in found.values())

    silhouettes = []
    for _ in range(_HALF_SAMPLES):
        rows = np.flatnonzero(np.isin(groups, images[halves(len(images), rng)[0]]))
        rows = rows[match_within_bins(strata[rows], labels[rows], int(rng.integers(2**32)))]
        # Sorted by stratum, the two classes line up, so the same places keep them matched.
        rows = rng.permutation(rows)
        rows = rows[np.argsort(strata[rows], kind="stable")]
        places = rng.permutation(len(rows) // 2)[:_HALF_SAMPLE_ROWS]
        silhouettes.append([best_silhouette(rows[labels[rows] == c][places]) for c in (0, 1)])
    return np.array(silhouettes)
