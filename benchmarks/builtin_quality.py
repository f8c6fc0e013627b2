"""The photograph model and its shipped probes, measured on photographs that neither has seen.

It reads the workdirs of `rolebreak run --config=builtin_coco` and `builtin_pope`.
"""

import collections
from collections.abc import Sequence

import numpy as np
from absl import app, flags
from sklearn.metrics import roc_auc_score

import rolebreak_jax as rb
from benchmarks.common import rate_with_interval, report
from rolebreak_jax.experiments.train import distinct_rows
from rolebreak_jax.method.record import check_compatible
from rolebreak_jax.store.features import Features
from rolebreak_jax.units import own_answers

CAPTIONS = flags.DEFINE_string("captions", None, "The workdir of builtin_coco.", required=True)
ANSWERS = flags.DEFINE_string("answers", None, "The workdir of builtin_pope.")
SAMPLED = flags.DEFINE_list("sampled", [], "Workdirs of the same photographs' sampled captions.")
MODEL = flags.DEFINE_string("model", "builtin", "The folder that holds both probes.")


def measure_probe(name: str, features: Features, parts: dict[str, np.ndarray]) -> None:
    probe = rb.load_probe(f"{MODEL.value}/{name}")
    check_compatible(probe, features.manifest.model, features.manifest.prompt)
    probabilities = np.asarray(rb.predict(probe, features.allocations, calibrated=True))
    flagged, labels, images = probabilities > probe.threshold, features.labels, features.image_ids
    for part, rows in parts.items():
        right, wrong = rows & (labels == 0), rows & (labels == 1)
        report(
            probe=name,
            rows=part,
            count=int(rows.sum()),
            auroc=roc_auc_score(labels[rows], probabilities[rows]),
            logprob_auroc=roc_auc_score(labels[rows], -features.logprobs[rows]),
            false_alarms=rate_with_interval(flagged[right], images[right]),
            caught=rate_with_interval(flagged[wrong], images[wrong]),
            right_flags=float(labels[rows & flagged].mean()),
        )


def measure_captions(features: Features) -> None:
    named = collections.defaultdict(set)
    for example, category in zip(features.example_ids, features.categories, strict=True):
        named[example].add(category)
    truths = {id: set(response.objects or ()) for id, response in features.responses.items()}
    found = sum(len(named[id] & truth) for id, truth in truths.items())
    report(
        captions=len(truths),
        mentions=len(features),
        chair_i=float(features.labels.mean()),
        recall=found / sum(map(len, truths.values())),
        repeated_mentions=float(np.mean(features.repeats > 0)),
        distinct_captions=len({response.text for response in features.responses.values()}),
    )
    everything = np.ones(len(features), bool)
    measure_probe("captions", features, {"all": everything, "first": features.repeats == 0})


def measure_answers(features: Features) -> None:
    own = own_answers(features)
    for subset in dict.fromkeys(features.subsets.tolist()):
        rows = own & (features.subsets == subset)
        report(subset=subset, questions=int(rows.sum()), accuracy=1 - features.labels[rows].mean())
    report(accuracy=rate_with_interval(1 - features.labels[own], features.image_ids[own]))
    # POPE's subsets share questions. `train` counts each once, which changes the mix of answers.
    parts = {"forced": np.ones(len(features), bool), "own": own}
    distinct = {f"{name}, distinct": rows & distinct_rows(features) for name, rows in parts.items()}
    measure_probe("answers", features, parts | distinct)


def measure_transfer(greedy: Features, sampled: Features) -> None:
    """AUROC on sampled captions of a probe fitted to each kind, in five folds by photograph."""
    images = np.union1d(greedy.image_ids, sampled.image_ids)
    aurocs = collections.defaultdict(list)
    for fold in range(5):
        test = np.isin(sampled.image_ids, images[fold::5])
        for name, features in {"fitted_to_greedy": greedy, "fitted_to_sampled": sampled}.items():
            mask = ~np.isin(features.image_ids, images[fold::5])
            probe = rb.fit_probe(features.allocations, features.labels, mask=mask)
            scores = rb.predict(probe, sampled.allocations[test])
            aurocs[name].append(roc_auc_score(sampled.labels[test], scores))
    report(**{name: float(np.mean(values)) for name, values in aurocs.items()})


def main(_: Sequence[str]) -> None:
    measure_captions(greedy := rb.load_features(CAPTIONS.value))
    for sampled in map(rb.load_features, SAMPLED.value):
        report(**sampled.manifest.settings["sampling"])
        measure_captions(sampled)
        measure_transfer(greedy, sampled)
    if ANSWERS.value:
        measure_answers(rb.load_features(ANSWERS.value))


if __name__ == "__main__":
    app.run(main)
