"""Seeded properties: one table reads back the same in every shape that is supported."""

import base64
import csv
import io
import json
import os
import threading
import tracemalloc

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.formats import files
from rolebreak_jax.data.formats.files import Scanner, only_code_page
from rolebreak_jax.data.formats.records import read_records
from rolebreak_jax.data.inputs import Inputs
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import json_lines, red_of, swatch, write

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=70)
# Excel cannot hold control characters, and XML turns a carriage return into a line feed.
SIGNS = st.characters(exclude_categories=["Cs", "Cc", "Cn"]) | st.sampled_from(',;\t|"\n\\{[')
ROWS = st.lists(
    st.fixed_dictionaries(
        {
            "red": st.integers(0, 2),
            "prompt": st.text("abcé ,;\"'", max_size=8).map(lambda s: f"Is there a x{s}x?"),
            "response": st.text(SIGNS, max_size=12).map(lambda text: f"A{text}."),
            "truth": st.booleans(),
        }
    ),
    min_size=1,
    max_size=4,
)
# The names of the image, prompt, response and truth. The last set needs `--columns`.
NAMES = [
    ("image", "question", "response", "label"),
    ("Image Path", "Prompt", "Prediction", "Answer"),
    ("file_name", "prompt", "text", "gt_answer"),
    ("img", "text", "caption", "ground_truth"),
    ("image", "query", "answer", "ground_truth"),
    ("input_media", "input", "filtered_resps", "target"),
    ("photo", "asked", "said", "gold"),
]
IMAGES = [
    lambda red: f"{red}.png",
    lambda red: f"./{red}.PNG",
    lambda red: base64.b64encode(swatch(red)).decode(),
    lambda red: f"data:image/png;base64,{base64.b64encode(swatch(red)).decode()}",
]


def delimited(rows, delimiter):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows([rows[0], *(row.values() for row in rows)])
    return buffer.getvalue()


def workbook(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for cells in (["My results"], [], list(rows[0]), *(list(row.values()) for row in rows)):
        book.active.append(cells)
    book.save(buffer)
    return buffer.getvalue()


TEXT_SHAPES = [
    json_lines,
    lambda rows: json.dumps(rows, indent=1),
    lambda rows: json.dumps({"model": "m", "scores": [0.5], "results": rows}),
    lambda rows: json.dumps({name: [row[name] for row in rows] for name in rows[0]}),
    lambda rows: json.dumps({f"v{number}": row for number, row in enumerate(rows)}),
    *(lambda rows, delimiter=delimiter: delimited(rows, delimiter) for delimiter in ",;\t|"),
]
WRITERS = st.just(workbook) | st.builds(
    lambda shape, encoding: lambda rows: shape(rows).encode(encoding),
    st.sampled_from(TEXT_SHAPES),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shapes")
    for red in range(3):
        write(folder / f"{red}.png", swatch(red))
    return folder


def assert_reads_back(rows, folder, paths, columns=()):
    """Both `detect` and `check` find the rows' values."""
    requests = Inputs(paths, prompt="Unused.", images=str(folder), columns=columns)
    assert [(red_of(r.evidence()), r.prompt, r.response) for r in requests] == [
        (row["red"], row["prompt"], row["response"]) for row in rows
    ]
    options = {"images": str(folder), "columns": columns, "answer_instruction": ""}
    benchmark = load_benchmark("custom", paths, **options)
    assert [
        (red_of(benchmark.evidence(e.image_id)), e.prompt, e.truth) for e in benchmark.examples
    ] == [(row["red"], " ".join(row["prompt"].split()), row["truth"]) for row in rows]


def flat(rows, names, image=IMAGES[0]):
    values = [
        (image(r["red"]), r["prompt"], r["response"], "yes" if r["truth"] else "no") for r in rows
    ]
    return [dict(zip(names, row, strict=True)) for row in values]


@pytest.mark.slow
@SEEDED
@given(ROWS, st.sampled_from(NAMES), st.sampled_from(IMAGES), WRITERS, st.permutations(range(4)))
def test_any_names_in_any_file(folder, rows, names, image, writer, order):
    table = [{names[i]: row[names[i]] for i in order} for row in flat(rows, names, image)]
    roles = ("image", "prompt", "response", "truth")
    columns = [f"{r}={n}" for r, n in zip(roles, names, strict=True) if names == NAMES[-1]]
    assert_reads_back(rows, folder, [write(folder / "rows", writer(table))], columns)


CONVERSATIONS = [
    lambda image, prompt, response: {
        "image": image,
        "conversations": [{"from": "human", "value": prompt}, {"from": "gpt", "value": response}],
    },
    lambda image, prompt, response: {
        "images": [image],
        "messages": [
            {"role": "system", "content": "Be brief and kind."},
            {"role": "user", "content": [{"type": "image"}, {"type": "text", "text": prompt}]},
            {"role": "assistant", "content": [{"type": "text", "text": response}]},
        ],
    },
    lambda image, prompt, response: {
        "messages": [
            {"role": "user", "content": [{"text": prompt}, {"image_url": {"url": image}}]}
        ],
        "choices": [{"message": {"role": "assistant", "content": response}}],
    },
]


@settings(SEEDED, max_examples=20)
@given(
    ROWS, st.sampled_from(CONVERSATIONS), st.sampled_from(IMAGES), st.sampled_from(TEXT_SHAPES[:3])
)
def test_conversations(folder, rows, talk, image, shape):
    table = [
        talk(image(r["red"]), r["prompt"], r["response"]) | {"label": r["truth"]} for r in rows
    ]
    assert_reads_back(rows, folder, [write(folder / "rows", shape(table))])


@settings(SEEDED, max_examples=20)
@given(ROWS, WRITERS, WRITERS, st.booleans(), st.data())
def test_two_files_joined_by_id(folder, rows, first, second, swapped, data):
    asked = flat(rows, ("image", "text", "reply", "label"))
    answers = [{"question_id": id, "text": row.pop("reply")} for id, row in enumerate(asked)]
    asked = data.draw(st.permutations([row | {"question_id": id} for id, row in enumerate(asked)]))
    paths = [write(folder / "answers", first(answers)), write(folder / "asked", second(asked))]
    assert_reads_back(rows, folder, paths[::-1] if swapped else paths)


EXAMPLE = [{"red": 2, "prompt": "Is it red?", "response": 'It is "red".', "truth": True}]


def test_parquet(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path)
    pq.write_table(pa.Table.from_pylist(flat(EXAMPLE, NAMES[1], swatch)), tmp_path / "r.parquet")
    assert_reads_back(EXAMPLE, folder, [tmp_path / "r.parquet"])


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_columns_by_number(folder, delimiter):
    path = write(folder / "rows", delimiter.join(["yes", "2.png", "Is it red?", 'It is "red".']))
    assert_reads_back(EXAMPLE, folder, [path], ["truth=1", "image=2", "prompt=3", "response=4"])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["image\na.png\n"], daemon=True).start()
    assert [request.image_id for request in Inputs(pipe, prompt="Say.")] == ["a.png"]


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=9),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=6,
)


@SEEDED
@given(
    st.lists(JSON, max_size=4), st.sampled_from([None, 1]), st.integers(1, 9), st.integers(0, 60)
)
def test_json_in_pieces_equals_json_at_once(values, indent, chunk, cut):
    whole = json.dumps(values, indent=indent)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "_CHUNK", chunk)
        scanner = Scanner(io.StringIO(whole), "file")
        assert (scanner.peek(), list(scanner.items()), scanner.peek()) == ("[", values, "")
        if 0 < cut < len(whole):
            with pytest.raises(json.JSONDecodeError) as expected:
                json.loads(whole[:cut])
            place = f"line {expected.value.lineno}, column {expected.value.colno}:"
            scanner = Scanner(io.StringIO(whole[:cut]), "file")
            with pytest.raises(RoleBreakError, match=place):
                scanner.peek(), list(scanner.items())


@pytest.mark.parametrize("shape", [json_lines, json.dumps, lambda rows: delimited(rows, ",")])
def test_memory_does_not_grow_with_the_file(tmp_path, shape):
    def peak(count):
        rows = [{"id": id, "image": "a.png", "response": "A dog. " * 600} for id in range(count)]
        path = write(tmp_path / "rows", shape(rows))
        tracemalloc.start()
        try:
            assert sum(1 for _ in Inputs(path, prompt="Say.")) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(600) < peak(200) + 200_000  # The file grows by 1,700,000 bytes.


SENTENCES = {
    "cp1252": [
        "Is the café open?",
        "It\u2019s a \u201cdog\u201d",
        "Eine große Tür",
        "Un niño pequeño",
    ],
    "cp1250": ["Na stole leží kočka", "Żółty pies i łódź"],
    "cp1251": ["На столе лежит кошка, а рядом стоит чашка"],  # noqa: RUF001
    "cp1253": ["Ένας σκύλος στο πάρκο"],
    "cp1254": ["Ağaçta bir kuş var"],
    "gbk": ["图中有一只狗在草地上跑", "图中有狗吗"],
    "cp950": ["圖中有一隻狗在草地上跑"],
    "cp932": ["画像に犬がいますか"],
    "cp949": ["이미지에 개가 있습니까"],
    "mac_roman": ["Is the café open?", "The dog\u2019s ball", "Eine große Tür"],
    "cp850": ["Is the café open?", "Ein schöner Bär"],
    "koi8_r": ["На столе лежит кошка"],  # noqa: RUF001
}


@pytest.mark.parametrize("page", SENTENCES)
def test_a_code_page_is_recognised_or_refused_but_never_misread(page):
    for text in SENTENCES[page]:
        found = only_code_page([text.encode(page)])
        assert found is None or text.encode(page).decode(found) == text


@pytest.mark.parametrize("page", ["cp1252", "cp1251", "cp932"])
def test_an_unambiguous_code_page_is_read(tmp_path, page):
    text = SENTENCES[page][0]
    (row,) = read_records(write(tmp_path / "r.csv", f'response\n"{text}"\n'.encode(page)))
    assert row.fields == {"response": text}
