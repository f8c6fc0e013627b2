"""Records from a `datasets` dataset: on the hub, saved in a folder, or in Parquet files."""

import functools
import os
import re
from collections.abc import Iterator
from typing import Any

from rolebreak_jax.data.formats.evidence import StoredImage
from rolebreak_jax.data.formats.records import Record
from rolebreak_jax.errors import RoleBreakError, quoted
from rolebreak_jax.storage import as_path

_FILE_SUFFIXES = (".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".txt", ".parquet", ".xlsx")
_SAVED_MARKERS = ("state.json", "dataset_dict.json")
_ROWS_AT_ONCE = 256


def is_dataset(source: str) -> bool:
    path = as_path(source)
    return path.suffix.lower() == ".parquet" or path.is_dir() or _is_hub_id(source)


def holds_dataset(folder: str) -> bool:
    """Whether a folder holds a saved dataset, Parquet files, or images with a metadata file."""
    patterns = ("*.parquet", "*/*.parquet", "*/*/*.parquet", "metadata.*", "*/metadata.*")
    return any(any(as_path(folder).glob(pattern)) for pattern in (*_SAVED_MARKERS, *patterns))


def _is_hub_id(source: str) -> bool:
    return (
        bool(re.fullmatch(r"\w[\w.-]*/[\w.-]+", source))
        and not source.lower().endswith(_FILE_SUFFIXES)
        and not os.path.exists(source)
    )


def load_splits(source: str) -> dict[str, Any]:
    """Each split of the dataset by name. A dataset without splits has the name ""."""
    path = as_path(source)
    is_saved = any((path / marker).exists() for marker in _SAVED_MARKERS)
    if path.is_dir():
        if not holds_dataset(source):
            raise RoleBreakError(
                f"{source} is a folder, but holds no saved dataset and no Parquet files. "
                "Name the annotation files themselves, with commas between."
            )
    elif not _is_hub_id(source) and not path.exists():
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


def dataset_records(dataset: Any, origin: str) -> Iterator[Record]:
    """The rows of one split. Its images stay in the memory-mapped file until they are used."""
    import datasets

    features, table = dataset.features, dataset.data.table
    pictures = {key: table[key] for key, kind in features.items() if _holds_images(kind, datasets)}
    plain = table.select([key for key in features if key not in pictures])
    for start in range(0, len(table), _ROWS_AT_ONCE):
        rows = plain.slice(start, _ROWS_AT_ONCE).to_pylist()
        for index, row in enumerate(rows[: len(table) - start], start):
            where = f"{origin}, row {index + 1}"
            fields = {key: _named(value, features[key]) for key, value in row.items()}
            for key, column in pictures.items():
                fields[key] = _stored(column[index], where)
            yield Record(fields, where)


def _stored(cell: Any, origin: str) -> StoredImage | None:
    if not cell.is_valid:
        return None
    path = cell["path"].as_py() if cell.type.num_fields else None
    return StoredImage(functools.partial(_fetch, cell, origin), path)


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


def _fetch(scalar: Any, origin: str) -> bytes | str:
    cell = scalar.as_py()
    source = cell["bytes"] or cell["path"] if isinstance(cell, dict) else cell
    if not source:
        raise RoleBreakError(f"{origin}: the image is empty.")
    if isinstance(source, str) and "://" in source:
        raise RoleBreakError(f"{origin}: the image is an address, {quoted(source)}.")
    return source
