"""Whether hallucinated tokens fall into distinct patterns of deviation."""

import numpy as np

from rolebreak_jax.analysis.bins import quantile_edges
from rolebreak_jax.analysis.clusters import find_clusters, matched_deviations
from rolebreak_jax.analysis.study import (
    NotApplicableError,
    Section,
    Study,
    conclude,
    describe_token,
    listed,
)
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.sources import SOURCES

_POSITION_BINS = 10
# How far the silhouette must exceed that of a cloud with no clusters.
_SEPARATION = 0.05
# Two clusters that differ this much in their share of Yes only restate the forced answer.
_ANSWER_GAP = 0.8


def _pattern(shift: np.ndarray) -> str:
    return f"{SOURCES[shift.argmax()]} up, {SOURCES[shift.argmin()]} down"


def case_study(study: Study) -> Section:
    features = study.features
    positions, answers = features.positions, features.answers
    bins = np.digitize(positions, quantile_edges(positions, _POSITION_BINS))
    # A forced answer is compared with the same word, or the clusters would just be Yes and No.
    strata = bins + _POSITION_BINS * answers
    rows, deviations = matched_deviations(features.allocations, features.labels, strata)
    try:
        if not len(rows):
            raise RoleBreakError("No hallucinated token has a faithful one at a like position.")
        found = find_clusters(deviations, study.seeds[0])
    except RoleBreakError as error:
        raise NotApplicableError(f"{error} Extract more images.") from error

    shifts = deviations.mean(axis=(1, 2), dtype=float)
    clusters: list[Section] = []
    for index, representative in enumerate(found.representatives):
        inside = found.members == index
        shift = shifts[inside].mean(0)
        clusters.append(
            {
                "tokens": int(inside.sum()),
                "pattern": _pattern(shift),
                "shift": dict(zip(SOURCES, shift.tolist(), strict=True)),
                "representative": describe_token(features, rows[representative])
                | {"deviations": listed(deviations[representative])},
            }
            | ({"yes": float(answers[rows[inside]].mean())} if answers.max() > 0 else {})
        )
    best = found.silhouettes[len(clusters)]
    sentence = (
        f"The {len(rows):,} hallucinated tokens divide best into {len(clusters)} clusters, with a "
        f"silhouette of {best:.2f}; one Gaussian cloud of the same shape reaches "
        f"{found.reference:.2f}"
    )
    yes = [cluster.get("yes", 0) for cluster in clusters]
    trivial = len(yes) == 2 and abs(yes[0] - yes[1]) > _ANSWER_GAP
    sentence += ", but the two are little more than wrong Yes and wrong No." if trivial else "."
    separate = best > found.reference + _SEPARATION
    return conclude([separate, not trivial], sentence, given=separate) | {
        "silhouettes": {str(count): score for count, score in found.silhouettes.items()},
        "reference_silhouette": found.reference,
        "clusters": clusters,
    }
