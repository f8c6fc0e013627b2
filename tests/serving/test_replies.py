"""What a stream may send before a response has ended."""

import types

import pytest

from rolebreak_jax.detection.requests import Options
from rolebreak_jax.detection.results import Detection, ScoredSpan
from rolebreak_jax.serving.replies import Reply, settled_text


@pytest.mark.parametrize(
    ("text", "stops", "settled"),
    [
        ("A dog", [], "A dog"),
        ("A caf\ufffd", [], "A caf"),
        ("A dog and", [" and a"], "A dog"),
        ("A dog and", ["and b", "cat"], "A dog"),
        ("A dog ant", ["and"], "A dog ant"),
        ("A caf\ufffd", ["café"], "A"),
        ("A dog.\n#", ["###"], "A dog."),
    ],
)
def test_half_a_character_or_half_a_stop_text_is_held_back(text, stops, settled):
    assert settled_text(text, stops) == settled


def test_a_span_that_later_words_turn_into_reasoning_is_withdrawn():
    text = "A dog. <answer>A cat.</answer>"
    dog, cat = (
        ScoredSpan(
            start=at,
            end=at + 3,
            text=text[at : at + 3],
            probability=0.1,
            raw_probability=0.1,
            flagged=False,
        )
        for at in (2, 17)
    )
    verdict = Detection(
        prompt="",
        text=text,
        unit="mention",
        threshold=0.5,
        calibrated=False,
        spans=[cat],
        trace=None,
    )
    blank = types.SimpleNamespace
    generation = blank(ids=[], family=blank(stop_text=""), turn=blank(prompt=blank(ids=[])))
    job = blank(done=False, text="A dog.", live_spans=[dog], live_trace=None, generation=generation)
    job.request = blank(options=Options(), live=True, conversation=blank(images=[None]))
    reply = Reply(0, streams=True, marked=False, alternatives=None, explains=False)
    assert [span["text"] for span in reply.piece(job).delta["spans"]] == ["dog"]

    job.done, job.result, job.detect = True, lambda: verdict, lambda: iter(())
    list(reply.steps(job))
    last = reply.piece(job).delta
    assert (last["content"], last["withdrawn"]) == (" <answer>A cat.</answer>", [0])
    assert [(span["index"], span["text"]) for span in last["spans"]] == [(1, "cat")]
