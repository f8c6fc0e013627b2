import datasets
import pytest

from rolebreak_jax.data.benchmarks.check import benchmark_digest, check_benchmark
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import coco_name, pope_rows, red_of, swatch, without_origins, write

SUBSETS = ("adversarial", "popular", "random")
CARD = """---
configs:
- config_name: Full
  data_files:
  - split: random
    path: Full/random-*
- config_name: default
  data_files:
  - split: test
    path: data/test-*
---
"""


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")


def with_images(rows):
    return datasets.Dataset.from_list(rows).cast_column("image", datasets.Image())


def hub_pope(subsets=SUBSETS):
    return with_images(
        [
            {
                "id": str(number),
                "question_id": str(row["question_id"]),
                "question": row["text"],
                "answer": row["label"],
                "image_source": row["image"].removesuffix(".jpg"),
                "image": {"bytes": swatch(int(row["image"][-5])), "path": None},
                "category": subset,
            }
            for subset in subsets
            for number, row in enumerate(pope_rows())
        ]
    )


@pytest.mark.parametrize("form", ["saved", "splits", "parquet", "clone", "hub"])
def test_the_hubs_pope_equals_the_official_files(tmp_path, monkeypatch, form):
    source = str(tmp_path / "POPE")
    if form == "saved":
        hub_pope().save_to_disk(source)
    elif form == "splits":
        splits = {name: hub_pope([name]).remove_columns("category") for name in SUBSETS}
        datasets.DatasetDict(splits).save_to_disk(source)
    elif form == "parquet":
        hub_pope().to_parquet(source := source + ".parquet")
    elif form == "clone":
        write(tmp_path / "POPE/README.md", CARD)
        hub_pope().to_parquet(f"{source}/data/test-00000-of-00001.parquet")
        hub_pope(["random"]).to_parquet(f"{source}/Full/random-00000-of-00001.parquet")
    else:
        source = "lmms-lab/POPE"
        monkeypatch.setattr(datasets, "load_dataset", {source: {"test": hub_pope()}}.__getitem__)

    paths = [write(tmp_path / f"coco_pope_{name}.json", pope_rows()) for name in SUBSETS]
    official, benchmark = load_benchmark("pope", paths), load_benchmark("pope", [source])
    assert without_origins(benchmark) == without_origins(official)
    assert benchmark_digest(benchmark) == benchmark_digest(official)
    assert [red_of(benchmark.evidence(coco_name(number))) for number in (7, 3)] == [7, 3]


def test_embedded_images_are_told_apart_by_content(tmp_path):
    stored = [(1, None), (1, None), (2, "x.png"), (3, "x.png")]
    rows = [
        {"image": {"bytes": swatch(red), "path": path}, "question": "Red?", "label": True}
        for red, path in stored
    ]
    with_images(rows).save_to_disk(tmp_path / "mine")
    benchmark = load_benchmark("custom", [tmp_path / "mine"])
    assert [red_of(benchmark.evidence(e.image_id)) for e in benchmark.examples] == [1, 1, 2, 3]
    assert check_benchmark(benchmark)["images"] == 3


def test_embedded_images_are_decoded_only_when_used(tmp_path):
    row = {"image": {"bytes": b"junk", "path": "x.png"}, "question": "Red?", "label": "no"}
    with_images([row]).save_to_disk(tmp_path / "mine")
    benchmark = load_benchmark("custom", [tmp_path / "mine"])
    with pytest.raises(RoleBreakError, match=r"x\.png: it is corrupt.*mine, row 1"):
        check_benchmark(benchmark)


def test_class_numbers_mean_their_names(tmp_path):
    dataset = datasets.Dataset.from_list([{"image": "a.jpg", "question": "Red?", "label": 0}])
    dataset = dataset.cast_column("label", datasets.ClassLabel(names=["yes", "no"]))
    dataset.save_to_disk(tmp_path / "mine")
    assert load_benchmark("custom", [tmp_path / "mine"]).examples[0].truth is True


@pytest.mark.parametrize(
    "spans", [[{"start": 2, "end": 5, "label": 0}], {"start": [2], "end": [5], "label": [0]}]
)
def test_spans_in_a_dataset(tmp_path, spans):
    number = datasets.Value("int64")
    label = datasets.ClassLabel(names=["hallucinated", "faithful"])
    fields = {"start": number, "end": number, "label": label}
    as_lists = {name: datasets.List(kind) for name, kind in fields.items()}
    row = {"image": "a.jpg", "prompt": "Say.", "response": "A dog.", "spans": spans}
    feature = datasets.List(fields) if isinstance(spans, list) else as_lists
    datasets.Dataset.from_list([row]).cast_column("spans", feature).save_to_disk(tmp_path / "mine")
    (span,) = load_benchmark("custom", [tmp_path / "mine"]).examples[0].spans
    assert (span.start, span.end, span.hallucinated) == (2, 5, True)


def test_unreadable_sources(tmp_path):
    write(tmp_path / "texts/a.json", pope_rows())
    pointer = write(tmp_path / "a.parquet", "version https://git-lfs.github.com/spec/v1\n")
    for source, message in [
        (tmp_path / "texts", "Name the annotation files"),
        (tmp_path / "absent.parquet", "No such file"),
        (pointer, "git lfs pull"),
        ("nobody/nothing", "not on this disk, and cannot be loaded from the hub"),
    ]:
        with pytest.raises(RoleBreakError, match=message):
            load_benchmark("pope", [source])
