"""The rows behind one `--annotations` entry: a text file, or a `datasets` dataset."""

import dataclasses
import functools
import hashlib
import os
import re
from collections.abc import Sequence
from typing import Any

from rolebreak_jax.data.formats import evidence, files, records
from rolebreak_jax.data.formats.records import Record
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.storage import as_path

_FILE_SUFFIXES = (".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".txt", ".parquet")
_SAVED_MARKERS = ("state.json", "dataset_dict.json")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Table:
    name: str  # A file's stem or a dataset's split, which may name a subset.
    records: Sequence[Record]
    # Embedded images, by the name that the records give them.
    images: dict[str, evidence.Fetch] = dataclasses.field(default_factory=dict)


def read_tables(sources: Sequence[str]) -> list[Table]:
    """One table for each file, and one for each split of a dataset."""
    owners: dict[str, str] = {}
    return [table for source in sources for table in _read_source(source, owners)]


def _read_source(source: str, owners: dict[str, str]) -> list[Table]:
    path = as_path(source)
    if not (path.suffix.lower() == ".parquet" or path.is_dir() or _is_hub_id(source)):
        return [Table(name=path.stem, records=records.read_records(source))]
    splits = _load_splits(source)
    tables = [
        _table(split, name or path.stem, f"{source}, split {name}" if name else source, owners)
        for name, split in splits.items()
    ]
    if not any(table.records for table in tables):
        raise RoleBreakError(f"{source} has no rows.")
    return tables


def _is_hub_id(source: str) -> bool:
    return (
        bool(re.fullmatch(r"\w[\w.-]*/[\w.-]+", source))
        and not source.lower().endswith(_FILE_SUFFIXES)
        and not os.path.exists(source)
    )


def _load_splits(source: str) -> dict[str, Any]:
    path = as_path(source)
    is_saved = any((path / marker).exists() for marker in _SAVED_MARKERS)
    if path.is_dir() and not is_saved:
        patterns = ("*.parquet", "*/*.parquet", "*/*/*.parquet", "metadata.*", "*/metadata.*")
        if not any(any(path.glob(pattern)) for pattern in patterns):
            raise RoleBreakError(
                f"{source} is a folder, but holds no saved dataset and no Parquet files. "
                "Name the annotation files themselves, with commas between."
            )
    elif not is_saved and not _is_hub_id(source) and not path.exists():
        raise RoleBreakError(f"Cannot read {source}: No such file or directory.")

    import datasets  # Slow to import, and most files do not need it.

    try:
        if is_saved:
            loaded = datasets.load_from_disk(str(path))
        elif path.is_dir() or _is_hub_id(source):
            loaded = datasets.load_dataset(str(path))
        else:
            loaded = datasets.Dataset.from_parquet(str(path))
    except Exception as error:  # The hub, Arrow and the file system each have their own types.
        cause = str(error.__cause__ or error).strip().partition("\n")[0].rstrip(".")
        if _is_hub_id(source):
            raise RoleBreakError(
                f"{source} is not on this disk, and cannot be loaded from the hub: {cause}."
            ) from error
        advice = " In a Git clone, run `git lfs pull`." if "magic bytes" in cause else ""
        raise RoleBreakError(f"Cannot read the dataset {source}: {cause}.{advice}") from error
    return dict(loaded) if isinstance(loaded, dict) else {"": loaded}


def _table(dataset: Any, name: str, origin: str, owners: dict[str, str]) -> Table:
    import datasets

    features = dataset.features
    pictures = [key for key, kind in features.items() if _holds_images(kind, datasets)]
    plain = [key for key in features if key not in pictures]
    rows = [
        Record({key: _named(row[key], features[key]) for key in plain}, f"{origin}, row {number}")
        for number, row in enumerate(dataset.data.table.select(plain).to_pylist(), 1)
    ]
    if len(pictures) > 1:
        pictures = [key for key in pictures if records.column_name(key) == "image"]
        if not pictures:
            raise RoleBreakError(f"{origin} has several columns of images. Call one 'image'.")
    if not pictures:
        return Table(name=name, records=rows)

    column = dataset.data.column(pictures[0])  # Memory-mapped: nothing is read until it is used.
    images: dict[str, evidence.Fetch] = {}
    for index, row in enumerate(rows):
        fetch = functools.partial(_fetch, column, index, row.origin)
        _name_image(row, column[index], fetch, owners)
        images.setdefault(evidence.image_name(row), fetch)
    return Table(name=name, records=rows, images=images)


def _name_image(row: Record, cell: Any, fetch: evidence.Fetch, owners: dict[str, str]) -> None:
    """Sets the row's `image` to a name: a column's, the stored file's, or a hash of the bytes.

    Only base names are stored, and splits may each count from 0, so `owners` records the picture
    that first had each name.
    """
    naming = ("image_source", *records.IMAGE)
    name = evidence.image_name(row, *naming) if row.find(*naming) else ""
    if not evidence.is_coco_name(name):  # Those are unique, which saves reading all of POPE.
        source = fetch()
        if isinstance(source, str):
            name = source
        else:
            hashed = f"image-{hashlib.sha256(source).hexdigest()[:16]}"
            stored = cell["path"].as_py() if cell.type.num_fields else None
            name = name or re.split(r"[/\\]", stored or "")[-1].strip() or hashed
            if owners.setdefault(name, hashed) != hashed:
                name = hashed
    row.fields["image"] = name


def _holds_images(feature: Any, datasets: Any) -> bool:
    if isinstance(feature, dict):
        return set(feature) == {"bytes", "path"}
    return isinstance(feature, datasets.Image) or getattr(feature, "dtype", "").endswith("binary")


def _named(value: Any, feature: Any) -> Any:
    """Class numbers as their names: class 0 may well be "yes"."""
    if isinstance(value, list):
        return [_named(item, getattr(feature, "feature", None)) for item in value]
    if isinstance(value, dict) and isinstance(feature, dict):
        return {key: _named(item, feature.get(key)) for key, item in value.items()}
    if isinstance(value, int) and hasattr(feature, "names"):
        return feature.names[value] if 0 <= value < len(feature.names) else None
    return value


def _fetch(column: Any, index: int, origin: str) -> bytes | str:
    cell = column[index].as_py()
    source = cell["bytes"] or cell["path"] if isinstance(cell, dict) else cell
    if not source:
        raise RoleBreakError(f"{origin}: the image is empty.")
    if isinstance(source, str) and "://" in source:
        raise RoleBreakError(f"{origin}: the image is an address, {files.quoted(source)}.")
    return source
