"""`rolebreak adapt` moves a probe to a fine-tune, or to another setting of its model."""

import dataclasses
import html
import json
import re
import shutil

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file
from scipy.stats import pearsonr

import rolebreak_jax as rb
from rolebreak_jax.experiments.adapt import adapt, role_agreement
from rolebreak_jax.experiments.train import scored_rows, train
from rolebreak_jax.method.role import Role

SYSTEM, CAPTION = "You describe drawn scenes.", "There is a dog and a kite."


@pytest.fixture(scope="module")
def fine_tune(scenes, tmp_path_factory):
    """The demo's model with every weight changed a little."""
    folder = shutil.copytree(scenes.folder, tmp_path_factory.mktemp("tuned") / "tuned")
    (file,), rng = folder.glob("*.safetensors"), np.random.default_rng(0)
    noisy = {
        k: v * rng.normal(1, 0.02, v.shape).astype(v.dtype) for k, v in load_file(file).items()
    }
    save_file(noisy, file)
    return folder


@pytest.fixture
def run(command, scenes, tmp_path):
    def adapted(*flags, probe="coco"):
        source = f"--probe={scenes.root / probe / 'probe'}"
        return command("adapt", source, f"--workdir={tmp_path}", *flags)

    return adapted


def detect(command, scenes, *flags):
    image = f"--image={scenes.files.images}/scene_{1:012d}.png"
    return command("detect", image, f"--response={CAPTION}", *flags)


def test_a_fine_tune_gets_its_own_role_and_threshold(run, command, scenes, fine_tune, tmp_path):
    model, source = f"--model={fine_tune}", rb.load_probe(scenes.root / "coco/probe")
    status, _, errors = detect(command, scenes, model, f"--probe={scenes.root}/coco/probe")
    assert status == 1 and "rolebreak adapt" in errors

    photographs = f"--images={scenes.files.images}", "--limit=48", "--max_new_tokens=60"
    status, said, errors = run(model, *photographs, "--false_alarm_rate=0.1")
    assert status == 0, errors
    assert "adapted from coco/probe" in said and "the threshold is rough" in said
    probe, rows = rb.load_probe(tmp_path / "probe"), rb.load_features(tmp_path)
    shares = rows.allocations[(rows.categories != "") & (rows.labels == 0)]
    np.testing.assert_allclose(probe.role.mean, np.mean(rb.ilr(shares), 0), atol=1e-4)
    assert np.abs(probe.role.mean - source.role.mean).max() > 0.01
    # Every logit moves by the same amount, so the ranking stays.
    before = float(source.calibration.slope) * scored_rows(source, rows).logits
    assert np.ptp(scored_rows(probe, rows).logits - before) < 1e-3
    above = rb.explain(probe, shares).logit > probe.calibration.cut - 1e-5
    assert above.sum() == int(0.1 * (len(shares) + 1))

    (move,) = probe.info.training["adaptations"]
    assert (move["model"], move["prompt"]) == (source.info.model, source.info.prompt)
    assert (move["rows"], move["judge"]) == (len(shares), "tuned")
    assert probe.info.metrics["auroc"] is None and probe.info.unit == "mention"
    card = (tmp_path / "probe/README.md").read_text()
    assert source.info.model["fingerprint"] in card and "AUROC" not in card
    assert str(scenes.root) not in card

    moved = f"--probe={tmp_path}/probe"
    found = json.loads(detect(command, scenes, model, moved, "--json")[1])
    assert [span["text"] for span in found["spans"]] == ["dog", "kite"]
    assert not found["calibrated"] and not any(span["calibrated"] for span in found["spans"])
    assert "model-labelled words" in detect(command, scenes, model, moved)[1]
    assert detect(command, scenes, f"--model={scenes.folder}", moved)[0] == 1

    assert command("review", f"--workdir={tmp_path}", photographs[0])[0] == 0
    data = re.search(r'id="data">(.*?)</script>', (tmp_path / "review.html").read_text())[1]
    shown = [word for card in json.loads(data)["cards"] for word in card["words"]]
    assert {(word[2] is not None, bool(word[-1])) for word in shown} == {(True,) * 2, (False,) * 2}
    labels = f"--labels={shutil.copy(tmp_path / 'model_labels.jsonl', tmp_path / 'copy.jsonl')}"
    assert run(model, *photographs, "--false_alarm_rate=0.1", labels)[0] == 0
    assert rb.load_probe(tmp_path / "probe").threshold == probe.threshold

    # The same rows from heads in another order stand for an unrelated model.
    other = dataclasses.replace(rows, allocations=np.roll(rows.allocations, 1, 2))
    with pytest.raises(rb.RoleBreakError, match="do not play the roles"):
        adapt(source, "source", other, 0.1)
    with pytest.raises(rb.RoleBreakError, match="takes 10000 faithful words"):
        adapt(source, "source", rows, 1e-4)

    plus = rb.fit_probe(rows.allocations, rows.labels, statistics=np.ones((len(rows), 3)))
    words = dataclasses.replace(plus, info=dataclasses.replace(source.info, unit="word"))
    words, faithful = adapt(words, "words", rows, 0.05), rows.labels == 0
    assert words.info.training["adaptations"][0]["rows"] == faithful.sum()
    expected = [each[faithful].mean() for each in (rows.logprobs, rows.entropies, rows.positions)]
    np.testing.assert_allclose(words.plus.role.mean, expected, rtol=1e-4)

    assert "adaptations" not in train(tmp_path).info.training


@pytest.mark.parametrize("benchmark", ["coco", "pope"])
def test_a_probe_moved_unchanged_scores_as_before_and_says_so(
    run, command, scenes, tmp_path, benchmark
):
    model = f"--model={scenes.folder}"
    assert run(model, f"--system_prompt={SYSTEM}", "--unchanged", probe=benchmark)[0] == 0
    source, probe = (rb.load_probe(root / "probe") for root in (scenes.root / benchmark, tmp_path))
    shares = rb.load_features(scenes.root / benchmark).allocations
    expected = rb.predict(source, shares, calibrated=True)
    np.testing.assert_allclose(rb.predict(probe, shares), expected, atol=1e-5)
    assert probe.threshold == pytest.approx(source.threshold, abs=1e-5)
    assert not probe.calibration.rescales
    assert probe.info.prompt["options"]["system_prompt"] == SYSTEM
    status, said, _ = detect(command, scenes, model, f"--probe={tmp_path}/probe")
    assert status == 0 and "moved unchanged" in said and "Calibrated" not in said

    other = {"coco": "pope", "pope": "coco"}[benchmark]
    assert "would replace another" in run(model, "--unchanged", probe=other)[2]
    scene = {"image": f"{scenes.files.images}/scene_{1:012d}.png", "response": CAPTION}
    (rows := tmp_path / "rows.jsonl").write_text(json.dumps(scene))
    batch = f"--probe={tmp_path}/probe", f"--input={rows}", f"--html={tmp_path}/page.html"
    assert "moved unchanged" in command("detect", model, *batch)[2]
    page = html.unescape((tmp_path / "page.html").read_text())
    assert "moved unchanged" in page and f"--system_prompt='{SYSTEM}'" in page

    flags = f"--probe={tmp_path}/probe", f"--workdir={tmp_path}/again", "--unchanged"
    assert command("adapt", model, *flags)[0] == 0
    again = rb.load_probe(tmp_path / "again/probe").info
    assert again.prompt == probe.info.prompt
    moves = again.training["adaptations"]
    assert [move["prompt"] for move in moves] == [source.info.prompt, probe.info.prompt]


def test_what_cannot_be_moved_is_refused_before_any_work(run, scenes, checkpoint, tmp_path):
    model, images = f"--model={scenes.folder}", f"--images={scenes.files.images}"
    for flags, probe, message in (
        ([f"--model={checkpoint('qwen3_vl')}", images], "coco", "the same heads"),
        ([model, images], "pope", "--unchanged moves it"),
        ([model], "coco", "--images"),
        ([images], "coco", "needs --model"),
        ([model, images, "--unchanged"], "coco", "leave out --images"),
        ([model, images, "--false_alarm_rate=5"], "coco", "between 0 and 1"),
        ([model, "--unchanged", f"--workdir={scenes.root}/coco"], "coco", "would replace"),
    ):
        status, _, errors = run(*flags, probe=probe)
        assert status == 1 and message in errors, errors
    assert not list(tmp_path.iterdir())


def test_the_agreement_of_roles_ignores_what_a_layers_heads_share():
    rng = np.random.default_rng(0)
    first, noise, layers = rng.normal(size=(3, 6, 8, 3))
    second = first + noise + 9 * layers[:, :1]
    a, b = (each - each.mean(1, keepdims=True) for each in (first, first + noise))
    expected = np.mean([pearsonr(a[..., k].ravel(), b[..., k].ravel())[0] for k in range(3)])
    assert role_agreement(Role(first, first), Role(second, second)) == pytest.approx(expected)
