import csv
import json

import pytest

from rolebreak_jax.configs import paper
from tests.launch.small_grid import write_small_grid

QUICK = ["--methods=role_break,avg_prob", "--only=roles,polarity", "--channels="]


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_grid_is_the_papers():
    configs = [paper.get_config(name) for name in paper.grid()]
    samples = [config for config in configs if config.num_images == 500]
    assert len({(config.model, config.benchmark) for config in configs}) == len(configs) - 2 == 24
    assert [(config.benchmark, config.model) for config in samples] == [
        ("coco", "llava-hf/llava-1.5-7b-hf"),
        ("coco", "Qwen/Qwen3-VL-8B-Instruct"),
    ]
    assert all(config.original_recipes for config in configs)


@pytest.mark.slow
def test_a_grid_survives_a_missing_model_and_skips_what_is_finished(command, tmp_path):
    config, runs = write_small_grid(tmp_path, ["llava_7b"], 16), tmp_path / "runs"
    flags = [f"--config={config}", f"--workdir={runs}", "--benchmarks=pope", *QUICK]
    status, out, errors = command("grid", *flags, "--models=minigpt4,llava_7b", "--num_processes=1")
    assert status == 1
    assert "1 of 2 runs failed" in errors
    assert "minigpt4_pope: " in errors
    assert "Polarity controls" in out
    analysis = json.loads((runs / "llava_7b_pope/analysis.json").read_text())["analyses"]
    found = {row["row"]: float(row["value"]) for row in rows_of(runs / "tables/polarity.csv")}
    assert found == {name: p["auroc"] for name, p in analysis["polarity"]["probes"].items()}
    assert "no workdir has its figures" in (runs / "tables/ladder.md").read_text()

    costly = [*runs.glob("*/features/*"), *runs.glob("*/probe/*"), *runs.glob("*/report.html")]
    times = [path.stat().st_mtime_ns for path in costly]
    assert command("grid", *flags, "--models=llava_7b", "--num_processes=1")[0] == 0
    assert [path.stat().st_mtime_ns for path in costly] == times


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--models=llava_7b,llava", "There is no config 'llava_pope'"),
        ("--config=llava_7b_pope", "give --models and --benchmarks"),
        ("--models=", "--models is empty"),
    ],
)
def test_a_wrong_name_stops_the_grid_before_any_work(command, tmp_path, flag, message):
    status, _, errors = command("grid", f"--workdir={tmp_path}", "--num_processes=1", flag)
    assert (status, list(tmp_path.iterdir())) == (1, [])
    assert message in errors
