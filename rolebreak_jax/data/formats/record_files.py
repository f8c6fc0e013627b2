"""The records of one file, whatever its format. Its content decides, not its name."""

from collections.abc import Collection, Iterator
from typing import Any

from rolebreak_jax.data.formats import grids, json_text
from rolebreak_jax.data.formats.files import InputFile
from rolebreak_jax.data.formats.images import has_image_suffix
from rolebreak_jax.data.formats.names import CONVERSATIONS, KNOWN, USUAL
from rolebreak_jax.data.formats.records import Record, column_name
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.storage import PathLike


def read_records(path: PathLike) -> list[Record]:
    """All the rows of a file, with their columns as the file names them."""
    return list(stream_records(InputFile(path)))


def stream_records(file: InputFile, named: Collection[str] = ()) -> Iterator[Record]:
    """Reads a file's rows one at a time. `named` are the columns that `--columns` names."""
    if file.starts_with(b"PK\x03\x04"):
        records = grids.workbook_records(file, named)
    else:
        with file.text() as text:
            is_json = json_text.is_json(text.read(10_000), file.path)
        records = _json_records(file, named) if is_json else grids.text_records(file, named)
    if (first := next(records, None)) is None:
        raise RoleBreakError(f"{file.path} has no rows.")
    yield first
    yield from records


def _json_records(file: InputFile, named: Collection[str]) -> Iterator[Record]:
    with file.text() as text:
        scanner, is_first = json_text.Scanner(text, file.path), True
        while scanner.peek():
            origin = f"{file.path}, line {scanner.line}"
            rows: Any
            if scanner.peek() == "[":
                rows = scanner.items()
            else:
                value = scanner.value()
                is_alone = is_first and not scanner.peek() and isinstance(value, dict)
                if not is_alone or (rows := _unwrap(value, {*KNOWN, *named})) is None:
                    yield Record(value, origin)
                    rows = []
            for number, row in enumerate(rows, 1):
                is_name = type(row) is int or (isinstance(row, str) and has_image_suffix(row))
                where = f"{file.path if is_first else origin}, row {number}"
                yield Record({"image": row} if is_name else row, where)
            is_first = False


def _unwrap(document: dict[str, Any], known: set[str]) -> list[Any] | None:
    """The rows in a file that is one JSON object, or None if that object is itself a row."""
    fields = {column_name(key): value for key, value in document.items()}
    plain = {key: value for key, value in fields.items() if not isinstance(value, dict | list)}
    if not fields or plain.keys() & {*USUAL["image"], "context"} or fields.keys() & CONVERSATIONS:
        return None

    # The rows are in a list, as in {"prompt": "...", "results": [...]}.
    lists = {key: value for key, value in fields.items() if isinstance(value, list) and value}
    scores = {
        key: len(known.intersection(map(column_name, rows[0])))
        for key, rows in lists.items()
        if isinstance(rows[0], dict) and not rows[0].keys() & {"start", "bytes", "role"}
    }
    best = [key for key, score in scores.items() if score == max(scores.values())]
    if len(best) == 1 and (scores[best[0]] or not fields.keys() & known):
        shared = {key: plain[key] for key in USUAL["prompt"][:3] if key in plain}
        files = _file_names(lists.get("images", []) if best != ["images"] else [])
        return [_completed(row, shared, files) for row in lists[best[0]]]

    if fields.keys() & known:
        # The columns are in lists, or in objects by row number, as pandas writes them.
        columns = [dict(enumerate(c)) if isinstance(c, list) else c for c in fields.values()]
        if plain or any(column.keys() != columns[0].keys() for column in columns):
            return None
        if any(isinstance(cell, dict) for column in columns for cell in column.values()):
            return None
        return [{k: c[row] for k, c in zip(fields, columns, strict=True)} for row in columns[0]]

    if len(lists) == 1 and not has_image_suffix(next(iter(lists))):
        return next(iter(lists.values()))
    # Each key names a row, as in {"a.png": "A dog."} or {"v1_7": "A dog."}.
    role = "image" if all(map(has_image_suffix, document)) else "id"
    if role == "id" and not all(any(map(str.isdigit, key)) for key in plain):
        return None
    return [
        {role: key} | (value if isinstance(value, dict) else {"value": value})
        for key, value in document.items()
    ]


def _file_names(images: list[Any]) -> dict[str, Any]:
    """In COCO's format, a list beside the rows gives the file for each image's id."""
    return {str(i.get("id")): i.get("file_name") for i in images if isinstance(i, dict)}


def _completed(row: Any, shared: dict[str, Any], files: dict[str, Any]) -> Any:
    if not isinstance(row, dict):
        return row
    own = set(map(column_name, row))
    extra = {} if own.intersection(USUAL["prompt"][:3]) else shared
    if "file_name" not in own and (name := files.get(str(row.get("image_id")))):
        extra = extra | {"file_name": name}
    return extra | row
