"""No run damages a finished output, and a run that ends well has every row, up to date."""

import json
import shutil
import types

import numpy as np
import pytest
from PIL import Image

import rolebreak_jax as rb
from rolebreak_jax.detection import batch
from rolebreak_jax.engine import batching, teacher_forcing
from rolebreak_jax.engine.decoding import Decoding
from tests.data.samples import write
from tests.extraction.samples import extract

ROWS = [{"id": n, "image": f"{n % 3}.bmp", "response": f"I see {n} dogs."} for n in range(9)]


def paint_the_end(path):
    path.write_bytes(path.read_bytes()[:-300] + b"\x7f" * 300)


@pytest.fixture
def job(scenes, case_images, command, tmp_path, monkeypatch):
    """`run` calls `midway` when it has written four lines, and gives the status and the errors."""
    for number in range(3):
        Image.open(case_images / "a.png").resize((300, 300)).save(tmp_path / f"{number}.bmp")
    monkeypatch.setattr(batch, "_ROWS_PER_DEVICE", 2)
    source, output, add = tmp_path / "in.jsonl", tmp_path / "out.jsonl", batch._Tally.add
    write(source, ROWS)

    def run(*flags, midway=lambda: None):
        def add_and_meddle(tally, *line):
            if tally.counts["rows"] == 4:
                midway()
            add(tally, *line)

        monkeypatch.setattr(batch._Tally, "add", add_and_meddle)
        model = f"--model={scenes.folder}", f"--probe={scenes.root}/coco/probe"
        status, _, errors = command(
            "detect", *model, f"--input={source}", f"--output={output}", *flags
        )
        return status, errors

    assert run()[0] == 0
    return types.SimpleNamespace(run=run, source=source, output=output, whole=output.read_bytes())


def interrupt():
    raise KeyboardInterrupt


def test_a_finished_output_survives_every_failed_run(job, tmp_path):
    (tmp_path / "empty").mkdir()
    assert job.run("--batch_size=0")[0] == 1
    status, errors = job.run(f"--images={tmp_path}/empty")
    assert (status, "out.jsonl is left as it was" in errors) == (1, True)
    assert job.run("--threshold=0.9", midway=interrupt)[0] == 130
    assert job.output.read_bytes() == job.whole
    status, errors = job.run("--threshold=0.9")
    assert (status, "4 rows of this run already" in errors) == (0, True)
    assert [json.loads(line)["threshold"] for line in job.output.open()] == [0.9] * 9
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("resumable", [True, False])
def test_a_run_whose_files_change_under_it_fails(job, tmp_path, monkeypatch, resumable):
    monkeypatch.setattr(batch, "can_resume", lambda _: resumable)
    status, errors = job.run(midway=lambda: write(job.source, ROWS[:2]))
    assert (status, "changed while it was being read" in errors) == (1, True)
    assert job.output.read_bytes() == job.whole
    write(job.source, ROWS)
    status, errors = job.run(midway=lambda: paint_the_end(tmp_path / "0.bmp"))
    assert (status, "changed during the run" in errors) == (1, True)
    assert job.output.read_bytes() == job.whole


def test_an_output_that_is_deleted_meanwhile_is_noticed(job):
    job.output.unlink()
    status, errors = job.run(midway=job.output.unlink)
    assert (status, "changed or deleted" in errors) == (1, True)
    assert (job.run()[0], job.output.read_bytes()) == (0, job.whole)


def test_a_result_copied_over_an_interrupted_run_is_not_taken_for_it(job):
    job.output.unlink()
    job.run("--threshold=0.9", midway=interrupt)
    job.output.write_bytes(job.whole)
    job.run("--threshold=0.9", midway=interrupt)
    assert job.output.read_bytes() == job.whole


def test_a_row_whose_image_has_changed_at_its_end_is_done_again(job, tmp_path):
    job.output.unlink()
    job.run(midway=interrupt)
    (tmp_path / "empty").mkdir()
    assert "holds an interrupted run" in job.run(f"--images={tmp_path}/empty")[1]
    paint_the_end(tmp_path / "1.bmp")
    status, errors = job.run()
    assert (status, "has 3 rows of this run" in errors, "1 rows had" in errors) == (0, True, True)


def test_a_run_with_failures_replaces_only_fewer_results(job):
    write(job.source, [ROWS[0], ROWS[1] | {"image": "missing.bmp"}])
    assert (job.run()[0], job.output.read_bytes()) == (1, job.whole)
    write(job.source, [*ROWS, ROWS[1] | {"image": "missing.bmp"}])
    assert (job.run()[0], len(job.output.read_bytes().splitlines())) == (1, 10)


def test_rows_that_failed_are_done_again_and_the_others_are_kept(job, tmp_path):
    job.output.unlink()
    (tmp_path / "1.bmp").rename(tmp_path / "away")
    job.run(midway=interrupt)
    (tmp_path / "away").rename(tmp_path / "1.bmp")
    status, errors = job.run()
    assert (status, "has 3 rows of this run already" in errors) == (0, True)
    scores = [
        [json.loads(line)["spans"][0]["probability"] for line in text.splitlines()]
        for text in (job.output.read_bytes(), job.whole)
    ]
    np.testing.assert_allclose(*scores, atol=1e-4)


def test_a_row_that_gives_nan_costs_no_other(job, monkeypatch):
    make_trace = teacher_forcing.make_trace

    def spoilt(turn, logprobs, measured):
        return make_trace(turn, logprobs * (np.nan if "5" in turn.text else 1), measured)

    monkeypatch.setattr("rolebreak_jax.engine.teacher_forcing.make_trace", spoilt)
    job.output.unlink()
    assert job.run()[0] == 1
    assert ["NaN" in json.loads(line).get("error", "") for line in job.output.open()] == [
        n == 5 for n in range(9)
    ]


def test_a_row_that_does_not_fit_costs_no_other(job, monkeypatch):
    def check_fit(model, tokens, batch):
        if tokens > limit:
            raise rb.RoleBreakError("It does not fit.")

    sizes = []
    monkeypatch.setattr(batching, "check_fit", lambda model, tokens, batch: sizes.append(tokens))
    job.run()
    limit = max(sizes) + 20
    monkeypatch.setattr(batching, "check_fit", check_fit)
    write(job.source, [ROWS[0], ROWS[1] | {"response": "A dog and a cat. " * 12}, ROWS[2]])
    job.output.unlink()
    assert job.run()[0] == 1
    assert [json.loads(line).get("error") for line in job.output.open()] == [
        None,
        "It does not fit.",
        None,
    ]


def test_an_interrupted_stream_still_gives_the_whole_response(scenes, case_images, monkeypatch):
    inputs = scenes.model, rb.load_probe(scenes.root / "coco/probe"), case_images / "a.png"
    whole, stream = rb.detect(*inputs, max_new_tokens=80), rb.stream(*inputs, max_new_tokens=80)
    first = next(stream)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Decoding, "step", lambda _: interrupt())
        stream.result()
    assert [first, *stream] == whole.spans
    assert stream.result().text == whole.text


def test_no_repeated_flag_is_dropped_silently(job, command):
    status, _, errors = command("detect", "--image=a.png", "--image=b.png")
    assert (status, "'a.png', 'b.png'" in errors) == (1, True)
    assert "The last one counts" in job.run("--threshold=0.1", "--threshold=0.2")[1]


def test_extraction_measures_a_changed_image_again(scenes, tmp_path):
    shutil.copytree(scenes.root / "pope", tmp_path / "run")
    images = shutil.copytree(scenes.files.images, tmp_path / "images")
    before = rb.load_features(tmp_path / "run")
    shutil.copy(images / before.image_ids[-1], images / before.image_ids[0])
    inputs = {"benchmark": "pope", "annotations": tuple(scenes.files.annotations["pope"])}
    extract(**inputs, images=str(images), model=scenes.folder, workdir=tmp_path / "run")
    moved = np.abs(rb.load_features(tmp_path / "run").allocations - before.allocations).max(
        (1, 2, 3)
    )
    assert set(before.image_ids[moved > 1e-3]) == {before.image_ids[0]}


def test_train_removes_what_a_killed_one_left(scenes, tmp_path, command):
    shutil.copytree(scenes.root / "pope", tmp_path / "run")
    (orphan := tmp_path / "run/probe/checkpoint-0123abcd").mkdir()
    assert command("train", f"--workdir={tmp_path}/run")[0] == 0
    assert not orphan.exists()
    assert rb.load_probe(tmp_path / "run/probe")
