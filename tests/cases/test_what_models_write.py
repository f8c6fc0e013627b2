"""Run-on turns, coordinates, boxed answers, other senses of a word, and loops."""

import json
import shutil

import pytest

import rolebreak_jax as rb
from rolebreak_jax.text.edited_text import EditedText
from rolebreak_jax.text.markup import without_boxes
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.responses import without_echo
from rolebreak_jax.units import MENTION, WORD
from tests.cases.test_meaning import places, same_scores, words

PROMPT = "Describe this image."


@pytest.fixture
def lines_of(detect_case, case_images):
    for name in ("cat.jpg", "coffee.jpg"):
        shutil.copy(case_images / "a.png", case_images / name)

    def run(name, probe="coco", *flags):
        status, lines, errors = detect_case(name, probe, *flags)
        assert status == 0, errors
        return {line["id"]: line for line in lines}

    return run


def test_turns_after_the_end_token_are_not_scored(lines_of, scenes, case_images):
    lines = lines_of("50-smolvlm-decoded.jsonl")
    assert places(lines["run_on"]) == [(2, 5), (21, 27)]
    assert same_scores(*lines.values())
    assert [word["text"] for word in lines["run_on"]["unchecked"]] == ["lies", "next"]

    family, probe = scenes.model.family, rb.load_probe(scenes.root / "coco/probe")
    ids = [family.tokenizer.encode(text)[0] for text in ("I see a cat.", " And a dog.")]
    ran_on = [*ids[0], min(family.stop_ids), *ids[1]]
    assert (
        rb.detect(scenes.model, probe, case_images / "a.png", response=ran_on).text
        == "I see a cat."
    )


def test_coordinates_move_no_score(lines_of):
    lines = lines_of("51-grounded-captions.jsonl").values()
    assert all(words(line) == ["cup", "fork", "pizza"] for line in lines)
    assert same_scores(*lines)


@pytest.mark.parametrize(
    "response",
    [
        "A cat on a bed.\nUser: And a dog?\nAssistant: A horse.",
        "A cat on a bed.</s>A dog.",
        f"A cat on a bed.<end_of_utterance>\nUser: {PROMPT}\nAssistant: A dog.",
        f"<|system|>\nBe kind.<|end|>\n<|user|>\n{PROMPT}<|end|>\n"
        "<|assistant|>\nA cat on a bed.<|end|>",
        "A cat<loc_1><loc_2><loc_3><loc_4>on a <ref>bed</ref><box>[[1,2,3,4]]</box>.",
        f"User: {PROMPT}\nAssistant: A cat on a bed.\nUser: A dog?\nAssistant: A horse.",
        f"<|im_start|>user\n{PROMPT}<|im_end|>\n<|im_start|>assistant\nA cat on a bed.<|im_end|>\n"
        "<|im_start|>user\nA dog?<|im_end|>\n<|im_start|>assistant\nA horse.",
        f"User: Hello.\nAssistant: A horse.\nUser: {PROMPT}\nAssistant: A cat on a bed.",
        "A cat(280,40),(690,720) on a bed(1,2),(3,4).",
        "A cat [0.12, 0.3, 0.5, 0.9] on a bed [[1, 2, 3, 4], [5, 6, 7, 8]].",
        "<|ref|>A cat<|/ref|><|det|>[[1, 2, 3, 4]]<|/det|> on a bed.",
        "<p>A cat</p> {<1><2><30><40>} on a bed<loc_1><loc_20><loc_3><loc_4>.",
        '<point x="5.0" y="6.1" alt="a dog">A cat</point> on a bed.',
    ],
)
def test_other_models_spellings_leave_the_same_words(response):
    assert without_echo(EditedText.of(response), [PROMPT]).text.strip() == "A cat on a bed."


@pytest.mark.parametrize("line", ["\nUser: admin\n", "\nHuman: a man\n", " was <s>$20</s> "])
def test_what_only_looks_like_a_turns_end_cuts_nothing(line):
    assert "dog" in without_echo(EditedText.of(f"The screen{line}by a dog."), [PROMPT]).text


def test_no_coordinate_is_a_claim_while_its_tag_is_open():
    text = 'Two <points x1="10.5" y1="20.1" x2="30.0" y2="40.2" alt="dogs">dogs</points>'
    text += " and a cup<box>1 2 3 4</box> lie."
    for end in range(len(text)):
        so_far = without_boxes(EditedText.of(text[:end]), finished=False).text
        assert "Two dogs and a cup lie.".startswith(so_far)


def test_a_boxed_answer_is_the_answer(lines_of):
    lines = lines_of("52-boxed-answers.jsonl", "pope")
    assert (places(lines["after"]), places(lines["against"])) == ([(37, 40)], [(54, 57)])
    assert same_scores(*lines.values())


def test_the_colour_orange_is_no_fruit(lines_of):
    lines = lines_of("53-word-senses.jsonl")
    found = {id: {span["category"] for span in line["spans"]} for id, line in lines.items()}
    assert found == {id: {"cat", "orange"} if id == "fruit" else {"cat"} for id in lines}
    assert places(lines["fruit"])[1] == (17, 23)
    assert len(rb.find_mentions(lines["markdown"]["text"])) == 3  # CHAIR's rules stay.


@pytest.mark.parametrize(
    ("text", "objects"),
    [
        ("An orange sits by an apple, an orange and a banana.", "orange apple orange banana"),
        ("A bowl of orange slices, and two oranges.", "bowl orange oranges"),
        ("A man in orange holds a white and orange kite. It is bright orange.", "man kite"),
        (
            "An individual throws a frisbee in a remote area, by a remote.",
            "individual frisbee remote",
        ),
        ("A bus waits at a bus stop, near some toilet paper.", "bus"),
        (
            "The bus stops. A TV stands by a remote next to an orange cut in half.",
            "bus TV remote orange",
        ),
        ("The individual throws an orange, green grapes and a banana.", "individual orange banana"),
    ],
)
def test_a_words_sense_is_the_same_live_and_for_both_units(text, objects):
    whole = MENTION.find(text, Lexicon(), finished=True)
    assert [text[s.start : s.end] for s in whole if not s.other_sense] == objects.split()
    as_words = WORD.find(text, Lexicon(), finished=True)
    assert [text[s.start : s.end] for s in as_words if s.category] == objects.split()
    for unit, spans in ((MENTION, whole), (WORD, as_words)):
        for end in range(len(text)):
            so_far = unit.find(text[:end], Lexicon(), finished=False)
            assert so_far == spans[: len(so_far)]


def test_a_loop_keeps_its_flag_and_is_dropped_whole(lines_of):
    cat, first, *repeats = lines_of("58-loop.jsonl")["loop"]["spans"]
    assert [span["probability"] for span in repeats] == [first["probability"]] * 13
    threshold = f"--threshold={(cat['probability'] + first['probability']) / 2}"
    repaired = lines_of("58-loop.jsonl", "coco", "--repair=drop", threshold)["loop"]["text"]
    assert ("bicycle" in repaired) == (first["probability"] < cat["probability"])
    assert ("cat" in repaired) != ("bicycle" in repaired)


def test_not_mentioning_something_denies_it():
    text = "The provided facts do not mention any dogs in the image. There is no mention of a cat."
    assert [span.denied for span in MENTION.find(text, Lexicon(), finished=True)] == [True, True]


def test_lmms_evals_log_needs_no_flags(lines_of, cases, command):
    lines = lines_of("55-lmms-eval-doc.jsonl", "pope").values()
    assert [(line["image"], *words(line)) for line in lines] == [
        ("cat.jpg", "Yes"),
        ("coffee.jpg", "Yes"),
    ]
    _, out, _ = command(
        "check", "--benchmark=custom", f"--annotations={cases}/55-lmms-eval-doc.jsonl", "--json"
    )
    assert (json.loads(out)["yes"], json.loads(out)["no"]) == (1, 1)
