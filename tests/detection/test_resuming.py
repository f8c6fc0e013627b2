"""An interrupted batch goes on where it stopped, and only if it is the same run."""

import dataclasses
import json
import shutil
import types

import pytest

import rolebreak_jax as rb
from rolebreak_jax.data.inputs import Inputs
from rolebreak_jax.detection import batch
from rolebreak_jax.detection.batch import write_detections
from rolebreak_jax.detection.journal import Journal
from rolebreak_jax.detection.requests import Options
from rolebreak_jax.detection.scheduler import Scheduler
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import swatch, write

ROWS = [
    {"id": id, "image": "a.png", "prompt": "Is there a dog in the image?", "response": response}
    for id, response in enumerate(["Yes", "Perhaps", "No"] * 3)
]


@pytest.fixture
def job(scenes, case_images, tmp_path, monkeypatch):
    """A run in chunks of three rows. `run` gives how many rows it scored."""
    shutil.copy(case_images / "a.png", tmp_path)
    probe, output = rb.load_probe(scenes.root / "pope/probe"), tmp_path / "out.jsonl"
    monkeypatch.setattr(batch, "_ROWS_PER_DEVICE", 3)
    submit = Scheduler.submit

    def run(*, stop=None, rows=ROWS, probe=probe, threshold=None, model=scenes.model, **options):
        scored = []

        def counted(scheduler, request):
            if len(scored) == stop:
                raise KeyboardInterrupt
            scored.append(request)
            return submit(scheduler, request)

        monkeypatch.setattr(Scheduler, "submit", counted)
        scorer = Scorer.for_model(model, probe, threshold=threshold)
        inputs, size = (
            Inputs(write(tmp_path / "in.jsonl", rows), prompt=""),
            options.pop("size", None),
        )
        write_detections(model, lambda _: scorer, inputs, str(output), Options(**options), size)
        return len(scored)

    run()
    whole = output.read_bytes()
    output.unlink()
    with pytest.raises(KeyboardInterrupt):
        run(stop=6)
    journal = tmp_path / ".out.jsonl.journal"
    return types.SimpleNamespace(run=run, probe=probe, output=output, journal=journal, whole=whole)


def test_finished_rows_are_kept_and_counted(job, capsys):
    assert job.run(size=1) == 3
    assert job.output.read_bytes() == job.whole
    assert not job.journal.exists()
    assert "nothing to score: 3 (3 no_answer)" in capsys.readouterr().err.split("are kept")[1]


@pytest.mark.parametrize(("torn", "scored"), [("output", 4), ("journal", 4), ("deleted", 9)])
def test_a_torn_line_is_written_again(job, torn, scored):
    if torn == "deleted":
        job.output.unlink()
    else:
        file = getattr(job, torn)
        file.write_bytes(file.read_bytes()[:-5])
    assert job.run() == scored
    assert [json.loads(line)["id"] for line in job.output.open()] == list("012345678")


def test_another_run_leaves_the_work_as_it_is(job, scenes, tmp_path):
    before = job.output.read_bytes()
    for other in (
        {"rows": [*ROWS[:5], ROWS[5] | {"response": "Yes"}, *ROWS[6:]]},
        {"rows": ROWS[:4]},
        {"probe": dataclasses.replace(job.probe, bias=job.probe.bias + 1)},
        {"threshold": 0.9},
        {"max_new_tokens": 9},
        {"model": rb.load_model(scenes.folder, "bfloat16")},
    ):
        with pytest.raises(RoleBreakError, match="holds an interrupted run"):
            job.run(**other)
    assert job.output.read_bytes() == before
    write(tmp_path / "a.png", swatch(1))
    assert job.run() == len(ROWS)


def test_a_finished_output_is_replaced(job):
    job.run()
    assert job.run(rows=ROWS[:3], threshold=0.9) == 3
    assert [json.loads(line)["threshold"] for line in job.output.open()] == [0.9] * 3


def test_two_runs_cannot_share_an_output(job):
    with Journal(str(job.output)), pytest.raises(RoleBreakError, match="Another run is writing"):
        job.run()


def test_each_request_may_have_its_own_scorer(scenes, case_images, tmp_path):
    scorers = {
        prompt: Scorer.for_model(scenes.model, rb.load_probe(scenes.root / name / "probe"))
        for prompt, name in ((ROWS[0]["prompt"], "pope"), ("Say.", "coco"))
    }
    rows = [ROWS[0], {"image": "b.png", "response": "A dog."}, ROWS[2]]
    inputs = Inputs(write(tmp_path / "in", rows), prompt="Say.", images=str(case_images))
    results = batch.detect_all(scenes.model, scorers.get, inputs, Options())
    assert [found.unit for _, found in results] == ["answer", "mention", "answer"]


def test_a_row_that_no_probe_serves_costs_no_other(scenes, case_images, tmp_path):
    scorer = Scorer.for_model(scenes.model, rb.load_probe(scenes.root / "pope/probe"))

    def scorer_for(prompt):
        if prompt == "Say.":
            raise RoleBreakError("No probe.")
        return scorer

    rows = [ROWS[0], {"image": "b.png", "response": "A dog."}, ROWS[2]]
    inputs = Inputs(write(tmp_path / "in", rows), prompt="Say.", images=str(case_images))
    with pytest.raises(RoleBreakError, match="1 of 3 requests failed"):
        write_detections(scenes.model, scorer_for, inputs, str(tmp_path / "out"), Options())
    lines = map(json.loads, (tmp_path / "out").open())
    assert [line.get("error") for line in lines] == [None, "No probe.", None]
