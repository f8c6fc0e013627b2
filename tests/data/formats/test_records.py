import csv
import io
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rolebreak_jax.data.benchmarks.check import benchmark_digest
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.formats import files
from rolebreak_jax.data.formats.records import MAX_TEXT_CHARS, read_records
from rolebreak_jax.errors import RoleBreakError
from tests.data.samples import INSTRUCTION, json_lines, without_origins, write

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)
ROWS = [
    {"id": 1, "image": "a.jpg", "question": 'Is the café "open", or not; say?', "label": "yes"},
    {"id": 2, "image": "b.jpg", "question": "Is there a dog in the image?", "label": "no"},
]
LINES = json_lines(ROWS)


def as_csv(rows, delimiter=","):
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(rows[0]), delimiter=delimiter)
    writer.writeheader()
    writer.writerows(rows)
    return buffer.getvalue()


def changed(**columns):
    return [
        row | {name: values[i] for name, values in columns.items()} for i, row in enumerate(ROWS)
    ]


VARIANTS = {
    "array": json.dumps(ROWS, indent=2),
    "wrapped": json.dumps({"version": 1, "data": ROWS}),
    "crlf and blank lines": "\r\n" + LINES.replace("\n", "\r\n\r\n"),
    "bom": LINES.encode("utf-8-sig"),
    "utf-16": LINES.encode("utf-16"),
    "utf-16 without a mark": LINES.encode("utf-16-be"),
    "windows' code page": LINES.encode("cp1252"),
    "fenced": f"```json\n{LINES}```\n",
    "decomposed": LINES.replace("é", "e\u0301"),
    "no-break spaces": LINES.replace("a dog", "a\u00a0dog"),
    "capitals": changed(label=["YES", " No. "]),
    "booleans": changed(label=[True, False]),
    "numbers": changed(label=[1, 0.0]),
    "ids": changed(id=["1", 2.0]),
    "dotted paths": changed(image=["./a.jpg", ".\\b.jpg"]),
    "instruction": changed(question=[f"{row['question']} {INSTRUCTION}" for row in ROWS]),
    "other names": LINES.replace('"question"', '"Query "').replace('"label"', '"truth"'),
    "csv": as_csv(ROWS),
    "semicolons": "sep=;\n" + as_csv(ROWS, ";"),
    "title": "My questions, by image\n\n" + as_csv(ROWS) + ",,,\n",
    "unicode text": as_csv(ROWS, "\t").encode("utf-16"),
    "joined tables": as_csv(ROWS[:1]) + "\ufeff" + as_csv(ROWS[1:]),
}


@pytest.mark.parametrize("suffix", [".json", ".csv"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_like_the_clean_file(tmp_path, variant, suffix):
    clean = load_benchmark("custom", [write(tmp_path / "clean.jsonl", ROWS)])
    other = load_benchmark("custom", [write(tmp_path / f"other{suffix}", VARIANTS[variant])])
    assert [example.truth for example in other.examples] == [True, False]
    assert without_origins(other) == without_origins(clean)
    assert benchmark_digest(other) == benchmark_digest(clean)


HEADER = "image,question,label\n"
REFUSED = {
    "has no rows": "",
    "line 1: byte 0xf1 is not valid UTF-8": LINES.replace("café", "piñata").encode("cp1252"),
    "line 2, column .*cut short": LINES[:-2],
    "line 3: expected an object": LINES + "7\n",
    "line 2: 'label' is 'maybe'": changed(label=["yes", "maybe"]),
    "line 2: 'label' is empty": changed(label=["yes", float("nan")]),
    "line 1: 'label' and 'answer' disagree": changed(answer=["no", "no"]),
    "line 1: 'question' should be text": changed(question=[["a"], "b"]),
    "line 2: the id '1' is also that of .*line 1": changed(id=[1, "1"]),
    "two different values for 'label'": '{"label": "yes", "label": "no"}',
    "half of a Unicode character": LINES.replace("é", "\\ud83d"),
    "the limit is 1,000,000": changed(question=["x" * (MAX_TEXT_CHARS + 1), "b"]),
    "line 1: .*nested more than 64": "[" * 65 + "]" * 65,
    "nested more than 64 levels": "[" * 1_000_000,
    "line 2: .*double quotes around": HEADER + "a.jpg,Red, or blue?,yes\n",
    "line 3: not valid CSV": HEADER + 'a.jpg,Red?,yes\nb.jpg,"Blue?,no\n',
    "two columns are called 'label'": "image,question,label,Label\na,b,yes,no\n",
    "neither JSON nor a table": "a.jpg,Red?,yes\n",
    "spreadsheet": b"PK\x03\x04...",
    "git lfs pull": "version https://git-lfs.github.com/spec/v1\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause(tmp_path, message):
    with pytest.raises(RoleBreakError, match=rf"mine\.json.*{message}"):
        load_benchmark("custom", [write(tmp_path / "mine.json", REFUSED[message])])


def test_a_file_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10)
    with pytest.raises(RoleBreakError, match="over the limit of 10 bytes"):
        read_records(write(tmp_path / "big.jsonl", ROWS))


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "rows.txt"


TEXT = st.text(st.characters(exclude_categories=["Cs"]) | st.sampled_from(',;\t|"\r\n\u2028\\'))
WRITERS = [json_lines, json.dumps, as_csv, lambda rows: as_csv(rows, ";")]


@SEEDED
@given(
    texts=st.lists(TEXT, min_size=1, max_size=4),
    writer=st.sampled_from(WRITERS),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_any_text_survives_any_format(scratch, texts, writer, encoding):
    rows = [{"image": "a.jpg", "response": f"<{text}>"} for text in texts]
    read = read_records(write(scratch, writer(rows).encode(encoding)))
    assert [row.fields for row in read] == rows


NAMES = "id image question label response spans start end text type images annotations caption"
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-1, 3)
    | st.floats()
    | st.sampled_from(["yes", "", "a"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(NAMES.split()), inner)
    ),
    max_leaves=8,
)
SPAN = {"start": 0, "end": 1, "label": "ACCURATE"}
VALID = ROWS[0] | {"type": "relation", "response": "A dog.", "spans": [SPAN]}
DAMAGED = st.one_of(
    st.binary(),
    st.builds(
        lambda key, value: json.dumps(VALID | {key: value}), st.sampled_from(list(VALID)), VALUES
    ),
    st.builds(
        lambda key, value: json.dumps(VALID | {"spans": [SPAN | {key: value}]}),
        st.sampled_from([*SPAN, "text", "hallucinated"]),
        VALUES,
    ),
    st.builds(lambda cut, text: as_csv(ROWS)[:cut] + text, st.integers(0, 100), TEXT),
    VALUES.map(json.dumps),
)


@SEEDED
@given(DAMAGED)
def test_damaged_files_are_read_or_refused_by_name(scratch, content):
    path = write(scratch, content)
    for name in ("pope", "amber", "mhaldetect", "coco", "custom"):
        try:
            assert load_benchmark(name, [path]).examples
        except RoleBreakError as error:
            assert path in str(error)
