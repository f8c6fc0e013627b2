"""`--layers=N`, from the model to the store, the probe and `detect`."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.evaluate import evaluate
from rolebreak_jax.experiments.train import train
from rolebreak_jax.models.model import Model
from tests.extraction.samples import extract
from tests.models.checkpoints import picture

TURN = picture(0), "Is there a dog in the image?", "Yes, there is."


# Qwen3-VL adds image features after its first two layers. Every third layer of Qwen3.5 attends.
@pytest.mark.parametrize(
    ("family", "layers", "run", "attending"),
    [("llava", 2, 2, 2), ("qwen3_vl", 2, 2, 2), ("qwen3_5", 4, 3, 1)],
)
def test_the_first_layers_give_the_whole_models_allocations(
    checkpoint, model, family, layers, run, attending
):
    whole, front = model(family), rb.load_model(checkpoint(family), layers=layers)
    expected, found = rb.trace(whole, *TURN), rb.trace(front, *TURN)
    np.testing.assert_allclose(found.allocations, expected.allocations[:, :attending], atol=1e-5)
    assert np.isnan([found.logprobs, found.entropies]).all()
    cut = {"layers": attending, "first_layers": run, "all_layers": whole.identity["layers"]}
    assert front.identity == whole.identity | cut

    def size(module):
        return sum(leaf.size for leaf in jax.tree.leaves(module))

    decoder, depth = front.network.decoder, whole.family.decoder_config.depth
    blocks = size(whole.network.decoder.layers) * run // depth
    assert size(decoder) == blocks + size(decoder.embed_tokens)
    with pytest.raises(RoleBreakError, match="cannot write one"):
        rb.generate(front, *TURN[:2])


@pytest.mark.parametrize("layers", [-1, 0, 2, 7])
def test_layers_that_the_model_lacks_or_that_do_not_attend_are_refused(checkpoint, layers):
    with pytest.raises(RoleBreakError, match=f"from 3 to 6 for this model, not {layers}"):
        Model(checkpoint("qwen3_5"), "float32", {}, layers=layers)


def test_all_the_layers_are_the_whole_model(checkpoint, model):
    assert Model(checkpoint("llava"), "float32", {}, layers=3).identity == model("llava").identity


def extract_front(scenes, benchmark, workdir, **settings):
    files = {"annotations": tuple(scenes.files.annotations[benchmark])}
    files |= {"images": scenes.files.images, "model": scenes.folder, "workdir": workdir}
    extract(benchmark=benchmark, max_new_tokens=80, **files, **{"layers": 2} | settings)
    return workdir


@pytest.fixture(scope="module")
def answers(scenes, tmp_path_factory):
    """The demo model's first 2 layers of 5 on questions. The sample was grown once."""
    workdir = extract_front(scenes, "pope", tmp_path_factory.mktemp("front"), limit=16)
    return extract_front(scenes, "pope", workdir)


def test_a_store_of_forced_answers_has_the_first_layers_and_no_output(scenes, answers):
    whole, front = rb.load_features(scenes.root / "pope"), rb.load_features(answers)
    assert front.ids.tolist() == whole.ids.tolist()
    np.testing.assert_allclose(front.allocations, whole.allocations[:, :2], atol=2e-5)
    assert np.isnan(front.span_logprobs).all()
    assert "hidden" not in front.manifest.channels
    assert front.manifest.format_version == 3  # Earlier releases refuse all but 1 and 2.
    with pytest.raises(RoleBreakError, match="first_layers: 2, not 3"):
        extract_front(scenes, "pope", answers, layers=3)


def test_what_needs_the_later_layers_says_that_it_is_unavailable(answers):
    needy = ["role_break_plus", "avg_prob", "avg_ent", "predictive_entropy", "meta_token"]
    results = evaluate(answers, methods=["role_break", "svar", "rep_probing", *needy], seeds=[42])
    assert list(results["methods"]) == ["role_break"]
    assert "flipping" not in results
    assert "own_answers" not in results["methods"]["role_break"]
    for name in (*needy, "rep_probing", "own_answers", "flipping"):
        assert "Only the first 2 layers were run" in results["skipped"][name]
    assert "up to attention layer 3" in results["skipped"]["svar"]
    assert "first 2 layers" in results["title"]
    with pytest.raises(RoleBreakError, match="--plus reads the model's output"):
        train(answers, plus=True)
    probe = train(answers)
    assert probe.calibration is None
    assert "own_answers_auroc" not in probe.info.metrics
    assert "not calibrated" in probe.info.training["notes"][0]


def test_detect_follows_the_probe(scenes, answers, command, monkeypatch):
    probe, image = train(answers), min(Path(scenes.files.images).iterdir())
    question = "Is there a dog in the image?"
    expected = rb.detect(scenes.model, probe, image, question)
    assert expected.trace.allocations.shape[1] == 5

    opened, open_model = [], Model.__init__
    monkeypatch.setattr(
        Model, "__init__", lambda self, *a, **k: opened.append(self) or open_model(self, *a, **k)
    )
    flags = f"--model={scenes.folder}", f"--probe={answers}/probe", f"--image={image}", "--json"
    for response, depth in (([], 5), ([f"--response={expected.text}"], 2)):
        status, out, errors = command("detect", *flags, f"--prompt={question}", *response)
        assert status == 0, errors
        (span,) = json.loads(out)["spans"]
        assert span["probability"] == pytest.approx(expected.spans[0].probability, rel=1e-2)
        assert opened[-1].family.decoder_config.depth == depth

    with pytest.raises(RoleBreakError, match="reads 5 layers"):
        rb.detect(opened[-1], rb.load_probe(scenes.root / "pope/probe"), image, question, "Yes")
    plus = dataclasses.replace(probe, plus=object())
    with pytest.raises(RoleBreakError, match="plus probe reads the output layer"):
        rb.detect(opened[-1], plus, image, question, "Yes")


def test_captions_are_the_whole_models_with_the_first_layers_allocations(scenes, tmp_path):
    front = rb.load_features(extract_front(scenes, "coco", tmp_path, limit=4))
    whole = rb.load_features(scenes.root / "coco")
    rows = [whole.ids.tolist().index(name) for name in front.ids]
    assert len(rows) > 4
    np.testing.assert_allclose(front.allocations, whole.allocations[rows, :2], atol=2e-5)
    np.testing.assert_allclose(front.logprobs, whole.logprobs[rows], atol=2e-4)
    assert front.manifest.has_logprobs
