"""The cases about which field is which, and about files, flags and locales."""

import json
import os
import shutil

import pytest

from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.inputs import Inputs
from tests.data.samples import INSTRUCTION, coco_name
from tests.extraction.samples import finish, start

DESCRIBE = "Describe this image."
CAPTIONS = ["A dog sits beside a bicycle.", "Two boats and a bird."]
DOG, CAT, BOAT, CAR = (f"Is there a {name} in the image?" for name in ("dog", "cat", "boat", "car"))
BOTH = ["a.png", "b.png"]


def column(lines, name):
    return [line[name] for line in lines]


@pytest.fixture
def check(command, cases):
    def run(*names, benchmark="custom"):
        files = [f"--annotations={cases / name}" for name in names]
        status, out, errors = command("check", f"--benchmark={benchmark}", *files, "--json")
        assert status == 0, errors
        return json.loads(out) | {"notes": errors}

    return run


@pytest.mark.parametrize(
    ("name", "images", "prompts", "responses"),
    [
        ("01-caption-lines.jsonl", ["1", "2"], [DESCRIBE] * 2, CAPTIONS),
        ("01-coco-results.json", ["1", "2"], [DESCRIBE] * 2, CAPTIONS),
        ("01-question-and-caption.jsonl", BOTH, [DESCRIBE] * 2, CAPTIONS),
        ("01-vcd-answers.jsonl", BOTH, [DOG, BOAT], ["Yes", "No, I see only grass."]),
        ("15-repeated-ids.jsonl", ["a.png"] * 2, [DOG, CAR], ["Yes", "No"]),
        ("16-predictions.xlsx", BOTH, [DOG, BOAT], ["Yes", "No"]),
        ("16-hallusionbench.json", BOTH, [DOG, DOG], ["Yes", "Yes"]),
        (
            "16-mme-existence.txt",
            ["a.png"] * 2,
            [f"{question} Please answer yes or no." for question in (DOG, CAT)],
            ["Yes", "Yes"],
        ),
        (
            "16-lmms-eval-samples.jsonl",
            BOTH,
            [f"{question}\n{INSTRUCTION}" for question in (DOG, BOAT)],
            ["Yes", "No"],
        ),
        ("18-empty-response.jsonl", BOTH, [DESCRIBE] * 2, ["", "\n"]),
        ("23-image-list.txt", [coco_name(2), coco_name(1)], [DESCRIBE] * 2, [None, None]),
    ],
)
def test_requests(cases, case_images, name, images, prompts, responses):
    requests = list(Inputs(cases / name, images=str(case_images), prompt=DESCRIBE))
    read = [(request.image_id, request.prompt, request.response) for request in requests]
    assert read == list(zip(images, prompts, responses, strict=True))
    assert all(request.evidence().mode == "RGB" for request in requests)


@pytest.mark.parametrize(
    ("name", "truths"),
    [
        ("05-answer-and-ground-truth.csv", [False, False, True]),
        ("13-vlmevalkit.tsv", [True, False, True]),
        ("16-predictions.xlsx", [True, True]),
        ("16-hallusionbench.json", [True, False]),
        ("16-mme-existence.txt", [True, False]),
        ("16-lmms-eval-samples.jsonl", [True, True]),
    ],
)
def test_truths(cases, name, truths):
    assert [e.truth for e in load_benchmark("custom", [cases / name]).examples] == truths


def test_given_captions_are_scored_as_in_the_plain_file(detect_case):
    _, plain, _ = detect_case("plain.jsonl", "coco")
    status, lines, errors = detect_case("01-caption-lines.jsonl", "coco")
    assert (status, column(lines, "text"), column(lines, "generated")) == (0, CAPTIONS, [False] * 2)
    assert column(lines, "spans") == column(plain, "spans")
    assert "image from 'image_id', response from 'caption'" in errors
    assert f"get that of --prompt, {DESCRIBE!r}" in errors
    assert "2 given, 0 generated" in errors


def test_conversations(detect_case):
    _, lines, _ = detect_case("01-llava-conversations.json", "coco")
    assert column(lines, "prompt") == ["What is in the picture?", "What is on the water?"]
    assert column(lines, "text") == CAPTIONS
    _, lines, _ = detect_case("16-openai-messages.jsonl", "coco")
    assert (column(lines, "prompt"), column(lines, "text")) == ([DESCRIBE] * 2, CAPTIONS)
    assert all(column(lines, "spans"))


def test_our_own_output_gives_itself(detect_case, cases, tmp_path):
    earlier = map(json.loads, (cases / "01-own-output.jsonl").read_text().splitlines())
    _, lines, _ = detect_case("01-own-output.jsonl", "coco")
    for old, new in zip(earlier, lines, strict=True):  # The file's scores are another probe's.
        assert all(old[key] == new[key] for key in ("id", "image", "prompt", "text", "unit"))
    (tmp_path / "again.jsonl").write_text("\n".join(map(json.dumps, lines)))
    assert detect_case(tmp_path / "again.jsonl", "coco")[1] == lines


def test_answers_are_joined_to_their_questions(detect_case, cases):
    questions = f"--input={cases / '01-llava-questions.jsonl'}"
    _, lines, errors = detect_case("01-llava-answers.jsonl", "coco", questions)
    assert [(line["id"], line["image"], line["text"]) for line in lines] == [
        ("2", "b.png", CAPTIONS[1]),
        ("1", "a.png", CAPTIONS[0]),
    ]
    assert "by 'question_id'" in errors
    assert "give both files" in detect_case("01-llava-answers.jsonl", "coco")[2]


def test_image_markers_leave_the_prompts(cases):
    examples = load_benchmark("custom", [cases / "03-image-marker-labels.jsonl"]).examples
    assert [e.prompt for e in examples] == [f"{text}\n{INSTRUCTION}" for text in (DOG, BOAT)]
    assert [e.category for e in examples] == ["dog", "boat"]


def test_check_says_which_column_is_the_truth(check):
    counts = check("05-answer-and-ground-truth.csv")
    assert (counts["yes"], counts["no"]) == (1, 2)
    assert "truth from 'ground_truth'." in counts["notes"]


@pytest.mark.parametrize(
    ("second", "subsets"),
    [
        ("coco_pope_popular", {"random": 4, "popular": 2}),
        ("gqa_pope_seem_random", {"coco_pope_random": 4, "gqa_pope_seem_random": 2}),
    ],
)
def test_a_repeated_flag_adds_a_file_of_pope(check, second, subsets):
    counts = check("pope/coco_pope_random.json", f"pope/{second}.json", benchmark="pope")
    assert {name: part["rows"] for name, part in counts["subsets"].items()} == subsets


def test_a_folder_of_photographs_accounts_for_every_file(detect_case, cases, tmp_path):
    folder = shutil.copytree(cases / "07-photos", tmp_path / "photos")
    for name in ("b.MOV", "c.CR2"):
        (folder / name).write_bytes(b"not for us")
    status, lines, errors = detect_case(folder, "coco", "--max_new_tokens=8")
    assert (status, column(lines, "id")) == (1, ["a.png", "b.HEIC", "c.CR2"])
    assert all(line["generated"] and line["truncated"] for line in lines[:2])
    assert "Export it as JPEG" in lines[2]["error"]
    assert "Truncated by --max_new_tokens: 2." in errors
    assert f"Left out: 1 files that are not images ({folder / 'b.MOV'})" in errors


def test_subsets_that_differ_in_case_are_one(check):
    subsets = check("12-subset-case.csv")["subsets"]
    assert {name: part["rows"] for name, part in subsets.items()} == {"Indoor": 3}


def test_images_in_base64(check, cases):
    counts = check("13-vlmevalkit.tsv")
    assert [counts[key] for key in ("rows", "images", "yes", "evidence_checked")] == [3, 2, 2, True]
    first, second, third = Inputs(cases / "13-vlmevalkit.tsv", prompt=DESCRIBE)
    assert first.evidence() == second.evidence() != third.evidence()
    first, second = Inputs(cases / "21-base64-image.jsonl", prompt="Unused.")
    assert (first.prompt, first.response) == (DESCRIBE, None)
    assert first.evidence() != second.evidence()


def test_vlmevalkits_pope_lists_a_question_once_for_its_subsets(check):
    subsets = check("13-vlmevalkit.tsv", benchmark="pope")["subsets"]
    assert {name: part["rows"] for name, part in subsets.items()} == {"random": 2, "popular": 2}


def test_ragtruth(cases):
    files = [cases / "16-ragtruth" / name for name in ("source_info.jsonl", "response.jsonl")]
    benchmark = load_benchmark("custom", files)
    first, second = benchmark.examples
    assert (first.image_id, first.prompt) == (second.image_id, "Sum up this notice:")
    assert benchmark.evidence(first.image_id) == "The ferry leaves at nine and carries forty cars."
    assert [(s.start, s.end, s.hallucinated) for s in first.spans + second.spans] == [
        (0, 25, False),
        (26, 42, True),
        (0, 22, False),
    ]


def test_rows_without_an_image_are_counted(check, detect_case):
    assert check("16-hallusionbench.json")["left_out"] == {"rows without an image": 1}
    status, lines, errors = detect_case("16-hallusionbench.json", "pope")
    assert (status, column(lines, "text")) == (0, ["Yes", "Yes"])
    assert "Left out: 1 rows without an image" in errors


def test_an_empty_response_is_unscored_and_counted(detect_case):
    status, lines, errors = detect_case("18-empty-response.jsonl", "coco")
    assert (status, column(lines, "text"), column(lines, "spans")) == (0, ["", "\n"], [[], []])
    assert column(lines, "unscored") == ["empty", "empty"]
    assert "nothing to score: 2 (2 empty)" in errors


COMMANDS_IN_ONE_PROCESS = """
import json, sys
from absl import flags
from rolebreak_jax.launch import settings
from rolebreak_jax.launch.main import main
defined, define = [], settings.flag
settings.flag = lambda *a: (defined.append(a[0]), define(*a))
for arguments in " ".join(sys.argv[1:]).split(" ; "):
    sys.argv[1:] = arguments.split("|")
    try:
        main()
    except SystemExit as stop:
        assert not stop.code
    while defined:
        delattr(flags.FLAGS, defined.pop())
    flags.FLAGS.unparse_flags()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs the C locale")
def test_an_ascii_locale(scenes, cases, case_images, tmp_path, monkeypatch):
    shutil.copy(case_images / "a.png", tmp_path / "café.png")
    (tmp_path / "in.jsonl").write_text(json.dumps({"image": "café.png", "response": "A dog (狗)."}))
    detect = f"detect|--model={scenes.folder}|--probe={scenes.root}/coco/probe"
    commands = [
        f"check|--benchmark=custom|--annotations={cases}/17-non-ascii.csv",
        f"{detect}|--image={tmp_path}/café.png|--response=A dog outside a café.",
        f"{detect}|--input={tmp_path}/in.jsonl",
    ]
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    status, out, errors = finish(start(["-c", COMMANDS_IN_ONE_PROCESS, " ; ".join(commands)]))
    assert status == 0, errors
    assert "caf\\xe9: 1 rows" in out
    assert "outside a caf\\xe9." in out
    assert json.loads(out.splitlines()[-1])["text"] == "A dog (狗)."
