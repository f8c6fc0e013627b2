"""Verdicts in a conversation: the user's words reach the model, and no calibration is claimed."""

import pytest

import rolebreak_jax as rb
from tests.data.samples import write
from tests.models.test_conversations import two_turns


def asking(image, text):
    return [
        {
            "role": "user",
            "content": [{"type": "image", "image": image}, {"type": "text", "text": text}],
        }
    ]


def test_only_a_prompt_like_the_probes_is_calibrated(scenes, case_images):
    image, model = case_images / "a.png", scenes.model
    captions, answers = (rb.load_probe(scenes.root / name / "probe") for name in ("coco", "pope"))
    usual = rb.detect(model, captions, image, response="I see a dog.")
    assert (
        rb.detect(model, captions, messages=asking(image, usual.prompt), response="I see a dog.")
        == usual
    )
    assert usual.calibrated
    later = rb.detect(model, captions, messages=two_turns(image, image), response="I see a dog.")
    assert (later.calibrated, later.spans[0].calibrated) == (False, False)
    assert later.notice.startswith("Not calibrated, because the probe learnt from single questions")

    bare = rb.detect(model, answers, messages=asking(image, "is there a **dog**?"), response="Yes")
    assert (bare.prompt, bare.calibrated) == ("is there a **dog**?", False)
    with pytest.raises(rb.RoleBreakError, match="not both"):
        rb.detect(model, captions, image, messages=asking(image, "Hi."))


def test_history_gives_a_row_the_scores_of_its_whole_conversation(
    scenes, case_images, detect_case, tmp_path
):
    reply = {"role": "assistant", "content": "I see a dog."}
    marked = [
        "Be brief.",
        "<image>\nIs there a dog?",
        "No, a bus.",
        "And here:<image>Describe.",
        reply["content"],
    ]
    roles = "system", "human", "gpt", "human", "gpt"
    turns = [{"from": role, "value": text} for role, text in zip(roles, marked, strict=True)]
    path = write(tmp_path / "rows.jsonl", [{"images": ["a.png", "b.png"], "conversations": turns}])
    status, (_, line), errors = detect_case(path, "coco", "--history")
    assert status == 0, errors
    probe, messages = (
        rb.load_probe(scenes.root / "coco/probe"),
        two_turns(case_images / "a.png", case_images / "b.png"),
    )
    expected = rb.detect(scenes.model, probe, messages=messages, response=reply["content"])
    assert line["spans"][0]["probability"] == pytest.approx(expected.spans[0].probability, rel=1e-3)
    assert (line["image"], line["calibrated"], "without those before" in errors) == (
        "b.png",
        False,
        False,
    )

    *earlier, last = two_turns("a.png", "b.png")
    last["content"] = [last["content"][1], last["content"][2]]
    path = write(tmp_path / "rows.jsonl", [{"messages": [*earlier, last, reply]}])
    kept, dropped = (detect_case(path, "coco", *flags)[1][1] for flags in (["--history"], []))
    assert (kept["calibrated"], dropped["calibrated"]) == (False, True)
    assert kept["spans"][0]["probability"] != dropped["spans"][0]["probability"]
