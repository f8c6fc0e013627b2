import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rolebreak_jax.data.benchmarks.check import check_benchmark
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.errors import RoleBreakError
from tests.data.mhalo import official_records
from tests.data.samples import write

RESPONSE = " A 🐕 sits.\r\nIt is red. How nice."


def span(text, **fields):
    start = RESPONSE.index(text)
    return {"start": start, "end": start + len(text), "text": text, **fields}


def record(*spans, question="<image>\nDescribe it.", image="a.jpg"):
    return {"question": question, "response": RESPONSE, "image": image, "annotations": list(spans)}


def labelled(example):
    return [(example.response[s.start : s.end], s.hallucinated) for s in example.spans]


def test_labels_and_what_is_left_out(tmp_path):
    rows = [
        record(
            span("It is red. ", label="INACCURATE"),
            span("A 🐕 sits.", label="ACCURATE"),
            span("How nice.", label="ANALYSIS"),
        ),
        record(span("How nice.", label="UNSURE")),
        record(span("sits", label="ACCURATE"), span("nice", label="ANALYSIS"), image="b.jpg"),
    ]
    path = write(tmp_path / "val_raw.json", json.dumps(rows))
    benchmark = load_benchmark("mhaldetect", [path])
    assert [example.id for example in benchmark.examples] == ["1", "3"]
    assert benchmark.examples[0].response == RESPONSE
    assert labelled(benchmark.examples[0]) == [("A 🐕 sits.", False), ("It is red.", True)]
    report = check_benchmark(benchmark)
    assert [report[key] for key in ("spans", "hallucinated", "faithful")] == [3, 1, 2]
    left_out = {"ANALYSIS": 2, "UNSURE": 1, "responses without a span to score": 1}
    assert report["left_out"] == left_out
    assert load_benchmark("mhaldetect", [path], limit=1).left_out == left_out | {"ANALYSIS": 1}


@pytest.mark.parametrize(
    ("question", "prompt"),
    [("<image>\nSay.", "Say."), ("Say.\n<image>", "Say."), ("A.\n<image>B.\n<image>", "A.\nB.")],
)
def test_image_markers_are_removed(tmp_path, question, prompt):
    path = write(tmp_path / "m.json", [record(span("red", label="ACCURATE"), question=question)])
    assert load_benchmark("mhaldetect", [path]).examples[0].prompt == prompt


@pytest.mark.parametrize(
    ("fields", "hallucinated"),
    [
        ({"hallucinated": True}, True),
        ({"hallucinated": "no", "label": "colour"}, False),
        ({"label": "Hallucinated."}, True),
        ({"label": "faithful"}, False),
        ({"label": 1}, True),
        ({"label": 0}, False),
    ],
)
def test_custom_labels(tmp_path, fields, hallucinated):
    row = {"image": "a", "prompt": "Say.", "response": RESPONSE, "spans": [span("red", **fields)]}
    benchmark = load_benchmark("custom", [write(tmp_path / "mine.jsonl", [row])])
    assert (benchmark.unit.stored_name, benchmark.examples[0].prompt) == ("word", "Say.")
    assert labelled(benchmark.examples[0]) == [("red", hallucinated)]


@pytest.mark.parametrize(
    ("spans", "message"),
    [
        ([span("red", label=1) | {"text": "blue"}], "span 1: .*are 'red', but .* is 'blue'"),
        ([{"start": 3, "end": 99, "label": 1}], "3:99 is not a range"),
        ([{"start": -2, "end": 4, "label": 1}], "-2:4 is not a range"),
        ([{"start": 1.5, "end": 4, "label": 1}], "not a whole number"),
        ([span("red", label=True)], "unclear"),
        ([span("red")], "no 'hallucinated' or 'label'"),
        ([span("red", label=1), span("red", label=0)], "span 2: .*both"),
        ([span("red", label="ANALYSIS")], "only: ANALYSIS"),
    ],
)
def test_bad_spans(tmp_path, spans, message):
    with pytest.raises(RoleBreakError, match=rf"mine\.jsonl.*{message}"):
        load_benchmark("custom", [write(tmp_path / "mine.jsonl", [record(*spans)])])


def test_offsets_that_cut_a_word_get_a_warning(tmp_path, caplog):
    path = write(tmp_path / "mine.jsonl", [record({"start": 6, "end": 10, "label": 1})])
    load_benchmark("custom", [path])
    assert "line 1, span 1: 'its.' cuts a word" in caplog.text


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.text(), st.text(), st.booleans()), min_size=1, max_size=5))
def test_spans_keep_their_text(tmp_path_factory, pieces):
    response, spans, expected = "", [], []
    for gap, inner, label in pieces:
        response += gap
        text = f"[{inner}]"
        spans.append({"start": len(response), "end": len(response + text), "hallucinated": label})
        response += text
        expected.append((text, label))
    row = {"image": "a", "prompt": "Say.", "response": response, "spans": spans[::-1]}
    path = write(tmp_path_factory.getbasetemp() / "spans.jsonl", [row])
    assert labelled(load_benchmark("custom", [path]).examples[0]) == expected


def test_the_real_sample(shared, tmp_path):
    rows = official_records(shared)
    benchmark = load_benchmark("mhaldetect", [write(tmp_path / "val_raw.json", json.dumps(rows))])
    report = check_benchmark(benchmark)
    assert (report["rows"], report["images"]) == (363, 292)
    for example, row in zip(benchmark.examples, rows, strict=True):
        assert "<image>" not in example.prompt
        expected = [(s["text"], s["label"] == "INACCURATE") for s in row["annotations"]]
        assert labelled(example) == expected
