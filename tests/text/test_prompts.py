import json

import pytest

from rolebreak_jax.text.prompts import (
    ANSWER_INSTRUCTION,
    is_yes_no_question,
    plain_prompt,
    question_prompt,
)

QUESTION = "Is there a dog in the image?"


@pytest.mark.parametrize(
    "written",
    [
        f"{QUESTION} ",
        f"<image>\n{QUESTION}",
        f"{QUESTION}\r\n<image>",
        f"<|vision_start|><|image_pad|><|vision_end|>{QUESTION}",
        f"<Img><ImageHere></Img> {QUESTION}",
        f"[INST] <image>\n{QUESTION} [/INST]",
        f"A chat with an assistant. USER: <image>\n{QUESTION} ASSISTANT:",
        f"<|im_start|>system\nBe kind.<|im_end|>\n<|im_start|>user\n{QUESTION}<|im_end|>\n"
        "<|im_start|>assistant\n",
        f"Question: {QUESTION} Short answer:",
        f"{QUESTION} Please answer yes or no.",
        f"{QUESTION} Please answer this question with one word.",
        f"{QUESTION} Answer with 'Yes' or 'No' only. Do not explain.",
        f"{QUESTION} (yes/no)",
        f"{QUESTION}\\n{ANSWER_INSTRUCTION}",
        f"{QUESTION} Please answer yes or no.\n{ANSWER_INSTRUCTION}",
        f"Answer yes or no: {QUESTION.lower()}",
        "Is there a dog in the image, yes or no?",
        "is there a dog in the image",
        "Is there a **dog** in  the\u00a0image ?",
        "Is There a Dog in the Image?",
        f"{QUESTION.upper()} Please answer yes or no.",
    ],
)
def test_a_question_has_one_form(written):
    expected = f"{QUESTION}\n{ANSWER_INSTRUCTION}"
    assert question_prompt(written, ANSWER_INSTRUCTION) == expected
    assert question_prompt(expected, ANSWER_INSTRUCTION) == expected


@pytest.mark.parametrize(
    "question",
    [
        "Does the sign say yes or no?",
        "Is the answer yes or no?",
        "Is it open, or not?",
        "Is there only one word on the sign?",
        "Is Dr. Lee in New York?",
        "Is 2*3*4 < 30, as file_name_1 says?",
        "Fill in ____ and ____. Is it a TV?",
        "Look at the user: is she a model?",
        "图中有狗吗\uff1f",
    ],
)
def test_words_that_carry_meaning_stay(question):
    for written in (question, f"{question} {ANSWER_INSTRUCTION}"):
        assert question_prompt(written, "Be brief.") == f"{question}\nBe brief."


def test_without_an_instruction_a_question_keeps_its_own():
    assert question_prompt("<image> Red? Answer yes or no.", "") == "Red? Answer yes or no."
    assert (
        question_prompt("Rot? Sag ja oder nein.", "Sag ja oder nein.") == "Rot?\nSag ja oder nein."
    )
    assert plain_prompt(" <image>\n") == ""


def test_published_questions_are_left_as_they_are(shared):
    pope = (shared / "data/pope").glob("*.json")
    questions = {json.loads(line)["text"] for file in pope for line in file.open()}
    amber = json.loads((shared / "data/amber/query/query_all.json").read_text())
    questions |= {row["query"] for row in amber} - {"Describe this image."}
    assert len(questions) > 1000
    for question in questions:
        assert question_prompt(question, ANSWER_INSTRUCTION) == f"{question}\n{ANSWER_INSTRUCTION}"
        assert is_yes_no_question(question), question


@pytest.mark.parametrize(
    ("prompt", "expected"),
    [
        (QUESTION, True),
        ("<image>\nare there any cats or dogs", True),
        ("Can you see a bus?", True),
        ("Can you tell me whether it rains?", True),
        ("Look closely. In this photo, does the man wear a tie?", True),
        ("A dog is there. Answer yes or no.", True),
        ("Describe this image.", False),
        ("Can you describe this image?", False),
        ("Do you know what this is?", False),
        ("Is the car red or blue?", False),
        ("Is there a dog? Describe it.", False),
        ("Describe it. Do not guess.", False),
        (f"What colour is the car?\n{ANSWER_INSTRUCTION}", False),
        ("", False),
    ],
)
def test_yes_no_questions_are_told_from_other_prompts(prompt, expected):
    assert is_yes_no_question(prompt) == expected
