"""A user's method and measurement go through extraction, evaluation and the tables."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rolebreak_jax as rb
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.experiments.splits import holdout_splits
from rolebreak_jax.extraction import Settings
from rolebreak_jax.interop.reference import Reference
from tests.experiments.synthetic import make_store
from tests.models.checkpoints import picture

EXAMPLE = Path(__file__).parents[1] / "examples" / "my_method.py"


def aurocs(results, name):
    return [seed["auroc"] for seed in results["methods"][name]["per_seed"].values()]


def by_scikit_learn(features, inputs, make):
    inputs, labels = inputs.reshape(len(inputs), -1), features.labels
    return [
        roc_auc_score(
            labels[s.test],
            make().fit(inputs[s.train], labels[s.train]).predict_proba(inputs[s.test])[:, 1],
        )
        for s in holdout_splits(features)
    ]


def test_the_example_reaches_the_papers_main_table(scenes, command, tmp_path):
    own, workdir = shutil.copy(EXAMPLE, tmp_path), f"--workdir={tmp_path}/run"
    data = f"--annotations={','.join(scenes.files.annotations['coco'])}", "--benchmark=coco"
    extract = (
        "extract",
        workdir,
        f"--model={scenes.folder}",
        f"--images={scenes.files.images}",
        *data,
    )
    evaluate = "evaluate", workdir, f"--methods=role_break,{own}:MY_METHOD"
    for arguments in (
        (*extract, "--max_new_tokens=80", f"--channels={own}:DISTANCE"),
        evaluate,
        ("compare", tmp_path / "run", f"--output={tmp_path}/tables"),
    ):
        status, _, errors = command(*arguments)
        assert status == 0, errors

    features = rb.load_features(tmp_path / "run")
    expected = by_scikit_learn(
        features,
        features.channel("mean_distance").astype(float),
        lambda: make_pipeline(StandardScaler(), LogisticRegression(tol=1e-8, max_iter=5000)),
    )
    tables = {
        name: list(csv.DictReader((tmp_path / "tables" / f"{name}.csv").read_text().splitlines()))
        for name in ("detection", "significance")
    }
    (row,) = (
        r for r in tables["detection"] if (r["row"], r["metric"]) == ("attention_distance", "auroc")
    )
    assert float(row["value"]) == pytest.approx(np.mean(expected), abs=2e-3)
    assert "attention_distance" in (tmp_path / "tables" / "detection.md").read_text().replace(
        "\\", ""
    )
    results = json.loads((tmp_path / "run" / "results.json").read_text())
    gains = np.subtract(aurocs(results, "role_break"), aurocs(results, "attention_distance"))
    (test,) = tables["significance"]
    assert float(test["p_value"]) == stats.wilcoxon(gains, alternative="greater").pvalue

    # An edited measurement is neither mixed with the stored one, nor taken for it.
    Path(own).write_text(EXAMPLE.read_text().replace("jnp.sum(", "jnp.max("))
    assert "edited since it was stored" in command(*evaluate)[2]
    again = command(*extract, "--max_new_tokens=80", f"--channels={own}:DISTANCE")
    assert "measurements.mean_distance" in again[2]
    assert "Give one of" in command("evaluate", workdir, f"--methods={own}:DISTANCE")[2]


def test_a_measurement_sees_the_weights_that_transformers_has(model):
    llava, distance = model("llava"), runpy.run_path(str(EXAMPLE))["DISTANCE"]
    images, prompts = [picture(0), picture(1)], ["Describe.", "Is there a dining table?"]
    asked = [make_turn(llava, *pair) for pair in zip(images, prompts, strict=True)]
    # In a tree, and in a batch's cache, other keys lie between those that a token sees.
    given = [turns.with_response(llava.family, t, text) for t in asked for text in ("A dog.", "No")]
    traces = [
        *teacher_force(llava, pack(llava.family, given), [distance]),
        *decode(llava, asked, 5, [distance]),
    ]
    reference = Reference(llava.family)
    for turn, trace in traces:
        image, places = images[prompts.index(turn.question)], np.arange(len(trace.token_ids))
        layers = reference.forward(image, turn.question, trace.token_ids).attentions
        weights = np.stack([layer[0].numpy() for layer in layers])
        expected = np.einsum("LHTS,TS->TLH", weights, places[:, None] - places)[trace.sources == 3]
        np.testing.assert_allclose(trace._readings["mean_distance"], expected, atol=2e-3)


@pytest.mark.parametrize(
    ("name", "function", "cause"),
    [
        ("mean", lambda weights, _: weights.mean(), "depend on the batch"),
        ("last", lambda weights, _: weights[-1], "depend on the batch"),
        ("all", lambda weights, _: weights, "one finite number"),
        ("entropy", lambda weights, _: -jnp.sum(weights * jnp.log(weights)), "padded"),
        ("labels", lambda weights, _: weights.max(), "is taken"),
    ],
)
def test_an_unsound_measurement_is_refused(name, function, cause):
    with pytest.raises(rb.RoleBreakError, match=cause):
        Settings(channels=[rb.Measurement(name, function)])


@pytest.mark.slow
def test_python_takes_the_object_and_never_serves_its_old_figures(tmp_path):
    make_store(tmp_path, unit="mention")
    features = rb.load_features(tmp_path)
    bayes = rb.Method("bayes", lambda f: f.allocations[..., 1], GaussianNB())
    results = rb.evaluate(tmp_path, methods=["avg_prob", bayes])
    expected = by_scikit_learn(features, features.allocations[..., 1], GaussianNB)
    np.testing.assert_allclose(aurocs(results, "bayes"), expected)

    for sign in (-1, 1):
        mine = rb.Method("mine", lambda f, sign=sign: sign * f.logprobs, "untrained")
        results = rb.evaluate(tmp_path, methods=[mine])
        np.testing.assert_allclose(
            aurocs(results, "mine"), (sign > 0) - sign * np.array(aurocs(results, "avg_prob"))
        )
    assert list(results["methods"]) == ["avg_prob", "bayes", "mine"]
    cheat = rb.Method("cheat", lambda f: f.labels, "untrained")
    assert aurocs(rb.evaluate(tmp_path, methods=[cheat]), "cheat") == [0.5] * 3

    for method, cause in (
        (rb.Method("mine", lambda f: f.logprobs[1:]), "one row for each"),
        (rb.Method("wide", lambda f: f.allocations, "untrained"), "one score a row"),
        (rb.Method("role_break", lambda f: f.logprobs), "already a method"),
        (rb.Method("a class", lambda f: f.logprobs), "one word"),
        (rb.Method("nb", lambda f: f.logprobs, GaussianNB), "an instance"),
        (rb.Method("own", lambda f: f.logprobs, channels=("other",)), "was not stored"),
        ("absent.py:METHOD", "does not exist"),
    ):
        with pytest.raises(rb.RoleBreakError, match=cause):
            rb.evaluate(tmp_path, methods=["avg_prob", method])
    assert "mine" not in json.loads((tmp_path / "results.json").read_text())["methods"]


def test_a_method_cannot_change_what_the_others_read(tmp_path):
    make_store(tmp_path, unit="mention")
    (tmp_path / "beside.py").write_text("SIGN = -1")
    (tmp_path / "mine.py").write_text(
        "import beside, rolebreak_jax as rb\n"
        "DOUBT = rb.Method('doubt', lambda f: f.logprobs.__imul__(beside.SIGN), 'untrained')"
    )
    same = rb.Method("same", lambda f: -f.logprobs, "untrained")
    results = rb.evaluate(tmp_path, methods=[f"{tmp_path}/mine.py:DOUBT", same])
    assert aurocs(results, "doubt") == aurocs(results, "same")
    with pytest.raises(rb.RoleBreakError, match="--channels=head_outputs"):
        rb.evaluate(tmp_path, methods=[rb.Method("wide", np.ravel, channels="head_outputs")])
    with pytest.raises(rb.RoleBreakError, match="should be numbers"):
        rb.evaluate(tmp_path, methods=[rb.Method("words", lambda f: f.texts)])
