"""Kinds of hallucination: K-means on deviations from comparable faithful tokens."""

import dataclasses

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score
from threadpoolctl import threadpool_limits

from rolebreak_jax.errors import RoleBreakError

CLUSTER_COUNTS = range(2, 7)
LEAST_ROWS = 20
_COMPONENTS = 32
_SILHOUETTE_ROWS = 2000
_REFERENCE_DRAWS = 3


def matched_deviations(
    values: np.ndarray, labels: np.ndarray, strata: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Hallucinated rows [M], and their values [M, ...] less their stratum's faithful mean.

    A row whose stratum has no faithful one is left out.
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
    # The best silhouette found in single Gaussians of the same covariance, which have no clusters.
    reference: float


@threadpool_limits.wrap(1)  # On so few points, threads cost more than they save.
def _search(points: np.ndarray, seed: int) -> dict[int, tuple[float, KMeans]]:
    found = {}
    for count in CLUSTER_COUNTS:
        model = KMeans(count, n_init=4, random_state=seed).fit(points)
        # Every cluster must be in the sample, however small.
        firsts = np.unique(model.labels_, return_index=True)[1]
        sample = np.random.default_rng(seed).permutation(len(points))[:_SILHOUETTE_ROWS]
        rows = np.union1d(firsts, sample)
        found[count] = float(silhouette_score(points[rows], model.labels_[rows])), model
    return found


def find_clusters(deviations: np.ndarray, seed: int = 0) -> Clusters:
    """K-means on the leading principal components of [M, ...], with the K of best silhouette."""
    flat = deviations.reshape(len(deviations), -1)
    if (distinct := len({hash(row.tobytes()) for row in flat})) < LEAST_ROWS:
        raise RoleBreakError(f"Clustering needs {LEAST_ROWS} distinct rows, not {distinct}.")
    pca = PCA(min(_COMPONENTS, *flat.shape), svd_solver="randomized", random_state=seed)
    points = pca.fit_transform(flat)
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
