"""`rolebreak download`, against the stand-in server."""

import csv
import dataclasses
import errno
import hashlib
import io
import os
import re
import shlex
from pathlib import Path

import filelock
import pytest

from rolebreak_jax.configs import builtin, paper
from rolebreak_jax.data.download_sources import SAMPLE_SEED, SOURCES
from tests.data.samples import coco_name, swatch, write

LABELS, PARTIAL = Path("data/mhaldetect/val_raw.json"), "data/mhaldetect/.val_raw.json.partial"
PHOTOS = Path("data/coco/val2014")


def ranges(server):
    return [span for name, span in server.asked if name == LABELS.name]


def test_the_sources_are_where_the_configs_look():
    configs = {name: paper.get_config(f"llava_7b_{name}") for name in paper.BENCHMARKS}
    configs["coco500"] = paper.get_config("llava_7b_coco500")
    configs["builtin_pope"] = builtin.get_config("builtin_pope")
    assert configs.keys() == SOURCES.keys()
    for name, config in configs.items():
        source = SOURCES[name]
        assert config.annotations == tuple(f"data/{path}" for path in source.annotations)
        assert (config.benchmark, config.images) == (source.benchmark, f"data/{source.images}")
        assert source.num_images in (None, config.num_images)
        assert config.sample_seed == SAMPLE_SEED


def test_addresses_and_hashes_are_those_of_the_real_files(shared):
    with (shared / "data/MANIFEST.tsv").open() as manifest:
        rows = {row["file"]: row for row in csv.DictReader(manifest, delimiter="\t")}
    for file in (*SOURCES["pope"].files, *SOURCES["amber"].files):
        assert file.url.endswith("/{repository}/{commit}/{path}".format(**rows[file.path]))
        assert file.sha256 == hashlib.sha256((shared / "data" / file.path).read_bytes()).hexdigest()


@pytest.mark.parametrize(
    ("flags", "advice", "images", "licence"),
    [
        ("--config=llava_7b_pope", "pope", 3, "MIT"),
        ("--config=llava_7b_pope --limit=2", "pope --limit=2", 2, "Flickr"),
        ("--config=qwen3_vl_mhaldetect", "mhaldetect", 2, "no commercial use"),
        ("--config=llava_7b_coco500", "coco500", 40, "CC BY 4.0"),
        ("--config=builtin_pope", "builtin_pope", 20, "CC BY 4.0"),
        (
            "--config=builtin_coco --num_images=5 --sample_seed=7",
            "coco --num_images=5 --sample_seed=7",
            5,
            "CC BY 4.0",
        ),
    ],
)
def test_a_config_names_the_command_that_fetches_just_its_files(
    server, command, flags, advice, images, licence
):
    status, _, errors = command("check", *flags.split())
    assert status == 1 and f"is missing. Run `rolebreak download {advice}`." in errors
    status, out, errors = command("download", *advice.split())
    assert status == 0 and licence in out, errors
    assert command("check", *flags.split())[0] == 0
    assert len(os.listdir(PHOTOS)) == images and not list(Path().rglob("unused.json"))

    gone = next(PHOTOS.iterdir())
    gone.unlink()
    Path("data/coco/annotations_trainval2014.zip").unlink(missing_ok=True)
    assert f"Run `rolebreak download {advice}`." in command("check", *flags.split())[2]
    server.asked.clear()
    assert command("download", *advice.split())[0] == 0 and server.asked == [(gone.name, None)]


def test_the_advice_follows_another_folder_and_is_silent_on_other_files(server, command):
    flags = "check", "--benchmark=mhaldetect", "--images=my data/coco/val2014"
    errors = command(*flags, "--annotations=my data/mhaldetect/val_raw.json")[2]
    assert command(*shlex.split(re.search("`rolebreak (.*)`", errors)[1]))[0] == 0
    assert command(*flags, "--annotations=my data/mhaldetect/val_raw.json")[0] == 0
    for other in ("val_raw.json", "old_mhaldetect/val_raw.json"):
        status, _, errors = command(*flags, f"--annotations={other}")
        assert status == 1 and "rolebreak download" not in errors


def test_images_that_need_a_browser_are_explained_and_hold_up_nothing(server, command):
    status, out, errors = command("download", "amber,pope")
    assert status == 1 and "pope is complete" in out and "Apache-2.0" in out
    assert "drive.google.com" in errors and "data/amber/image/AMBER_1.jpg" in errors
    write(Path("data/amber/image/AMBER_1.jpg"), swatch(1))
    assert command("download", "amber")[0] == command("check", "--config=llava_7b_amber")[0] == 0


def test_cut_connections_are_continued(server, command):
    server.faults[LABELS.name] = ["cut"] * 4  # More often than a failure is tried again.
    server.faults[coco_name(7)] = ["cut", 503]
    assert command("download", "mhaldetect")[0] == 0
    assert LABELS.read_bytes() == server.published[LABELS.name]
    starts = [int(span[6:-1]) for span in ranges(server)[1:]]
    assert len(starts) == 4 and starts == sorted(set(starts))
    assert (PHOTOS / coco_name(7)).read_bytes() == server.files[f"/val2014/{coco_name(7)}"]


@pytest.mark.parametrize("later", [None, "ignores ranges"])
def test_a_second_run_continues_the_first(server, command, later):
    server.faults[LABELS.name] = ["cut", 503, 503, 503, later]
    status, _, errors = command("download", "mhaldetect")
    assert status == 1 and "answered 503" in errors and not LABELS.exists()
    kept = os.path.getsize(PARTIAL)
    assert command("download", "mhaldetect")[0] == 0 and ranges(server)[4:] == [f"bytes={kept}-"]
    assert LABELS.read_bytes() == server.published[LABELS.name]
    assert os.listdir(LABELS.parent) == [LABELS.name]


@pytest.mark.parametrize(
    ("left", "requests"),
    [(lambda whole: whole, 1), (lambda whole: whole + b"more", 2), (lambda _: b"other", 2)],
)
def test_any_unfinished_file_ends_as_the_published_one(server, command, left, requests):
    write(Path(PARTIAL), left(server.published[LABELS.name]))
    assert command("download", "mhaldetect")[0] == 0 and len(ranges(server)) == requests
    assert LABELS.read_bytes() == server.published[LABELS.name]


@pytest.mark.parametrize(
    ("faults", "message"),
    [([b"<p>Log in</p>"] * 3, "does not have the published SHA-256"), ([404], "answered 404")],
)
def test_a_wrong_or_absent_file_leaves_nothing(server, command, faults, message):
    server.faults[LABELS.name] = faults
    status, out, errors = command("download", "mhaldetect", "pope")
    assert status == 1 and message in errors and "pope is complete" in out
    assert os.listdir(LABELS.parent) == []


@pytest.mark.parametrize("faults", [[404], [b"<p>Log in</p>"] * 3, ["cut"] * 3])
def test_one_bad_image_is_named_and_the_others_arrive(server, command, faults):
    server.faults[coco_name(2)] = faults
    status, _, errors = command("download", "pope")
    assert status == 1 and "1 of its 3 images did not arrive" in errors and coco_name(2) in errors
    assert sorted(os.listdir(PHOTOS)) == [coco_name(1), coco_name(3)]


def test_a_server_that_is_down_is_named(server, command):
    assert command("download", "coco", "--limit=1")[0] == 0
    server.shutdown()
    server.server_close()
    status, _, errors = command("download", "coco")
    assert status == 1 and "39 of its 40 images" in errors
    assert errors.count(".jpg: Connection refused.") == 3


def test_a_full_disk_keeps_what_was_written(server, command, monkeypatch):
    class SmallDisk(io.FileIO):
        def write(self, chunk):
            if self.tell() > 500_000:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return super().write(chunk)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", lambda path, mode: SmallDisk(path, mode))
        status, _, errors = command("download", "mhaldetect")
    assert status == 1 and f"Cannot write {LABELS}: No space left on device." in errors
    kept = os.path.getsize(PARTIAL)
    assert command("download", "mhaldetect")[0] == 0 and ranges(server) == [None, f"bytes={kept}-"]


def test_a_file_of_the_users_is_never_replaced(server, command):
    write(LABELS, "my corrections")
    status, _, errors = command("download", "mhaldetect")
    assert status == 1 and "differs from the published file" in errors
    assert LABELS.read_text() == "my corrections" and not server.asked


def test_images_under_their_2017_names_are_not_fetched_again(server, command):
    write(PHOTOS / "train2017" / "000000000007.jpg", swatch(7))
    assert command("download", "mhaldetect")[0] == 0
    assert [name for name, _ in server.asked] == [LABELS.name, coco_name(8)]


def test_only_cocos_names_are_fetched(server, command):
    source = SOURCES["mhaldetect"]
    content = server.published[LABELS.name].replace(coco_name(7).encode(), b"../seven.jpg")
    write(LABELS, content)
    file = dataclasses.replace(source.files[0], sha256=hashlib.sha256(content).hexdigest())
    SOURCES["mhaldetect"] = dataclasses.replace(source, files=(file,))
    assert "not images of COCO's val2014: ../seven.jpg" in command("download", "mhaldetect")[2]
    assert not server.asked


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Name a download. The names are pope, amber"),
        (["pope", "hope"], "There is no download 'hope'"),
        (["coco", "--num_images=0"], "--num_images should be at least 1"),
        (["pope", "--output=memory://data"], "local files only"),
        (["pope", "--output=notes.txt"], "Cannot write to notes.txt"),
        (["pope", "--output=busy"], "Another download is writing to busy"),
    ],
)
def test_mistakes_are_named_before_any_request(server, command, arguments, message):
    write(Path("notes.txt"), "mine")
    os.mkdir("busy")
    with filelock.FileLock("busy/.download.lock"):
        status, _, errors = command("download", *arguments)
    assert status == 1 and message in errors and not server.asked
