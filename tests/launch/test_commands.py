import json
import shutil

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax import parallel
from rolebreak_jax.configs import paper
from rolebreak_jax.launch.main import COMMANDS
from rolebreak_jax.models.nn import attention
from tests.extraction.samples import ROOT, finish, start
from tests.models.checkpoints import picture


def benchmark_flags(scenes, name):
    annotations = ",".join(scenes.files.annotations[name])
    return f"--benchmark={name}", f"--annotations={annotations}", f"--images={scenes.files.images}"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_is_a_script_with_help(command, name):
    assert (ROOT / "launch" / f"{name}.py").exists()
    assert name in command("--help")[1]
    help_text = command(name, "--help")[1]
    assert (ROOT / "launch" / f"{name}.py").read_text()[3:30] in help_text
    assert "\n  --" in help_text


def test_a_script_reports_bad_input_in_one_line(tmp_path):
    status, out, errors = finish(start(["launch/train.py", f"--workdir={tmp_path}"]))
    assert (status, out) == (1, "")
    assert errors == f"Error: {tmp_path} has no features. Run `rolebreak extract` first.\n"


WITHOUT_HEAVY_IMPORTS = """
import sys
import rolebreak_jax as rb
rb.ilr, rb.fit_probe, rb.load_probe, rb.pool_attention, rb.load_features, rb.find_mentions
assert not {"transformers", "datasets", "torch"} & sys.modules.keys()
"""


def test_the_pure_functions_load_without_transformers_or_datasets():
    status, _, errors = finish(start(["-c", WITHOUT_HEAVY_IMPORTS]))
    assert status == 0, errors


WITHOUT_TORCH = """
import logging, sys
sys.modules["torch"] = None
import rolebreak_jax as rb
rb.load_model
logging.getLogger("transformers").warning("Another warning")
"""


def test_the_library_does_not_say_that_models_need_torch(monkeypatch):
    monkeypatch.setenv("TRANSFORMERS_VERBOSITY", "warning")
    status, _, errors = finish(start(["-c", WITHOUT_TORCH]))
    assert status == 0, errors
    assert "PyTorch" not in errors
    assert "Another warning" in errors


def test_check_counts_the_real_files(command, shared):
    pope = ",".join(map(str, sorted((shared / "data/pope").glob("coco_pope_*.json"))))
    amber = f"{shared}/data/amber/annotations.json,{shared}/data/amber/query/query_all.json"
    for name, files, expected in (
        ("pope", pope, [9000, 500, 4500]),
        ("amber", amber, [14216, 1004, 4789]),
    ):
        counts = json.loads(
            command("check", f"--benchmark={name}", f"--annotations={files}", "--json")[1]
        )
        assert [counts[key] for key in ("rows", "images", "yes")] == expected


@pytest.mark.parametrize("name", ["amber", "mhaldetect"])
def test_run_from_files_to_results(command, scenes, tmp_path, name):
    flags = *benchmark_flags(scenes, name), f"--model={scenes.folder}", f"--workdir={tmp_path}"
    status, out, errors = command(
        "run", *flags, "--limit=32", "--methods=role_break,avg_prob", "--seeds=42", "--only=ladder"
    )
    assert status == 0, errors
    results = json.loads((tmp_path / "results.json").read_text())
    assert list(results["methods"]) == ["role_break", "avg_prob"]
    assert results["methods"]["role_break"]["auroc"] > 0.6
    assert "role_break" in out
    assert (tmp_path / "report.html").exists()
    assert rb.load_probe(tmp_path / "probe").info.training["benchmark"] == name
    status, out, _ = command("compare", tmp_path, f"--output={tmp_path / 'tables'}")
    assert status == 0
    assert {path.suffix for path in (tmp_path / "tables").iterdir()} == {".md", ".csv", ".tex"}


def test_the_papers_configs_cover_every_pair():
    configs = [paper.get_config(f"{m}_{b}") for m in paper.MODELS for b in paper.BENCHMARKS]
    assert len({(config.model, config.benchmark) for config in configs}) == 24
    assert paper.get_config("llava_7b_pope").model == "llava-hf/llava-1.5-7b-hf"


@pytest.mark.parametrize("config", ["llava_13b_pope", f"{ROOT}/configs/paper.py:llava_13b_pope"])
def test_flags_override_a_config(command, scenes, config):
    _, annotations, images = benchmark_flags(scenes, "pope")
    status, out, _ = command("check", f"--config={config}", annotations, images, "--config.limit=2")
    assert status == 0
    assert out.startswith("pope: 36 rows on 2 images (18 yes, 18 no)")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["extrakt"], "There is no command 'extrakt'"),
        (["extract", "--benchmark=pope"], "needs --model and --annotations and --workdir"),
        (["check", "--config=llava_pope"], "There is no config 'llava_pope'"),
        (["check", "--config=absent.py"], "absent.py does not exist"),
        (["check", "--annotations=a.json", "b.json"], "Unexpected argument 'b.json'"),
        (["check", "--benchmark=pope", "--annotations=absent.json"], "absent.json"),
        (["train", "--workdir=w", "--seeds=one"], "--seeds takes whole numbers"),
        (["detect", "--model=m"], "needs --probe"),
        (["convert", "--output=o"], "needs --llm"),
    ],
)
def test_mistakes_get_one_message(command, arguments, message):
    status, out, errors = command(*arguments)
    assert (status, out) == (1, "")
    assert message in errors
    assert len(errors.splitlines()) == 1


def test_one_class_is_named_and_the_features_stay(command, scenes, tmp_path):
    rows = [
        {
            "image": image,
            "prompt": "Describe.",
            "response": "A dog.",
            "spans": [{"start": 2, "end": 5, "hallucinated": False}],
        }
        for image in sorted(set(rb.load_features(scenes.root / "pope").image_ids))
    ]
    (tmp_path / "own.json").write_text(json.dumps(rows))
    flags = (
        "--benchmark=custom",
        f"--annotations={tmp_path}/own.json",
        f"--images={scenes.files.images}",
    )
    status, _, errors = command("run", *flags, f"--model={scenes.folder}", f"--workdir={tmp_path}")
    assert status == 1
    assert "faithful" in errors.splitlines()[-1]
    assert len(rb.load_features(tmp_path).labels) == 32


def test_verify_passes_a_port_and_fails_a_broken_one(command, checkpoint, tmp_path, monkeypatch):
    picture(0).save(tmp_path / "a.png")
    flags = (
        f"--model={checkpoint('instructblip')}",
        f"--image={tmp_path}/a.png",
        "--max_new_tokens=5",
    )
    status, out, _ = command("verify", *flags)
    assert status == 0
    assert "Same greedy tokens: 5 of 5" in out
    monkeypatch.setattr(attention, "rotate", lambda x, angles: x)
    parallel._mapped.cache_clear()
    status, out, _ = command("verify", *flags, "--response=Yes")
    parallel._mapped.cache_clear()
    assert status == 1
    assert "DOES NOT AGREE" in out


def detect_flags(scenes, workdir, image):
    probe = scenes.root / workdir / "probe"
    return f"--model={scenes.folder}", f"--probe={probe}", f"--image={scenes.files.images}/{image}"


def test_detect_a_given_response(command, scenes):
    image, response = "scene_000000000002.png", "A [bold]dog[/bold] and two \x1b[31m cats."
    flags = *detect_flags(scenes, "coco", image), f"--response={response}", "--threshold=0"
    result = json.loads(command("detect", *flags, "--json")[1])
    assert result["text"] == response
    assert [response[s["start"] : s["end"]] for s in result["spans"]] == ["dog", "cats"]
    assert [(s["text"], s["flagged"]) for s in result["spans"]] == [("dog", True), ("cats", True)]
    shown = command("detect", *flags)[1]
    assert shown.startswith("A [bold][[dog]][/bold] and two \ufffd[31m [[cats]].")


def test_detect_shows_a_generated_response_as_it_is_written(command, scenes):
    flags = *detect_flags(scenes, "coco", "scene_000000000002.png"), "--max_new_tokens=80"
    text = json.loads(command("detect", *flags, "--json")[1])["text"]
    assert command("detect", *flags, "--threshold=1")[1].startswith(f"{text}\n")


def test_a_probe_refuses_another_model_or_prompt_format(command, scenes, checkpoint, tmp_path):
    flags = *detect_flags(scenes, "coco", "scene_000000000002.png"), "--response=A dog."
    assert "trained for model" in command("detect", *flags, f"--model={checkpoint('llava')}")[2]
    assert "another prompt format" in command("detect", *flags, "--system_prompt=")[2]
    moved = shutil.copytree(scenes.folder, tmp_path / "moved")
    assert command("detect", *flags, f"--model={moved}")[0] == 0


def test_detect_many_keeps_going_past_a_bad_row(command, scenes, tmp_path):
    names = [f"scene_{n:012d}.png" for n in (2, 4, 6)]
    rows = [
        {"id": "a", "image": names[0], "response": "A dog."},
        {"id": "b", "image": "absent.png"},
        {"id": "c", "image": names[1]},
        {"id": "d", "image": names[0], "response": "A cat and a bus."},
        {"id": "e", "image": names[2]},
    ]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, rows)))
    files = (
        f"--input={tmp_path}/in.jsonl",
        f"--output={tmp_path}/out.jsonl",
        f"--images={scenes.files.images}",
    )
    status, _, errors = command(
        "detect", *detect_flags(scenes, "coco", "")[:2], *files, "--max_new_tokens=80"
    )
    assert status == 1
    assert "1 of 5 requests failed" in errors
    lines = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [line["id"] for line in lines] == list("abcde")
    assert "absent.png" in lines.pop(1)["error"]
    probe = rb.load_probe(scenes.root / "coco/probe")
    for line, row in zip(lines, rows[:1] + rows[2:], strict=True):
        image = f"{scenes.files.images}/{row['image']}"
        alone = rb.detect(
            scenes.model, probe, image, line["prompt"], row.get("response"), max_new_tokens=80
        )
        assert line["text"] == alone.text
        probabilities = [span["probability"] for span in line["spans"]]
        np.testing.assert_allclose(probabilities, [s.probability for s in alone.spans], atol=1e-3)
