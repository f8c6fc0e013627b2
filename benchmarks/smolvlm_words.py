"""A shipped word probe on photographs that it has not seen, for each kind of claim.

It takes the flags of `recipes.smolvlm_words`, with the test's files as --annotations and --images.
Beside the probe stand a word's log-probability, and a probe on the last hidden state that learns
from the same rows.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from absl import flags
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rolebreak_jax as rb
from benchmarks.common import auroc_draws, interval, rate_with_interval, report
from rolebreak_jax import pipeline
from rolebreak_jax.data.formats.evidence import photograph_key
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import tuning
from rolebreak_jax.experiments.kinds import row_groups
from rolebreak_jax.experiments.splits import SEEDS
from rolebreak_jax.experiments.train import scored_rows, tuning_rows
from rolebreak_jax.launch import runner, settings
from rolebreak_jax.recipes import smolvlm_words
from rolebreak_jax.store.features import Features
from rolebreak_jax.store.mixing import MixedFeatures, mixed_with

FLAGS = flags.FLAGS
_HIDDEN_C_GRID = (0.0003, 0.003, 0.03)


def define_flags() -> None:
    smolvlm_words.define_source_flags()
    settings.flag("num_images", int, 900, "How many of the test's photographs are captioned.")
    settings.flag("judged", str, None, "Labelled words of the model's captions, as for custom.")


def hidden_state_probe(training: MixedFeatures) -> LogisticRegression:
    """The penalty is that with the best mean AUROC over the kinds, on a fifth of the images."""
    inputs, labels = training.channel("hidden"), training.labels
    weights = training.row_weights()
    assert weights is not None
    (fold, *_) = tuning.folds_by_image(training, np.ones(len(labels), bool), SEEDS[0])

    def fitted(C: float, rows: np.ndarray | slice) -> LogisticRegression:
        steps = make_pipeline(StandardScaler(), LogisticRegression(C=C, max_iter=1000))
        return steps.fit(
            inputs[rows], labels[rows], logisticregression__sample_weight=weights[rows]
        )

    def quality(C: float) -> float:
        scores = fitted(C, fold.train).decision_function(inputs)
        groups = (fold.test[mask[fold.test]] for *_, mask in row_groups(training))
        return np.mean([roc_auc_score(labels[g], scores[g]) for g in groups if np.ptp(labels[g])])

    return fitted(max(_HIDDEN_C_GRID, key=quality), slice(None))


def parts_of(source: str, test: Features) -> Iterator[tuple[str, np.ndarray]]:
    if source == "captions":
        yield "own nouns", tuning_rows(test)
        yield "own nouns, every mention", np.ones(len(test), bool)
        yield "own nouns, first, people aside", (test.repeats == 0) & (test.categories != "person")
        return
    if source != "pairs":
        yield source, np.ones(len(test), bool)
    if source in ("pairs", "genome"):
        yield from ((f"{source} {kind}", test.kinds == kind) for kind in np.unique(test.kinds))


def main(_: Sequence[str]) -> None:
    first, *others = (f"{FLAGS.workdir}/{source}/train" for source in smolvlm_words.SOURCES)
    training = mixed_with(rb.load_features(first), others)
    for config, benchmark in (
        smolvlm_words.sources("test", FLAGS.num_images) if FLAGS.images else ()
    ):
        pipeline.extract(config, benchmark)
    if FLAGS.judged and FLAGS.images:
        files = {"benchmark": "custom", "annotations": (FLAGS.judged,), "images": FLAGS.images}
        config.update(files, workdir=f"{FLAGS.workdir}/judged/test")
        pipeline.extract(config)

    probe, hidden = rb.load_probe(f"{FLAGS.model}/words"), hidden_state_probe(training)
    assert probe.calibration
    for source in (*smolvlm_words.SOURCES[1:], *(["judged"] if FLAGS.judged else [])):
        test = rb.load_features(f"{FLAGS.workdir}/{source}/test")
        if not set(training.image_ids).isdisjoint(map(photograph_key, test.image_ids.tolist())):
            raise RoleBreakError(f"The training and the test of {source} share photographs.")
        scores = {
            "probe": scored_rows(probe, test).logits,
            "logprob": -test.span_logprobs,
            "hidden": hidden.decision_function(test.channel("hidden")),
        }
        flagged = scores["probe"] > float(probe.calibration.cut)
        for name, rows in parts_of(source, test):
            right, wrong = rows & (test.labels == 0), rows & (test.labels == 1)
            report(
                rows=name,
                count=int(rows.sum()),
                wrong=int(wrong.sum()),
                **{k: roc_auc_score(test.labels[rows], s[rows]) for k, s in scores.items()},
                interval=interval(auroc_draws(test, rows, scores["probe"])),
                false_alarms=rate_with_interval(flagged[right], test.image_ids[right]),
                caught=float(flagged[wrong].mean()),
                flags=int(flagged[rows].sum()),
                right_flags=int(flagged[wrong].sum()),
            )


if __name__ == "__main__":
    runner.run(define_flags, main)
