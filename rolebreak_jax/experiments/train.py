"""The probe that a workdir publishes, for `detect`."""

import collections
import dataclasses

import numpy as np

from rolebreak_jax import storage
from rolebreak_jax.detector import Probe, ProbeInfo, fit_probe, save_probe
from rolebreak_jax.detector.checks import check_settings
from rolebreak_jax.detector.probe import logits
from rolebreak_jax.detector.role import EPS
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.answers import own_answers
from rolebreak_jax.experiments.method import Dataset, check_splits
from rolebreak_jax.experiments.metrics import ranking_metrics
from rolebreak_jax.experiments.splits import SEEDS, Split, hold_out
from rolebreak_jax.extraction.features import load_features
from rolebreak_jax.extraction.rows import Rows

# Two passes over the same tokens agree in every share to within this.
_SAME_SHARES = 1e-4


def distinct_rows(rows: Rows) -> np.ndarray:
    """A mask [N] that leaves out the rows which an earlier subset has already asked.

    Rows do not keep their prompts, so a repeat is known by its image, answer and allocations.
    """
    keep = np.ones(len(rows), bool)
    seen: dict[tuple[object, ...], list[int]] = collections.defaultdict(list)
    columns = rows.image_ids, rows.categories, rows.texts, rows.labels, *rows.source_counts.T
    for row, key in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        keep[row] = not any(
            rows.subsets[other] != rows.subsets[row]
            and np.abs(rows.allocations[other] - rows.allocations[row]).max() <= _SAME_SHARES
            for other in seen[key]
        )
        if keep[row]:
            seen[key].append(row)
    return keep


def train(
    workdir: storage.PathLike,
    *,
    seed: int = SEEDS[0],
    eps: float = EPS,
    C: float = 1.0,
    allow_partial: bool = False,
) -> Probe:
    """Fits one probe on the seed's training images, across subsets, and saves it in `probe/`."""
    check_settings(eps, C)
    features = load_features(workdir, allow_partial=allow_partial)
    manifest, labels = features.manifest, features.labels
    held, distinct = hold_out(features.image_ids, seed), distinct_rows(features)
    split = Split(
        seed=int(seed),
        subset="",
        train=np.flatnonzero(distinct & ~held),
        test=np.flatnonzero(distinct & held),
    )
    check_splits(labels, [split])
    data = Dataset(features.allocations, labels, features.image_ids, features.ids)
    try:
        seen, unseen = (
            data.read(rows).reshape(-1, *features.allocations.shape[1:])
            for rows in (split.train, split.test)
        )
    except RoleBreakError as error:
        raise RoleBreakError(f"Cannot train a probe on {workdir}: {error}") from error
    probe = fit_probe(seen, labels[split.train], eps=eps, C=C)

    scores = np.asarray(logits(probe, unseen))
    metrics = ranking_metrics(labels[split.test], scores)
    if manifest.unit == "answer":
        own = own_answers(features)[split.test]
        metrics["own_answers_auroc"] = ranking_metrics(labels[split.test][own], scores[own])[
            "auroc"
        ]
    info = ProbeInfo(
        model=manifest.model,
        prompt=manifest.prompt,
        unit=manifest.unit,
        scored_token=manifest.settings["scored_token"],
        eps=probe.eps,
        synonyms=manifest.synonyms,
        training={
            "benchmark": manifest.benchmark,
            "extraction": manifest.settings,
            "seed": split.seed,
            "C": float(C),
            "rows": len(split.train),
            "images": len(np.unique(features.image_ids[split.train])),
            "held_out_rows": len(split.test),
            "held_out_images": len(np.unique(features.image_ids[split.test])),
        },
        metrics=metrics,
    )
    probe = dataclasses.replace(probe, info=info)
    save_probe(storage.as_path(workdir) / "probe", probe)
    return probe
