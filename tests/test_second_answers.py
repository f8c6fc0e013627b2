"""Word labels from photographs alone, and a probe that learns from several sources."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

import rolebreak_jax as rb
from rolebreak_jax import second_answers
from rolebreak_jax.engine import programs
from rolebreak_jax.engine.asking import chances_of_yes
from rolebreak_jax.experiments.splits import hold_out
from rolebreak_jax.experiments.train import scored_rows, train
from rolebreak_jax.method.claim_kinds import KindFigures, coverage_note
from rolebreak_jax.parallel import Devices
from rolebreak_jax.store.mixing import mixed_with
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.phrases import claim_phrases
from tests.extraction.samples import extract
from tests.models.checkpoints import picture

QUESTIONS = "Is there a dog in the image?", "Is there a kite in the image?"


def test_a_claim_is_asked_about_with_the_words_that_complete_it():
    text = "Seven girls sit behind the sofa, holding a purple umbrella on a pier. There is no dog."
    assert [phrase for _, phrase in claim_phrases(text, Lexicon())] == [
        *("seven girls", "girls", "sit behind", "behind the sofa", "sofa"),
        *("holding a purple umbrella", "purple umbrella", "umbrella", "pier"),
    ]


def test_a_long_or_looping_caption_keeps_its_objects_and_a_sample_of_the_rest():
    caption = ", ".join(f"thing{n}" for n in range(200)) + ", a dog" * 9
    claims = second_answers.claims_to_ask(caption, Lexicon())
    assert len({question for _, question in claims}) == second_answers.MOST_QUESTIONS
    assert sum(claim.category == "dog" for claim, _ in claims) == second_answers.MOST_REPEATS
    places = [claim.start / len(caption) for claim, _ in claims if not claim.category]
    assert min(places) < 0.2 < 0.8 < max(places)


def test_the_chance_of_yes_is_that_of_two_traces_and_no_image_is_encoded_twice(model, monkeypatch):
    llava, pictures, encoded = model("llava"), [picture(n, 70, 64) for n in range(2)], []
    logprobs = [
        [[rb.trace(llava, p, q, a).logprobs.sum() for a in ("Yes", "No")] for q in QUESTIONS]
        for p in pictures
    ]
    run = Devices.run

    def counting(devices, function, network, state, batch, **static):
        if function is programs.encode:
            encoded.append(batch["pixels"].shape[1])
        return run(devices, function, network, state, batch, **static)

    monkeypatch.setattr(Devices, "run", counting)
    images = list(map(llava.family.prepare, pictures))
    chances_of_yes(llava, {images[1]: QUESTIONS})
    chances = chances_of_yes(llava, dict.fromkeys(images, QUESTIONS))
    found = [[chances[image][question] for question in QUESTIONS] for image in images]
    np.testing.assert_allclose(found, expit(-np.diff(logprobs)[..., 0]), atol=1e-4)
    assert encoded == [1, 1]


@pytest.fixture(scope="module")
def unlabelled(scenes, tmp_path_factory):
    """A workdir on the first scenes of the caption workdir. Its judge denies words with an e."""
    root = tmp_path_factory.mktemp("unlabelled")
    (root / "photos").mkdir()
    for name in np.unique(rb.load_features(scenes.root / "coco").image_ids)[:24]:
        shutil.copy(Path(scenes.files.images) / name, root / "photos")
    (root / "photos/notes.txt").write_text("Not a picture.")

    def judge(_, questions):
        def chance(question):
            return 0.01 if "e" in question.split()[-1] else 0.99

        return {image: {q: chance(q) for q in asked} for image, asked in questions.items()}

    inputs = {"benchmark": "unlabelled", "images": str(root / "photos"), "max_new_tokens": 80}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(second_answers, "chances_of_yes", judge)
        extract(**inputs, model=scenes.folder, workdir=root / "run")
    return root, inputs


def test_the_rows_are_the_models_own_words_with_the_judges_labels(scenes, unlabelled):
    root, _ = unlabelled
    features, captions = rb.load_features(root / "run"), rb.load_features(scenes.root / "coco")
    written = {response.image_id: response.text for response in captions.responses.values()}
    assert len(features.responses) == 24
    assert all(r.text == written[r.image_id] for r in features.responses.values())
    objects = features.categories != ""
    assert 0 < objects.sum() < len(features)
    expected = ["e" in text.split()[-1] for text in features.texts[objects]]
    assert features.labels[objects].tolist() == expected
    assert features.manifest.settings["model_labelled"] == "model"


def test_the_labels_can_be_corrected_and_stay_model_labelled(unlabelled, tmp_path):
    root, _ = unlabelled
    first, *rest = map(json.loads, (root / "run/model_labels.jsonl").read_text().splitlines())
    first["spans"][0]["hallucinated"] ^= True
    (tmp_path / "mine.jsonl").write_text("\n".join(map(json.dumps, [first, *rest])))
    before, after = (
        rb.load_features(root / "run", labels=f) for f in (None, tmp_path / "mine.jsonl")
    )
    assert np.flatnonzero(before.labels != after.labels).tolist() == [0]
    assert after.manifest.settings["model_labelled"] == "model"


def test_another_judge_reuses_the_captions_and_a_rerun_asks_nothing(
    scenes, unlabelled, checkpoint, tmp_path, monkeypatch
):
    root, inputs = unlabelled
    shutil.copytree(root / "run", tmp_path / "run")
    monkeypatch.setattr(second_answers._Run, "write_captions", lambda _, parts: parts and 1 / 0)
    settings = inputs | {"model": scenes.folder, "workdir": tmp_path / "run"}
    extract(**settings, judge=str(checkpoint("llava")))
    features = rb.load_features(tmp_path / "run")
    assert features.manifest.settings["model_labelled"] == Path(checkpoint("llava")).name
    monkeypatch.setattr(second_answers, "chances_of_yes", None)
    extract(**settings, judge=str(checkpoint("llava")))
    assert rb.load_features(tmp_path / "run").labels.tolist() == features.labels.tolist()
    with pytest.raises(rb.RoleBreakError, match=r"model\.fingerprint"):
        extract(**settings | {"model": checkpoint("llava")})


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--benchmark=unlabelled",), "needs --images"),
        (("--benchmark=unlabelled", "--images=.", "--annotations=a.json"), "reads only --images"),
        (("--benchmark=unlabelled", "--images=missing"), "folder of photographs"),
    ],
)
def test_bad_flags_name_the_cause(command, tmp_path, flags, message):
    status, _, errors = command("extract", "--model=builtin", f"--workdir={tmp_path}", *flags)
    assert status == 1
    assert message in errors


def test_a_mix_keeps_each_word_once_with_peoples_label(scenes, unlabelled):
    words, mentions = (rb.load_features(p) for p in (unlabelled[0] / "run", scenes.root / "coco"))
    mixed = mixed_with(words, [scenes.root / "coco"])
    others = int((words.categories == "").sum())
    assert len(mixed) == len(mentions) + others
    assert mixed.labels[~mixed.model_labelled].tolist() == mentions.labels.tolist()
    assert mixed.typical.sum() == len(words)
    totals = np.bincount(2 * mixed.model_labelled + mixed.labels, mixed.row_weights())
    np.testing.assert_allclose(totals, len(mixed) * np.array([2, 2, 1, 1]) / 6)
    np.testing.assert_array_equal(mixed.channel("hidden")[others:], mentions.channel("hidden"))
    with pytest.raises(rb.RoleBreakError, match="holds yes/no answers"):
        mixed_with(words, [scenes.root / "pope"])
    with pytest.raises(rb.RoleBreakError, match="makes a probe for words"):
        mixed_with(mentions, [unlabelled[0] / "run"])


def test_a_mixed_probe_says_what_it_was_measured_on(scenes, unlabelled, monkeypatch, command):
    monkeypatch.setattr("rolebreak_jax.experiments.kinds._FEWEST_OF_A_CLASS", 1)
    workdir, others = unlabelled[0] / "run", [scenes.root / "coco"]
    status, out, errors = command("train", f"--workdir={workdir}", f"--mix={others[0]}")
    assert status == 0, errors
    probe, mixed = train(workdir, mix=others), mixed_with(rb.load_features(workdir), others)
    tested = hold_out(mixed.image_ids, 42) & ~mixed.model_labelled
    expected = roc_auc_score(mixed.labels[tested], scored_rows(probe, mixed).logits[tested])
    (objects,) = (kind for kind in probe.info.metrics["kinds"] if kind["claims"] == "objects")
    assert objects["auroc"] == pytest.approx(expected)
    assert f"{expected:.3f}" in out
    assert f"{expected:.3f}" in (workdir / "probe/README.md").read_text()
    photo = next((unlabelled[0] / "photos").glob("*.png"))
    notice = rb.detect(scenes.model, probe, photo, response="A red kite.").notice
    assert "Not measured: colours, counts" in notice
    assert "model-labelled, by model, in part" in notice


def test_planted_errors_never_pass_for_the_models_own():
    def kind(claims, errors, auroc):
        rest = {"benchmark": "", "kind": "", "model_labelled": False, "logprob_auroc": None}
        return KindFigures(claims=claims, errors=errors, auroc=auroc, rows=99, **rest)

    figures = [kind("objects", "own", 0.9), kind("objects", "planted", 0.6)]
    figures += [kind("colours", "own", 0.55), kind("colours", "planted", 0.9)]
    assert coverage_note([*figures, kind("relations", "planted", 0.8)]) == (
        "Measured on the model's own errors: objects. Measured only on planted errors, which are "
        "easier: relations. Near chance: colours. Not measured: counts, attributes, actions, "
        "quoted text."
    )
