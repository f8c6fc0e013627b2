"""Calibrated detection, guided decoding and the transformers example, from one workdir."""

import json
import runpy
import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax import demo
from rolebreak_jax.demo.datasets import write_datasets
from rolebreak_jax.experiments.caption_trial import caption_scores, paired_change, tally
from rolebreak_jax.experiments.intervention import choose, shares_of
from rolebreak_jax.experiments.splits import held_out_images
from rolebreak_jax.experiments.train import divide, scored_rows, train
from tests.experiments.synthetic import make_store
from tests.extraction.samples import ROOT, extract

MODEL, PROMPT = Path(demo.__file__).parent / "model", "Describe this image."


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    workdir = tmp_path_factory.mktemp("coco")
    files = write_datasets(workdir / "data", questions=1, captions=160)
    inputs = {"annotations": tuple(files.annotations["coco"]), "images": files.images}
    extract(
        **inputs, benchmark="coco", model=MODEL, workdir=workdir, max_new_tokens=48, batch_size=8
    )
    features = rb.load_features(workdir)
    return types.SimpleNamespace(
        workdir=workdir,
        images=files.images,
        features=features,
        probe=train(workdir),
        model=rb.load_model(MODEL),
        image=f"{files.images}/{features.image_ids[0]}",
        rows=features.image_ids == features.image_ids[0],
    )


def test_detect_is_calibrated_unless_asked_and_writes_a_page(run, command, tmp_path):
    flags = f"--model={MODEL}", f"--probe={run.workdir}/probe", f"--image={run.image}", "--json"
    usual, raw, sentences = (
        json.loads(command("detect", *flags, "--max_new_tokens=48", flag)[1])
        for flag in (f"--html={tmp_path}/page.html", "--raw", "--unit=sentence")
    )
    shares = run.features.allocations[run.rows]
    for result, calibrated, threshold in ((usual, True, run.probe.threshold), (raw, False, 0.5)):
        assert (result["calibrated"], result["threshold"]) == (calibrated, threshold)
        for key, wanted in (("probability", calibrated), ("raw_probability", False)):
            expected = rb.predict(run.probe, shares, calibrated=wanted)
            np.testing.assert_allclose([span[key] for span in result["spans"]], expected, atol=1e-3)
        assert all(s["flagged"] == (s["probability"] > threshold) for s in result["spans"])
    assert not sentences["calibrated"]
    assert (tmp_path / "page.html").read_text().count('role="button"') == len(shares)


def test_a_plus_probe_reads_live_what_the_store_holds(run, tmp_path):
    shutil.copytree(run.workdir / "features", tmp_path / "features")
    probe = train(tmp_path, plus=True)
    spans = rb.detect(run.model, probe, run.image, PROMPT, max_new_tokens=48).spans
    raw = np.array([span.raw_probability for span in spans])
    expected = scored_rows(probe, run.features).logits[run.rows]
    np.testing.assert_allclose(np.log(raw / (1 - raw)), expected, atol=2e-3)


def test_the_transformers_example_agrees_with_detect(run, monkeypatch, capsys):
    pytest.importorskip("torch")
    monkeypatch.setattr(sys, "argv", ["example", str(MODEL), f"{run.workdir}/probe", run.image])
    runpy.run_path(f"{ROOT}/examples/with_transformers.py", run_name="__main__")
    theirs = json.loads(capsys.readouterr().out)
    ours = rb.detect(run.model, run.probe, run.image, PROMPT, max_new_tokens=48)
    assert theirs["text"] == ours.text
    assert ours.spans
    for their, our in zip(theirs["spans"], ours.spans, strict=True):
        assert (their["text"], their["flagged"]) == (our.text, our.flagged)
        assert their["probability"] == pytest.approx(our.probability, rel=0.01)


@pytest.mark.parametrize("plausibility", [0, 0.3])
def test_guide_reports_the_captions_that_it_wrote(run, command, plausibility):
    flags = f"--model={MODEL}", f"--workdir={run.workdir}", f"--images={run.images}"
    flags += (f"--plausibility={plausibility}",)
    status, out, errors = command("guide", *flags, "--false_alarm_rates=0.2", "--batch_size=8")
    assert status == 0, errors
    assert "logprob 20%" in out
    assert (run.workdir / "guided.png").exists()
    results, f = json.loads((run.workdir / "guided.json").read_text()), run.features
    stored, greedy = {r.image_id: r for r in f.responses.values()}, results["greedy"]["captions"]
    assert greedy == {name: stored[name].text for name in held_out_images(f)}

    parts, faithful = divide(f, 42), f.labels == 0
    signals = {
        "probe": run.probe.calibration.probability(scored_rows(run.probe, f).logits),
        "logprob": 1 - np.exp(f.span_logprobs.astype(float)),
    }
    for signal, scores in signals.items():
        (point,), known = results["rollback"][signal], scores[parts.calibration & faithful]
        assert np.sum(known > point["threshold"] + 1e-12) == (len(known) + 1) // 5 - 1
        flagged = parts.test & (scores > point["threshold"])
        assert point["measured_false_alarm_rate"] == flagged[parts.test & faithful].mean()
        plausible = np.exp(np.diff(f.first_top_logprobs)[:, 0]) >= plausibility
        assert point["captions"].keys() == set(f.image_ids[flagged & plausible]) != set()
        kept = f.labels[parts.test & ~flagged]
        assert point["struck_out"]["chair_i"] == pytest.approx(kept.mean())
        assert all(text != greedy[name] for name, text in point["captions"].items())
        right = [
            mention.category in stored[name].objects
            for name, text in (greedy | point["captions"]).items()
            for mention in rb.find_mentions(text)
        ]
        assert point["chair_i"] == pytest.approx(1 - np.mean(right))
        assert point["change"]["chair_i"] == pytest.approx(
            point["chair_i"] - f.labels[parts.test].mean()
        )


def test_a_flagged_mention_stands_unless_its_runner_up_is_plausible(run):
    inputs, options = (
        (run.model, run.probe, run.image, PROMPT),
        {"max_new_tokens": 48, "threshold": 0},
    )
    closest = np.exp(np.diff(run.features.first_top_logprobs[run.rows])).max()
    greedy, strict, lenient = (
        rb.detect(*inputs, **options, retries=retries, plausibility=min(factor * closest, 1)).text
        for retries, factor in ((0, 0), (4, 1.01), (4, 0.99))
    )
    assert greedy == strict != lenient


def test_guide_refuses_what_it_cannot_measure(run, command, tmp_path):
    make_store(tmp_path / "pope")
    shutil.copytree(run.workdir / "probe", make_store(tmp_path / "other", unit="mention") / "probe")
    flags = f"--model={MODEL}", f"--workdir={run.workdir}", f"--images={run.images}"
    for flag, message in {
        f"--workdir={tmp_path}/pope": "--benchmark=coco",
        f"--workdir={tmp_path}/other": "may have seen the test images",
        f"--images={tmp_path}": "is missing",
        "--images=": "Give --images",
        "--false_alarm_rates=5%": "takes fractions",
        "--false_alarm_rates=5": "between 0 and 1",
        "--plausibility=2": "ratio from 0 to 1",
        "--retries=0": "at least one retry",
    }.items():
        status, _, errors = command("guide", *flags, flag)
        assert (status, message in errors) == (1, True), errors


def test_caption_scores_worked_out():
    first = tally("a dog, a cat, a cat", ["dog", "cat", "cat"], ["dog", "bus"])
    tallies = np.stack([first, tally("nothing here", [], ["car"])] * 200)
    scores = caption_scores(tallies)
    figures = [scores[key] for key in ("chair_s", "chair_i", "chair_once", "recall", "words")]
    assert figures == pytest.approx([1 / 2, 2 / 3, 1 / 2, 1 / 3, 4])
    assert scores["intervals"]["chair_s"] == pytest.approx([0.451, 0.549], abs=0.01)
    # Whole captions are drawn, and each that names anything has the same share wrong.
    assert scores["intervals"]["chair_i"] == pytest.approx([2 / 3, 2 / 3])
    assert paired_change(tallies, tallies)["change_intervals"]["chair_s"] == [0, 0]
    assert caption_scores(tallies[1:2])["chair_i"] is None


def test_intervene_reports_the_captions_that_it_wrote(run, command, monkeypatch):
    flags = f"--model={MODEL}", f"--workdir={run.workdir}", f"--images={run.images}"
    flags += "--head_fractions=0.25", "--strengths=1", "--draws=1", "--batch_size=8"
    status, out, errors = command("intervene", *flags, "--tuning_images=8", "--test_images=16")
    assert status == 0, errors
    assert "top - random" in out
    results = json.loads((run.workdir / "intervention.json").read_text())
    names, stored = results["images"], {r.image_id: r for r in run.features.responses.values()}
    assert set(names["test"]) <= set(held_out_images(run.features)) - set(names["tuning"])
    captions, test = results["captions"]["test"], results["test"]
    assert captions["greedy"] == [stored[name].text for name in names["test"]]

    norms = np.sqrt((np.asarray(run.probe.weights) ** 2).sum(-1))
    assert len(test["heads"]) == norms.size // 4
    assert min(norms[layer, head] for layer, head in test["heads"]) >= np.quantile(norms, 0.75)
    pushed = captions[f"top, {norms.size // 4} at 1.0"]
    assert pushed != captions["greedy"]
    right = [
        mention.category in stored[name].objects
        for name, text in zip(names["test"], pushed, strict=True)
        for mention in rb.find_mentions(text)
    ]
    assert test["pushes"]["top"]["chair_i"] == pytest.approx(1 - np.mean(right))
    assert "at most 1" in command("intervene", *flags, "--strengths=2")[2]
    monkeypatch.setattr("rolebreak_jax.models.prompts.PromptFormat.digest", lambda _: "other")
    assert "other token ids" in command("intervene", *flags)[2]


def test_a_push_is_not_chosen_for_making_captions_repeat_themselves():
    def point(heads, mentioned, change):
        scores = caption_scores(tally("", mentioned, ["dog", "bus"])[None])
        return scores | {"heads": heads, "strength": 1, "change": {"recall": change}}

    repeating = point(1, ["dog"] * 9 + ["cat"], 0)
    better, silent = point(2, ["dog", "bus", "cat"], 0), point(3, ["dog"], -0.5)
    assert repeating["chair_i"] < better["chair_i"]
    assert choose([repeating, better, silent])["heads"] == 2


def test_the_roles_shares_invert_the_balances():
    shares = np.random.default_rng(0).dirichlet(np.ones(4), 5)
    np.testing.assert_allclose(shares_of(np.asarray(rb.ilr(shares, 0))), shares, atol=1e-5)
