"""A shipped SmolVLM probe on photographs that it has not seen, beside every baseline.

The test photographs get the recipe's prompts. The baselines learn from the probe's own training
rows, and the linear ones choose their penalty by the same cross-validation.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from absl import app, flags
from sklearn.metrics import roc_auc_score

import rolebreak_jax as rb
from benchmarks.common import auroc_draws, interval, rate_with_interval, report
from rolebreak_jax import pipeline
from rolebreak_jax.experiments import metrics, tuning
from rolebreak_jax.experiments.baselines import all_methods
from rolebreak_jax.experiments.learners import Linear, untrained
from rolebreak_jax.experiments.method import Dataset, Method
from rolebreak_jax.experiments.splits import SEEDS, Split
from rolebreak_jax.experiments.train import distinct_rows, met_by_users, scored_rows, tuning_rows
from rolebreak_jax.method import Probe, check_compatible
from rolebreak_jax.method.out_of_distribution import is_unfamiliar
from rolebreak_jax.recipes import smolvlm_probes
from rolebreak_jax.store.features import Features

PROBE = flags.DEFINE_string("probe", None, "Such as smolvlm/captions.", required=True)
WORKDIR = flags.DEFINE_string("workdir", None, "For the test's features.", required=True)
ANNOTATIONS = flags.DEFINE_list("annotations", [], "Of the test, if it is still to be extracted.")
IMAGES = flags.DEFINE_string("images", None, "The test's photographs.")
COUNT = flags.DEFINE_integer("num_images", 500, "How many of them.")
DTYPE = flags.DEFINE_string("dtype", "bfloat16", "The model's number type.")
TRAINING = flags.DEFINE_string("training", None, "The recipe's workdir, to add the baselines.")
METHODS = flags.DEFINE_list("methods", None, "Which baselines. By default, all that apply.")

Parts = dict[str, np.ndarray]  # Masks [N] of the test rows, by name. The first is the main one.


def parts_of(test: Features) -> Parts:
    if test.manifest.unit == "answer":
        own, distinct = met_by_users(test), distinct_rows(test)
        return {"own": own & distinct, "own_with_repeats": own, "forced": distinct}
    first = (test.repeats == 0) & (test.categories != "person")
    parts = {"without_loops": tuning_rows(test), "all": np.ones(len(test), bool)}
    for kind in smolvlm_probes.PROMPTS:
        parts[kind] = parts["without_loops"] & (test.kinds == kind)
        parts[f"{kind}_with_loops"] = test.kinds == kind
    return parts | {"first_not_people": first}


def aurocs(test: Features, parts: Parts, scores: np.ndarray) -> dict[str, Any]:
    figures = {name: roc_auc_score(test.labels[rows], scores[rows]) for name, rows in parts.items()}
    main = next(iter(parts.values()))
    for name, strata in test.manifest.scored_unit.control_strata(test).items():
        figures[name] = metrics.stratified_auroc(test.labels[main], scores[main], strata[main])
    return figures


def measure_flags(probe: Probe, test: Features, parts: Parts, scores: np.ndarray) -> None:
    assert probe.calibration and probe.familiar
    flagged = scores > float(probe.calibration.cut)
    residuals = rb.role_break(rb.ilr(test.allocations, probe.eps), probe.role)
    unfamiliar = np.asarray(is_unfamiliar(probe.familiar, residuals))
    for name, rows in parts.items():
        right, wrong = rows & (test.labels == 0), rows & (test.labels == 1)
        report(
            rows=name,
            images=len(np.unique(test.image_ids[rows])),
            count=int(rows.sum()),
            hallucinated=int(wrong.sum()),
            auroc_interval=interval(auroc_draws(test, rows, scores)),
            false_alarms=rate_with_interval(flagged[right], test.image_ids[right]),
            caught=rate_with_interval(flagged[wrong], test.image_ids[wrong]),
            right_flags=float(test.labels[rows & flagged].mean()),
            unfamiliar=float(unfamiliar[rows].mean()),
        )


def with_kept_verdicts(test: Features, scores: np.ndarray) -> np.ndarray:
    """The scores as `detect` gives them: a caption's repeats of a word have the first one's."""
    first: dict[tuple[str, str], float] = {}
    claims = zip(test.example_ids, np.strings.lower(test.texts), strict=True)
    return np.array(list(map(first.setdefault, claims, scores)))


def answer_margin(features: Features) -> np.ndarray:
    """How much likelier the other forced answer is, [N]. It ignores all other spellings."""
    _, question = np.unique(features.example_ids, return_inverse=True)
    return np.bincount(question, features.span_logprobs)[question] - 2 * features.span_logprobs


def baseline_scores(method: Method, training: Features, test: Features) -> np.ndarray:
    """Trains a method on one store, and returns its scores [N] on the rows of another."""
    both = training, test
    data = Dataset(
        np.concatenate([method.inputs(f)[np.arange(len(f))] for f in both]),
        *(np.concatenate([vars(f)[n] for f in both]) for n in ("labels", "image_ids", "ids")),
    )
    used, learner = tuning_rows(training), method.learner
    if isinstance(learner, Linear):
        folds = tuning.folds_by_image(training, used, SEEDS[0])
        judged = np.flatnonzero(used & met_by_users(training))

        def out_of_fold_auroc(C: float) -> float:
            scores = np.zeros(len(training))
            for fold, outcome in zip(folds, Linear(C)(data, folds), strict=True):
                scores[fold.test] = outcome.scores
            return roc_auc_score(training.labels[judged], scores[judged])

        learner = dataclasses.replace(learner, C=max(tuning.C_GRID, key=out_of_fold_auroc))
    later = len(training) + np.arange(len(test))
    split = Split(seed=SEEDS[0], subset="", train=np.flatnonzero(used), test=later)
    return next(iter(learner(data, [split]))).scores


def main(_: Sequence[str]) -> None:
    if ANNOTATIONS.value and IMAGES.value:
        files = ANNOTATIONS.value, IMAGES.value, WORKDIR.value
        config = smolvlm_probes.configure(PROBE.value, *files, COUNT.value)
        config.dtype = DTYPE.value
        pipeline.extract(config, smolvlm_probes.read_benchmark(config))
    probe, test = rb.load_probe(PROBE.value), rb.load_features(WORKDIR.value)
    check_compatible(probe, test.manifest.model, test.manifest.prompt)
    parts, scores = parts_of(test), scored_rows(probe, test).logits
    report(method=PROBE.value, **aurocs(test, parts, scores))
    measure_flags(probe, test, parts, scores)
    if test.manifest.scored_unit.names_objects:
        report(
            method="with kept verdicts",
            **aurocs(test, parts, kept := with_kept_verdicts(test, scores)),
        )
        measure_flags(probe, test, parts, kept)
    if not TRAINING.value:
        return
    training, main = rb.load_features(TRAINING.value), next(iter(parts.values()))
    if set(training.image_ids) & set(test.image_ids):
        raise app.UsageError("The training and the test share photographs.")
    margin = Method("answer_margin", answer_margin, untrained, units=("answer",))
    for name, method in (all_methods() | {margin.name: margin}).items():
        wanted = name in METHODS.value if METHODS.value else name != "role_break_plus"
        if wanted and not (method.obstacle(training) or method.obstacle(test)):
            theirs = baseline_scores(method, training, test)
            lead = auroc_draws(test, main, scores) - auroc_draws(test, main, theirs)
            report(method=name, **aurocs(test, parts, theirs), lead_interval=interval(lead))


if __name__ == "__main__":
    app.run(main)
