"""Whether hallucinated tokens fall into distinct patterns of deviation."""

import numpy as np

from rolebreak_jax.analysis.bins import quantile_edges
from rolebreak_jax.analysis.clusters import find_clusters, matched_deviations, matched_silhouettes
from rolebreak_jax.analysis.study import NotApplicableError, Section, Study, describe_token, listed
from rolebreak_jax.analysis.verdicts import Comparison, conclude
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.sources import SOURCES

_POSITION_BINS = 10
# How far the silhouette must exceed that of matched faithful tokens.
_SEPARATION = 0.05
# Two clusters that differ this much in their share of Yes only restate the forced answer.
_ANSWER_GAP = 0.8


def _pattern(shift: np.ndarray) -> str:
    return f"{SOURCES[shift.argmax()]} up, {SOURCES[shift.argmin()]} down"


def _against_faithful(study: Study, strata: np.ndarray) -> tuple[Comparison | None, Section | None]:
    """The gain in silhouette over matched faithful tokens, and both silhouettes; or two Nones."""
    features = study.features
    columns = features.allocations, features.labels, strata, features.image_ids
    try:
        faithful, hallucinated = matched_silhouettes(*columns, seed=study.seeds[0]).T
    except RoleBreakError:  # Half of the images have too few tokens to cluster.
        return None, None
    gains = hallucinated - faithful
    clearer = Comparison(
        "The gain in silhouette over faithful tokens",
        float(gains.mean()),
        # A figure from half of the images varies about the whole store's figure as much as that
        # varies about the truth. The factor adds the error of a mean over so few halves.
        float(gains.std(ddof=1) * np.sqrt(1 + 1 / len(gains))),
        above=_SEPARATION,
        freedom=len(gains) - 1,
    )
    return clearer, {"hallucinated": float(hallucinated.mean()), "faithful": float(faithful.mean())}


def case_study(study: Study) -> Section:
    """Clusters the hallucinated tokens' deviations from faithful ones (Section 4.6, Figure 7).

    Real tokens form clusters whatever their labels, by word and by position. So the claim holds
    only if hallucinated tokens form clearer clusters than matched faithful tokens do.
    """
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
        f"silhouette of {best:.2f}. "
    )
    clearer, matched = _against_faithful(study, strata)
    sentence += (
        f"In matched samples they reach {matched['hallucinated']:.2f}, and faithful tokens "
        f"{matched['faithful']:.2f}."
        if matched
        else "They are too few to compare with faithful tokens. Extract more images."
    )
    yes = [cluster.get("yes", 0) for cluster in clusters]
    trivial = len(yes) == 2 and abs(yes[0] - yes[1]) > _ANSWER_GAP
    if trivial:
        sentence += " The two clusters are little more than wrong Yes and wrong No."
    return conclude(sentence, [clearer], [not trivial]) | {
        "matched_silhouettes": matched,
        "silhouettes": {str(count): score for count, score in found.silhouettes.items()},
        "reference_silhouette": found.reference,
        "clusters": clusters,
    }
