"""How often each verdict of `analyze` holds on real features whose labels mean nothing.

The part `planted` checks the other direction: which verdicts hold when there is an effect.
"""

import collections
import time
from collections.abc import Sequence

import numpy as np
from absl import app, flags

import rolebreak_jax as rb
from benchmarks import relabelling
from benchmarks.common import report
from rolebreak_jax.analysis.analyze import Analysis, choose
from rolebreak_jax.analysis.study import NotApplicableError, Study
from rolebreak_jax.analysis.verdicts import HELD, PARTLY_HELD
from rolebreak_jax.experiments.splits import SEEDS
from rolebreak_jax.method.role import EPS
from rolebreak_jax.store.features import Features

WORKDIR = flags.DEFINE_string("workdir", None, "Extracted features. Only read.", required=True)
SHUFFLES = flags.DEFINE_integer("shuffles", 100, "How many of each kind.")
PARTS = flags.DEFINE_list(
    "parts", [*relabelling.LABEL_SHUFFLES, "heads_shuffled", "planted"], "Which to measure."
)
ONLY = flags.DEFINE_list("only", None, "Analyses or groups. By default, all that apply.")
FIT = flags.DEFINE_enum(
    "fit",
    "never",
    ["never", "past_gate", "without_gate"],
    "When to run the gated claims' own tests, which take hundreds of fits. With `never`, a shuffle "
    "that passes the gate counts against every such claim, so the counts are upper bounds. With "
    "`without_gate`, each claim's own test has to decide alone.",
)

PAST_GATE = "passed the gate"


def study_of(features: Features) -> Study:
    return Study(features=features, seeds=SEEDS, eps=EPS, C=1.0)


def verdict(analysis: Analysis, study: Study) -> str:
    try:
        if FIT.value == "without_gate" or not analysis.gated:
            return analysis.measure(study)["verdict"]
        if settled := analysis.verdict_of_gate(study):
            return settled
        return PAST_GATE if FIT.value == "never" else analysis.run(study)["verdict"]
    except NotApplicableError:
        return "not applicable"


def count_verdicts(
    features: Features, shuffle: relabelling.Shuffle, chosen: list[Analysis]
) -> None:
    start = time.process_time()
    counts = {analysis.name: collections.Counter[str]() for analysis in chosen}
    for seed in range(SHUFFLES.value):
        study = study_of(shuffle(features, np.random.default_rng(seed)))
        for analysis in chosen:
            counts[analysis.name][verdict(analysis, study)] += 1
    report(
        part=shuffle.__name__,
        shuffles=SHUFFLES.value,
        held_or_partly={
            name: own[HELD] + own[PARTLY_HELD] + own[PAST_GATE] for name, own in counts.items()
        },
        verdicts=counts,
        cpu_seconds=time.process_time() - start,
    )


def measure_planted(features: Features, chosen: list[Analysis]) -> None:
    pattern, kinds = (
        study_of(plant(features, np.random.default_rng(0)))
        for plant in (relabelling.plant_pattern, relabelling.plant_kinds)
    )
    for analysis in chosen:
        try:
            section = analysis.run(kinds if analysis.name == "case_study" else pattern)
        except NotApplicableError as error:
            section = {"verdict": "not applicable", "sentence": str(error)}
        shown = {key: section[key] for key in ("verdict", "sentence")}
        report(part="planted", analysis=analysis.name, **shown)


def main(_: Sequence[str]) -> None:
    features, chosen = rb.load_features(WORKDIR.value), choose(ONLY.value)
    if features.manifest.unit != "answer":
        chosen = [analysis for analysis in chosen if analysis.name != "polarity"]
    for part in PARTS.value:
        if part in relabelling.LABEL_SHUFFLES:
            count_verdicts(features, relabelling.LABEL_SHUFFLES[part], chosen)
        elif part == "heads_shuffled":  # `roles` does not depend on labels, so it has its own null.
            count_verdicts(features, relabelling.heads_shuffled, choose(["roles"]))
        elif part == "planted":
            measure_planted(features, chosen)
        else:
            raise app.UsageError(f"There is no part {part!r}.")


if __name__ == "__main__":
    app.run(main)
