"""Made-up rows in the shapes of other tools: each is read rightly, or refused with advice."""

import base64
import json
import re

import pytest

from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.inputs import Inputs
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import red_of, swatch, write

ASKED, SAID, REFERENCE = "What is on the table?", "A cup and a fork.", "There is only a cup."
PNG = base64.b64encode(swatch(7)).decode()
USER = {"role": "user", "content": ASKED}
REPLY = {"role": "assistant", "content": SAID}
TEXT_PART = {"type": "text", "text": ASKED}
ROW = {"image": "a.png", "question": ASKED}
LLAVA_QUESTION = {"question_id": 4, "image": "a.png", "text": ASKED}


def read(folder, *contents, columns=()):
    write(folder / "a.png", swatch(7))
    paths = [write(folder / f"{number}.json", content) for number, content in enumerate(contents)]
    requests = Inputs(paths, prompt="Say.", columns=columns)
    return [(red_of(r.evidence()), r.prompt, r.response) for r in requests]


def user_turn(*parts):
    return {"role": "user", "content": list(parts)}


READ = {
    "ms-swift's infer": [
        [
            {
                "response": SAID,
                "labels": REFERENCE,
                "logprobs": None,
                "messages": [USER, REPLY],
                "images": [{"bytes": None, "path": "a.png"}],
            }
        ]
    ],
    "OpenAI's and vLLM's batches": [
        [
            {
                "id": "batch_req_9",
                "custom_id": "r1",
                "response": {"status_code": 200, "body": {"choices": [{"message": REPLY}]}},
                "error": None,
            }
        ],
        [
            {
                "custom_id": "r1",
                "method": "POST",
                "url": "/v1/chat/completions",
                "body": {
                    "messages": [
                        {"role": "system", "content": "You describe images well."},
                        user_turn(
                            TEXT_PART, {"image_url": {"url": f"data:image/png;base64,{PNG}"}}
                        ),
                    ]
                },
            }
        ],
    ],
    "InternVL's answers": [[{"question_id": 4, "text": SAID, "metadata": {}}], [LLAVA_QUESTION]],
    "AMBER's responses": [
        json.dumps([{"id": 1, "image": "a.png", "query": ASKED}]),
        json.dumps([{"id": 1, "response": SAID}]),
    ],
    "LLaMA-Factory's datasets": [[{"messages": [USER, REPLY], "images": ["a.png"]}]],
    "Qwen-VL's conversations": [
        [
            {
                "conversations": [
                    {"from": "user", "value": f"Picture 1: <img>a.png</img>\n{ASKED}"},
                    {"from": "assistant", "value": SAID},
                ]
            }
        ]
    ],
    "Ollama's chats": [[{"messages": [USER | {"images": [PNG]}, REPLY]}]],
    "a source in base64": [
        [{"messages": [user_turn({"source": {"data": PNG}}, TEXT_PART), REPLY]}]
    ],
    "TRL's pairs": [[{"images": ["a.png"], "prompt": [USER], "completion": [REPLY]}]],
    "a prediction beside a reference": [[ROW | {"caption": REFERENCE, "prediction": SAID}]],
    "an answer beside its truth": [[ROW | {"answer": SAID, "gt_answer": REFERENCE}]],
    "a wrapper with the prompt": [{"prompt": ASKED, "results": [{"img": "a.png", "pred": SAID}]}],
    "rows by id": [{"v1_0": ROW | {"model_output": SAID}}],
    "pandas' default": [{"image": {"0": "a.png"}, "prompt": {"0": ASKED}, "output": {"0": SAID}}],
    "COCO's captions": [
        {
            "prompt": ASKED,
            "images": [{"id": 5, "file_name": "a.png"}],
            "annotations": [{"id": 1, "image_id": 5, "caption": SAID}],
        }
    ],
}


@pytest.mark.parametrize("tool", READ)
def test_read_without_help(tmp_path, tool):
    assert read(tmp_path, *READ[tool]) == [(7, ASKED, SAID)]
    assert read(tmp_path, *READ[tool][::-1]) == [(7, ASKED, SAID)]


# The files, and the `--columns` that the refusal must offer and that must then work.
REFUSED = {
    "MMHal-Bench": (
        [
            [
                {
                    "image_id": "0f3a",
                    "image_src": "https://example.com/73/a.png",
                    "image_content": ["Cup"],
                    "question": ASKED,
                    "gt_answer": REFERENCE,
                    "model_answer": SAID,
                }
            ]
        ],
        "image=image_src",
    ),
    "POPE's answers": ([[ROW | {"answer": SAID}]], "response=answer"),
    "VQA's submissions": (
        [[{"question_id": 4, "answer": SAID}], [LLAVA_QUESTION]],
        "response=answer",
    ),
    "MM-Vet's results": ([{"4": SAID}, [LLAVA_QUESTION]], "response=value"),
    "Anthropic's batches": (
        [
            [{"custom_id": "4", "result": {"message": {"content": [{"text": SAID}]}}}],
            [ROW | {"custom_id": "4"}],
        ],
        "response=result.message.content.0.text",
    ),
    "preference pairs": (
        [[ROW | {"chosen": REFERENCE, "rejected": SAID}]],
        "response=rejected",
    ),
    "a column named after the model": ([[ROW | {"base_model": SAID}]], "response=base_model"),
    "two models": ([[ROW | {"pred": REFERENCE, "output": SAID}]], "response=output"),
    "a reference and a column of one's own": (
        [[ROW | {"caption": REFERENCE, "llava_caption": SAID}]],
        "response=llava_caption",
    ),
    "a prompt under another name": (
        [[{"image": "a.png", "asked": ASKED, "response": SAID}]],
        "prompt=asked",
    ),
}


@pytest.mark.parametrize("tool", REFUSED)
def test_refused_with_the_columns_to_give(tmp_path, tool):
    contents, advice = REFUSED[tool]
    with pytest.raises(RoleBreakError, match=re.escape(f"--columns={advice}")):
        read(tmp_path, *contents)
    assert read(tmp_path, *contents, columns=[advice]) == [(7, ASKED, SAID)]


def test_a_models_name_is_no_response_and_an_own_id_comes_first(tmp_path):
    row = ROW | {"id": "mine", "custom_id": "other", "answer_model": "llava-1.5-7b"}
    (request,) = Inputs(write(tmp_path / "r", [row]), prompt="Say.")
    assert (request.id, request.response) == ("mine", None)


def test_llama_factorys_predictions_name_no_image(tmp_path):
    with pytest.raises(RoleBreakError, match=r"no 'image'.*--columns=image=NAME"):
        read(tmp_path, [{"prompt": ASKED, "predict": SAID, "label": REFERENCE}])


def test_text_alone_is_a_prompt_only_if_it_reads_as_one(tmp_path):
    assert read(tmp_path, [LLAVA_QUESTION]) == [(7, ASKED, None)]
    captions = [{"file_name": "a.png", "text": SAID}]
    for rows in (captions, [{"image": "a.png", "text": "Answer: Yes", "label": "no"}]):
        with pytest.raises(RoleBreakError, match="--columns=response=text"):
            read(tmp_path, rows)
    assert read(tmp_path, captions, columns=["response=text"]) == [(7, "Say.", SAID)]
    assert read(tmp_path, captions, columns=["prompt=text"]) == [(7, SAID, None)]


def test_generation_can_be_asked_for(tmp_path):
    rows = [ROW | {"answer": SAID, "notes": "Taken on a rainy day."}]
    for columns in (["response="], ["truth=answer"]):
        assert read(tmp_path, rows, columns=columns) == [(7, ASKED, None)]


def test_a_gap_in_another_tools_column_is_an_empty_response(tmp_path):
    for column, gap in (("prediction", ""), ("response", None)):
        rows = [ROW | {column: SAID}, ROW | {column: None}]
        assert read(tmp_path, rows) == [(7, ASKED, SAID), (7, ASKED, gap)]


def test_a_column_that_both_files_have(tmp_path):
    files = [{"question_id": 4, "text": SAID}], [LLAVA_QUESTION]
    for columns in (["response=text"], ["prompt=text"], ["response=text", "prompt=text"]):
        assert read(tmp_path, *files, columns=columns) == [(7, ASKED, SAID)]


def test_answers_to_other_questions_are_refused(tmp_path):
    answers = [{"question_id": 4, "prompt": "Is there a dog?", "text": "No"}]
    with pytest.raises(RoleBreakError, match="which has the same id"):
        read(tmp_path, answers, [LLAVA_QUESTION])
    with pytest.raises(RoleBreakError, match="no question with id '4'"):
        read(tmp_path, answers, [LLAVA_QUESTION | {"question_id": 5}])


def test_each_exchange_of_a_conversation_is_a_request(tmp_path):
    later = [{"role": "user", "content": "And?"}, {"role": "assistant", "content": "A dog."}]
    path = write(tmp_path / "r", [{"id": 3, "image": "a.png", "messages": [USER, REPLY, *later]}])
    requests = Inputs(path, prompt="Say.")
    assert [(r.id, r.prompt, r.response) for r in requests] == [
        ("3", ASKED, SAID),
        ("3:turn-2", "And?", "A dog."),
    ]
    assert "without those before" in requests.notes[0]


def test_an_unknown_speaker_is_refused(tmp_path):
    def talk(speaker):
        return [{"image": "a.png", "messages": [USER | {"role": speaker}, REPLY]}]

    assert read(tmp_path, talk(" Human: ")) == [(7, ASKED, SAID)]
    with pytest.raises(RoleBreakError, match="a turn by 'Alice'"):
        read(tmp_path, talk("Alice"))


def test_mmes_files_without_a_header(tmp_path):
    assert read(tmp_path, f"a.png\t{ASKED}\tYes\t\n") == [(7, ASKED, "")]
    with pytest.raises(RoleBreakError, match="--columns=response=answer"):
        read(tmp_path, f"a.png\t{ASKED}\tYes\n")
    with pytest.raises(RoleBreakError, match="line 2: the row has 1 values"):
        read(tmp_path, f"a.png\t{ASKED}\tYes\tYes, and\nmore.\n")


def test_a_row_with_several_images_fails_alone(tmp_path):
    rows = [{"images": names, "response": SAID} for names in (["a.png", "b.png"], ["a.png"])]
    first, second = Inputs(write(tmp_path / "r", rows), prompt="Say.")
    with pytest.raises(RoleBreakError, match="has 2 images"):
        first.evidence()
    assert second.image_id == "a.png"


@pytest.mark.parametrize(
    ("columns", "message"),
    [(["caption"], "takes pairs"), (["reply=x"], "takes pairs"), (["response=x"], "names 'x'")],
)
def test_bad_columns(tmp_path, columns, message):
    with pytest.raises(RoleBreakError, match=message):
        read(tmp_path, [ROW], columns=columns)


def test_columns_settle_a_benchmarks_truth(tmp_path):
    path = write(tmp_path / "r", [ROW | {"label": "yes", "gt": "no"}])
    with pytest.raises(RoleBreakError, match=r"disagree.*--columns=truth="):
        load_benchmark("custom", [path])
    assert load_benchmark("custom", [path], columns=["truth=gt"]).examples[0].truth is False


def test_no_message_quotes_more_than_a_line(tmp_path):
    for image in ("A" * 3000, "A " * 1500, "A" * 50_000, PNG[:40] + "A" * 50_001):
        with pytest.raises(RoleBreakError) as error:
            read(tmp_path, [{"image": image}])
        assert len(str(error.value)) < 400


def test_the_real_chair_file(shared):
    path = shared / "data/chair/llava15_regular_chair.jsonl"
    expected = [
        (str(r["image_id"]), r["caption"]) for r in json.loads(path.read_text())["sentences"]
    ]
    assert [(r.image_id, r.response) for r in Inputs(path, prompt="Say.")] == expected
    assert len(expected) == 500
