"""Open questions and pairs of captions, as files and through a store."""

import json
from pathlib import Path

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.data.benchmarks import load
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.experiments.train import train
from rolebreak_jax.text.agreement import agrees
from rolebreak_jax.units import SENTENCE, WORD
from tests.data.samples import write
from tests.extraction.samples import extract

TEN = ["red"] * 6 + ["dark pink"] * 3 + ["maroon"]


@pytest.mark.parametrize(
    ("answer", "people", "verdict"),
    [
        ("Red", TEN, True),
        ("A dark pink", TEN, True),
        ("Maroon", TEN, None),
        ("Bright red", TEN, None),
        ("Blue", TEN, False),
        ("2", ["Two."], True),
        ("None", ["0"], True),
        ("1000", ["1,000"], True),
        ("2.5", ["25"], False),
        ("Dogs", ["A dog."], None),
        ("Buses", ["bus"], None),
        ("Man", ["men"], None),
        ("Skate board", ["skateboard"], None),
        ("Trash can", ["trash can"], True),
        ("The color of the bus in the image is", TEN, None),
    ],
)
def test_agreement(answer, people, verdict):
    assert agrees(answer, people) is verdict


def test_every_format_of_open_questions_gives_the_same_examples(tmp_path):
    asked = {"image_id": 7, "question": "How many dogs?"}
    yes_no = {"image_id": 7, "question": "Any cat?"}
    files = {
        "questions.json": {
            "task_type": "Open-Ended",
            "questions": [asked | {"question_id": 1}, yes_no | {"question_id": 2}],
        },
        "annotations.json": {
            "annotations": [
                {"image_id": 7, "question_id": id, "answers": [{"answer": text, "answer_id": 1}]}
                for id, text in ((2, "no"), (1, "2"))
            ]
        },
        "genome.json": [
            {"id": 7, "qas": [asked | {"qa_id": 1, "answer": "2"}, yes_no | {"answer": "No."}]}
        ],
        "lists.json": [asked | {"id": 1, "answers": [2.0]}, yes_no | {"answers": ["no"]}],
    }
    for name, content in files.items():
        (tmp_path / name).write_text(json.dumps(content))
    (tmp_path / "t.csv").write_text("id,image,question,answer\n1,7,How many dogs?,2\n2,7,Cat?,no")
    for names in ("annotations.json,questions.json", "genome.json", "lists.json", "t.csv"):
        paths = [tmp_path / name for name in names.split(",")]
        benchmark = load_benchmark("vqa", paths, answer_instruction="Be brief.")
        (e,) = benchmark.examples
        assert (e.id, e.image_id, e.kind, e.answers) == ("1", "7", "count", ("2",))
        assert (e.prompt, sum(benchmark.left_out.values())) == ("How many dogs?\nBe brief.", 1)
    with pytest.raises(rb.RoleBreakError, match="VQA's annotations file"):
        load_benchmark("vqa", [tmp_path / "questions.json"])


def test_a_models_output_is_never_taken_for_the_truth(tmp_path):
    row = {
        "image": "a.jpg",
        "question": "Colour?",
        "answer": "blue",
        "gt_answer": "red",
        "x": "tan",
    }
    row |= {"caption": "A red car.", "negative_caption": "A pink car.", "prediction": "A gray car."}
    files = [write(tmp_path / "rows.json", [row | {"qas": []}])]
    assert load_benchmark("vqa", files).examples[0].answers == ("red",)
    assert load_benchmark("vqa", files, columns=["truth=x"]).examples[0].answers == ("tan",)
    assert load_benchmark("pairs", files).examples[0].response == "A red car."
    named = load_benchmark("pairs", files, columns=["response=prediction"])
    assert named.examples[0].response == "A gray car."


def test_the_claims_that_differ_are_labelled(tmp_path):
    pairs = [
        ("A man eats a hot dog by an open door.", "A man eats a pizza by a closed door."),
        ("A dog on a bench.", "A dog and a cat on a bench."),
        ("A dog on a bench.", "A dog in a bench."),
        ("A dog on a bench.", "Three red buses wait outside."),
    ]
    rows = {
        str(id): {"filename": "a.jpg", "caption": true, "negative_caption": false}
        for id, (true, false) in enumerate(pairs)
    }
    (tmp_path / "replace.json").write_text(json.dumps(rows))
    benchmark = load_benchmark("pairs", [tmp_path / "replace.json"])
    assert {
        e.id: [(e.response[s.start : s.end], s.hallucinated) for s in e.spans]
        for e in benchmark.examples
    } == {
        "0-true": [("hot dog", False), ("open", False)],
        "0-false": [("pizza", True), ("closed", True)],
        "1-false": [("cat", True)],
    }
    assert (benchmark.examples[0].kind, sum(benchmark.left_out.values())) == ("replace", 2)


def test_the_real_files_are_read_whole(shared):
    folder = shared / "data/photos512"
    genome = load_benchmark("vqa", [folder / "visual_genome/question_answers.json"])
    assert len(genome.examples) == 13_413
    assert sum(example.kind == "count" for example in genome.examples) == 1_381
    aokvqa = load_benchmark("vqa", sorted((folder / "aokvqa").iterdir()))
    assert len(aokvqa.examples) + sum(aokvqa.left_out.values()) == 310 + 194
    assert {len(example.answers) for example in aokvqa.examples} == {10}


def scene_names(scenes, count):
    return sorted(path.name for path in Path(scenes.files.images).iterdir())[:count]


def test_a_probe_from_pairs_scores_every_word_as_it_was_stored(scenes, tmp_path, command):
    true, false = "A park with a red kite.", "A park with a purple kite."
    names = scene_names(scenes, 20)
    rows = [{"image": name, "caption": true, "negative_caption": false} for name in names]
    inputs = {"annotations": (write(tmp_path / "p.jsonl", rows),), "images": scenes.files.images}
    extract(benchmark="pairs", **inputs, model=scenes.folder, workdir=tmp_path, limit=19)
    probe, features = train(tmp_path), rb.load_features(tmp_path, labels=inputs["annotations"])
    image = f"{scenes.files.images}/{names[0]}"
    found = rb.detect(scenes.model, probe, image, response=false)
    assert (found.unit, [s.text for s in found.spans]) == ("word", ["park", "purple", "kite"])
    assert (features.texts[:2].tolist(), found.unchecked) == (["red", "purple"], [])
    thoughtful = f"<think>Maybe a cat.</think>{false}<end_of_utterance>"
    assert rb.detect(scenes.model, probe, image, response=thoughtful).unchecked == []
    stored = rb.predict(probe, features.allocations[1])
    np.testing.assert_allclose(found.spans[1].raw_probability, stored, atol=1e-3)

    flags = f"--model={scenes.folder}", f"--probe={scenes.root}/coco/probe", f"--image={image}"
    _, out, _ = command("detect", *flags, f"--response={false}", f"--html={tmp_path}/p.html")
    for shown in (out, (tmp_path / "p.html").read_text()):
        assert "does not check 2 words: park, purple." in shown
    _, out, _ = command("detect", *flags, f"--response={false}", "--json")
    assert json.loads(out)["unchecked"][1] == {"start": 14, "end": 20, "text": "purple"}


def test_the_models_own_answers_are_labelled_and_can_be_labelled_again(scenes, tmp_path):
    names, question = scene_names(scenes, 3), "Describe this image."
    right = [
        rb.generate(scenes.model, f"{scenes.files.images}/{n}", question, 2).text for n in names
    ]

    def questions(answers):
        rows = zip(names, answers, strict=True)
        rows = [{"id": n, "image": n, "question": question, "answer": a} for n, a in rows]
        return (write(tmp_path / "q.jsonl", rows),)

    def labels(**options):
        features = rb.load_features(tmp_path, **options)
        return dict(zip(features.image_ids.tolist(), features.labels.tolist(), strict=True))

    settings = {"benchmark": "vqa", "images": scenes.files.images, "answer_instruction": ""}
    settings |= {"model": scenes.folder, "workdir": tmp_path, "max_new_tokens": 2}
    extract(annotations=questions([right[0], "moon", f"big {right[2]}"]), **settings)
    assert labels() == {names[0]: 0, names[1]: 1}
    corrected, expected = questions(["moon", *right[1:]]), dict(zip(names, (1, 0, 0), strict=True))
    assert labels(labels=corrected) == expected
    shards = {path: path.read_bytes() for path in tmp_path.glob("features/*.parquet")}
    extract(annotations=corrected, **settings)
    assert labels() == expected
    assert {path: path.read_bytes() for path in tmp_path.glob("features/*.parquet")} == shards


def test_labelled_words_make_a_word_probe_unless_the_store_has_sentences(
    scenes, tmp_path, monkeypatch
):
    def labelled(end):
        spans = [{"start": 2, "end": end, "hallucinated": True}]
        row = {"image": scene_names(scenes, 1)[0], "prompt": "Say.", "response": "A red kite."}
        return (write(tmp_path / "r.jsonl", [row | {"spans": spans}]),)

    assert load_benchmark("custom", labelled(11)).unit is SENTENCE
    assert load_benchmark("custom", labelled(10)).unit is WORD
    settings = {"benchmark": "custom", "annotations": labelled(10), "images": scenes.files.images}
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(load, "WORD", SENTENCE)
        extract(**settings, model=scenes.folder, workdir=tmp_path / "old")
    for name, unit in (("old", "span"), ("new", "word")):
        extract(**settings, model=scenes.folder, workdir=tmp_path / name)
        assert rb.load_features(tmp_path / name, labels=labelled(10)).manifest.unit == unit
