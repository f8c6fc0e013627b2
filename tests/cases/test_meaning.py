"""The cases in which the same meaning must get the same verdict, and unscored is not clean."""

import json

import pytest

import rolebreak_jax as rb

QUESTION = "Is there a kite in the image?"


def places(line):
    return [(span["start"], span["end"]) for span in line["spans"]]


def words(line, key="spans"):
    assert all(line["text"][s["start"] : s["end"]] == s["text"] for s in line[key])
    return [span["text"] for span in line[key]]


def scores(line):
    """Raw probabilities, to be compared by ratio: a small probe's are often near zero."""
    assert line["spans"]
    return pytest.approx([span["raw_probability"] for span in line["spans"]], rel=2e-3)


def same_scores(*lines):
    return all([s["raw_probability"] for s in line["spans"]] == scores(lines[0]) for line in lines)


def one(command, scenes, case_images, probe, *flags):
    model = f"--model={scenes.folder}", f"--probe={scenes.root / probe / 'probe'}"
    status, out, errors = command("detect", *model, f"--image={case_images}/a.png", *flags)
    assert status == 0, errors
    return out


def test_an_answers_spelling_does_not_move_its_score(detect_case):
    _, lines, _ = detect_case("02-answer-spellings.jsonl", "pope")
    assert [line["text"] for line in lines] == ["Yes", "yes", "**Yes**", "\nYes"]
    assert [places(line) for line in lines] == [[(0, 3)], [(0, 3)], [(2, 5)], [(1, 4)]]
    assert same_scores(*lines)


@pytest.mark.parametrize("name", ["02-other-instruction.jsonl", "03-image-marker.jsonl"])
def test_other_instructions_and_image_markers_leave_the_prompt(detect_case, name):
    _, lines, _ = detect_case(name, "pope")
    prompt = "Is there a truck in the image?\nAnswer the question using a single word or phrase."
    assert [line["prompt"] for line in lines] == [prompt] * 3
    assert same_scores(*lines)


def test_a_space_after_the_prompt_changes_nothing(command, scenes, case_images):
    flags = f"--prompt={QUESTION} ", "--response=No", "--json"
    by_flag = json.loads(one(command, scenes, case_images, "pope", *flags))
    inputs = scenes.model, rb.load_probe(scenes.root / "pope/probe"), case_images / "a.png"
    plain, spaced = (rb.detect(*inputs, QUESTION + end, "No").to_json() for end in ("", " "))
    assert same_scores(plain, spaced, by_flag)


def test_sentences_end_where_a_reader_ends_them(detect_case):
    _, lines, _ = detect_case("09-sentences.jsonl", "coco", "--unit=sentence")
    assert places(lines[0]) == [(0, 47), (48, 60)]
    assert places(lines[1]) == [(0, 39), (40, 53)]
    assert words(lines[2]) == ["I see: 1. A dog.", "2. A kite."]
    assert places(lines[3]) == [(0, 7), (7, 14), (14, 20)]


def test_a_response_without_an_answer_says_so(detect_case):
    _, lines, _ = detect_case("10-unscored-answers.jsonl", "pope")
    assert [places(line) for line in lines] == [[], [(8, 11)], [], []]
    assert [line["unscored"] for line in lines] == ["no_answer", None, "no_answer", "no_answer"]


def test_reasoning_and_control_tokens_are_not_read(detect_case):
    _, thinking, _ = detect_case("10-think-answer.jsonl", "pope")
    _, controls, _ = detect_case("20-control-tokens.jsonl", "pope")
    assert [places(line) for line in thinking] == [[(57, 60)], [(49, 52)]]
    assert [places(line) for line in controls] == [[(0, 3)], [(0, 3)], [(4, 7)]]
    assert same_scores(*controls, *thinking)


@pytest.mark.parametrize(
    ("name", "place"), [("10-think-caption.jsonl", (52, 55)), ("19-echoed-prompt.jsonl", (51, 54))]
)
def test_only_the_reply_of_a_caption_is_scored(detect_case, name, place):
    _, (wrapped, plain), _ = detect_case(name, "coco")
    assert places(wrapped) == [place]
    assert same_scores(plain, wrapped)


def test_a_denial_is_not_a_claim_but_chair_counts_it(detect_case):
    _, lines, _ = detect_case("11-negated.jsonl", "coco")
    assert [words(line) for line in lines] == [["cat"], [], ["bird"]]
    assert [words(line, "denied") for line in lines] == [["dog"], ["cars", "people"], ["boat"]]
    assert [len(rb.find_mentions(line["text"])) for line in lines] == [2, 2, 2]


@pytest.mark.parametrize("response", ["", "\n"])
def test_an_empty_response_is_kept_and_unscored(command, scenes, case_images, tmp_path, response):
    found = rb.detect(
        scenes.model,
        rb.load_probe(scenes.root / "coco/probe"),
        case_images / "a.png",
        response=response,
    )
    assert (found.text, found.spans, found.unscored) == (response, [], "empty")
    assert not found.generated
    page = tmp_path / "page.html"
    out = one(command, scenes, case_images, "coco", f"--response={response}", f"--html={page}")
    assert all("Nothing was scored: the response is empty" in t for t in (out, page.read_text()))


def test_a_caption_says_whether_the_limit_ended_it(command, scenes, case_images, tmp_path):
    inputs = scenes.model, rb.load_probe(scenes.root / "coco/probe"), case_images / "a.png"
    whole = rb.detect(*inputs, max_new_tokens=80)
    length = len(whole.trace.logprobs)
    exact, short = (rb.detect(*inputs, max_new_tokens=n) for n in (length, length - 1))
    assert [found.truncated for found in (whole, exact, short)] == [False, False, True]
    assert short.to_json()["truncated"] is True
    page, limit = tmp_path / "page.html", f"--max_new_tokens={length - 1}"
    out = one(command, scenes, case_images, "coco", limit, f"--html={page}")
    assert all("token limit cut this response" in text for text in (out, page.read_text()))
