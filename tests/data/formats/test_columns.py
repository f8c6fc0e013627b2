"""Rows whose usual names would mislead are read rightly, or refused with the remedy."""

import json

import pytest

from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.inputs import Inputs
from rolebreak_jax.errors import RoleBreakError

QUESTION = "Is there a dog?"


def file_of(folder, row):
    (folder / "rows.jsonl").write_text(json.dumps({"image": "a.png"} | row))
    return str(folder / "rows.jsonl")


@pytest.mark.parametrize(
    ("row", "remedy"),
    [
        ({"question": QUESTION, "answer": "yes", "label": 1}, "response=answer"),
        ({"question": QUESTION, "answer": "yes", "target": "dog"}, "response=answer"),
        ({"question": QUESTION, "label": "yes", "caption": "A dog on a bed."}, "response=caption"),
        ({"instruction": "Be brief.", "input": QUESTION, "output": "Yes"}, "prompt=input"),
        ({"user_prompt": "Briefly describe it.", "response": "A dog."}, "prompt=user_prompt"),
    ],
)
def test_a_doubtful_column_is_asked_about(tmp_path, row, remedy):
    with pytest.raises(RoleBreakError, match=f"--columns={remedy}"):
        Inputs(file_of(tmp_path, row), prompt="Describe.")
    assert len(Inputs(file_of(tmp_path, row), prompt="Describe.", columns=[remedy])) == 1


@pytest.mark.parametrize("mark", [{"thought": True}, {"type": "reasoning"}])
def test_a_part_marked_as_reasoning_is_not_the_response(tmp_path, mark):
    reply = {"role": "model", "parts": [{"text": "A cat?"} | mark, {"text": "A dog."}]}
    row = {"contents": [{"role": "user", "parts": [{"text": "Describe."}]}, reply]}
    assert [r.response for r in Inputs(file_of(tmp_path, row), prompt="")] == ["A dog."]


def test_one_label_does_not_serve_several_questions(tmp_path):
    turns = [{"role": "user", "content": QUESTION}, {"role": "assistant", "content": "Yes"}]
    with pytest.raises(RoleBreakError, match="several questions, but one label"):
        load_benchmark("custom", [file_of(tmp_path, {"messages": turns * 2, "label": "no"})])


@pytest.mark.parametrize("own", ["", " Please answer yes or no."])
def test_a_benchmark_records_that_its_questions_have_their_own_instruction(tmp_path, own):
    path = file_of(tmp_path, {"question": QUESTION + own, "label": "no"})
    benchmark = load_benchmark("custom", [path], answer_instruction="")
    assert benchmark.examples[0].prompt == QUESTION + own
    assert benchmark.settings.get("own_instructions", False) == bool(own)
