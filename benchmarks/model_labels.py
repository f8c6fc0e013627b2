"""A probe trained on a detector's labels, beside one trained on people's, on other photographs."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from absl import app, flags, logging
from sklearn.metrics import roc_auc_score

import rolebreak_jax as rb
from benchmarks.common import report
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED
from rolebreak_jax.experiments import metrics
from rolebreak_jax.experiments.train import distinct_rows, train
from rolebreak_jax.method import Probe, check_compatible
from rolebreak_jax.store.features import Features
from rolebreak_jax.units import own_answers

TRAINING = flags.DEFINE_string("training", None, "A model-labelled workdir.", required=True)
TRUTH = flags.DEFINE_list("truth", None, "People's annotations of its images.", required=True)
TEST = flags.DEFINE_string("test", None, "A workdir of other images, by people.", required=True)


def measure_labels(by_model: Features, by_people: Features) -> None:
    truth = dict(zip(by_people.ids.tolist(), by_people.labels.tolist(), strict=True))
    labels = np.array([truth[id] for id in by_model.ids.tolist()])
    report(
        training_rows=len(by_people),
        left_out_as_unsure=1 - len(by_model) / len(by_people),
        agreement=float(np.mean(labels == by_model.labels)),
        hallucinated_by_model=float(by_model.labels.mean()),
        hallucinated_by_people=float(labels.mean()),
    )


def measure_probes(probes: dict[str, Probe], test: Features, part: str, rows: np.ndarray) -> None:
    """Each AUROC with its 95% interval. All share their draws of images, so the gap is paired."""
    labels = test.labels[rows]
    images, image_of = np.unique(test.image_ids[rows], return_inverse=True)
    weights = metrics.image_draws(len(images)).T[image_of].astype(np.float32)  # [N, draws]
    scores = {
        name: np.asarray(rb.predict(probe, test.allocations[rows], calibrated=True))
        for name, probe in probes.items()
    } | {"log_probability": -test.logprobs[rows]}
    # The figure itself comes first, and then its draws.
    aurocs = {
        name: np.append(roc_auc_score(labels, s), metrics.weighted_metrics(labels, s, weights)[0])
        for name, s in scores.items()
    }
    aurocs["gap"] = aurocs["model_labelled"] - aurocs["true_labels"]
    report(rows=part, count=len(labels), images=len(images), hallucinated=float(labels.mean()))
    for name, values in aurocs.items():
        bounds = metrics.percentile_interval(values[1:])
        interval = None if bounds is None else bounds.round(3).tolist()
        rates = {}
        if name in probes:
            flagged = scores[name] > probes[name].threshold
            rates = {
                "false_alarms": flagged[labels == 0].mean(),
                "caught": flagged[labels == 1].mean(),
            }
        report(method=name, auroc=values[0], interval=interval, **rates)


def main(_: Sequence[str]) -> None:
    logging.set_verbosity(logging.WARNING)  # Orbax reports every step of a save.
    by_model, test = rb.load_features(TRAINING.value), rb.load_features(TEST.value)
    if MODEL_LABELLED not in by_model.manifest.settings.keys() - test.manifest.settings.keys():
        raise app.UsageError("--training must be model-labelled, and --test must not be.")
    if set(by_model.image_ids) & set(test.image_ids):
        raise app.UsageError("--training and --test share images.")
    measure_labels(by_model, rb.load_features(TRAINING.value, labels=TRUTH.value))
    with tempfile.TemporaryDirectory() as workdir:  # The user's own probe stays as it is.
        shutil.copytree(Path(TRAINING.value, "features"), Path(workdir, "features"))
        probes = {
            "model_labelled": train(workdir),
            "true_labels": train(workdir, labels=TRUTH.value),
        }
    check_compatible(probes["true_labels"], test.manifest.model, test.manifest.prompt)
    distinct = distinct_rows(test)
    measure_probes(probes, test, "all", distinct)
    if test.manifest.unit == "answer":
        measure_probes(probes, test, "own answers", distinct & own_answers(test))
    else:
        measure_probes(probes, test, "first mentions", test.repeats == 0)


if __name__ == "__main__":
    app.run(main)
