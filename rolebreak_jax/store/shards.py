"""The feature store on disk: a manifest, Parquet shards, and `.npy` files for wide channels.

A shard holds a fixed run of images, so its rows do not depend on which host computed it. It gets
its name in one rename, after its wide files are written, so it is either whole or absent.
"""

import dataclasses
import json
import math
import uuid
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from etils import epath

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.store.format import (
    SELECTION_VERSION,
    Manifest,
    Response,
    Rows,
    Selection,
    read_manifest,
    read_selection,
    write_selection,
)
from rolebreak_jax.store.wide_channels import DTYPE, DamagedShardError, WideFile, write_wide_file
from rolebreak_jax.traces import WIDE_CHANNELS

_NOTES_KEY = b"rolebreak"
_READ_ERRORS = (OSError, ValueError, KeyError, TypeError, pa.ArrowException)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shard:
    """What was read from one shard."""

    index: int
    columns: dict[str, np.ndarray]
    responses: list[Response]
    wide_files: dict[str, WideFile]  # By channel.
    # What the model was given. Both are empty in the oldest shards: see `compat.py`.
    prompts: dict[str, str]  # By example id.
    evidence: dict[str, str]  # By image id, a digest of the pixels or the passage.


class Store:
    """The `features` folder of a workdir."""

    def __init__(self, workdir: storage.PathLike) -> None:
        self.folder = storage.as_path(workdir) / "features"
        if not self.exists(workdir):
            raise RoleBreakError(f"{workdir} has no features. Run `rolebreak extract` first.")
        self.manifest = read_manifest(self.folder / "manifest.json")
        self._selection: Selection | None = None

    @staticmethod
    def exists(workdir: storage.PathLike) -> bool:
        return storage.exists(storage.as_path(workdir) / "features" / "manifest.json")

    @classmethod
    def create(
        cls, workdir: storage.PathLike, manifest: Manifest, selection: Selection | None = None
    ) -> "Store":
        """Starts a store, or reopens one that was started with the same manifest.

        `selection` is saved only if the manifest's format version has one.
        """
        path = storage.as_path(workdir) / "features" / "manifest.json"
        if not cls.exists(workdir):
            if manifest.has_selection:
                write_selection(_selection_path(path.parent, manifest), selection or [])
            storage.write_json(path, dataclasses.asdict(manifest), overwrite=False)
        store = cls(workdir)
        store.refuse_differences(manifest)
        return store

    def refuse_differences(self, manifest: Manifest, ignoring: Collection[str] = ()) -> None:
        if differences := self.manifest.differences(manifest, ignoring):
            raise RoleBreakError(
                f"{self.folder} was started with other settings ({'; '.join(differences)}). "
                "Repeat those to resume it, or choose another --workdir."
            )

    def selection(self) -> Selection | None:
        """The examples that the store serves, or None if those are all that its shards hold."""
        if self._selection is None and self.manifest.has_selection:
            self._selection = read_selection(_selection_path(self.folder, self.manifest))
        return self._selection

    def select(self, manifest: Manifest, selection: Selection) -> None:
        """Makes the store serve other examples, from the moment that the manifest is replaced."""
        version = max(manifest.format_version, SELECTION_VERSION)
        manifest = dataclasses.replace(manifest, format_version=version)
        write_selection(_selection_path(self.folder, manifest), selection)
        storage.write_json(self.folder / "manifest.json", dataclasses.asdict(manifest))
        self.manifest, self._selection = manifest, selection

    def shard_path(self, index: int) -> epath.Path:
        return self.folder / f"shard-{index:05d}.parquet"

    def needed_shards(self) -> list[int]:
        if (selection := self.selection()) is None:
            return list(range(self.manifest.shards))
        return sorted({index for _, index in selection})

    def absent_shards(self) -> list[int]:
        """The needed shards that have not been written yet."""
        present = storage.names_in(self.folder)
        return [i for i in self.needed_shards() if self.shard_path(i).name not in present]

    def write_shard(
        self,
        index: int,
        rows: Rows,
        channels: Mapping[str, np.ndarray],
        responses: Sequence[Response] = (),
        prompts: Mapping[str, str] | None = None,
        evidence: Mapping[str, str] | None = None,
    ) -> None:
        """Writes N rows and their channels [N, ...]. The other arguments are as in `Shard`."""
        columns = {
            field.name: np.asarray(getattr(rows, field.name), field.metadata["dtype"])
            for field in dataclasses.fields(Rows)
        }
        # Wide files get a new name each time, so that two runs never mix their files and rows.
        attempt, wide_files, checksums = uuid.uuid4().hex[:8], {}, {}
        for name in self.manifest.channels:
            if name in WIDE_CHANNELS:
                wide_files[name] = f"{name}/{index:05d}-{attempt}.npy"
                checksums[name] = write_wide_file(self.folder / wide_files[name], channels[name])
            else:
                columns[name] = np.asarray(channels[name], np.float32)
        table = pa.table({name: _to_arrow(values) for name, values in columns.items()})
        notes = {
            "responses": [_stored_fields(response) for response in responses],
            "wide": wide_files,
            "checksums": checksums,
            "prompts": prompts or {},
            "evidence": evidence or {},
        }
        self._write_table(index, table, notes)

    def record_inputs(
        self, shard: Shard, prompts: dict[str, str], evidence: dict[str, str]
    ) -> Shard:
        """Adds what the model was given to a shard that does not record it, and returns it."""
        table, notes = self._read_table(shard.index, None)
        self._write_table(shard.index, table, notes | {"prompts": prompts, "evidence": evidence})
        return dataclasses.replace(shard, prompts=prompts, evidence=evidence)

    def read_shard(self, index: int, columns: Sequence[str] | None = None) -> Shard:
        """Reads the named columns, or all of them, and verifies their checksums.

        Wide files are checked here only for their length. Their rows are checked as they are read.
        """
        path = self.shard_path(index)
        table, notes = self._read_table(index, columns)
        try:
            wide_files = {}
            for name, file in notes["wide"].items():
                shape = (len(table), *self.manifest.channels[name])
                if (self.folder / file).stat().length < DTYPE.itemsize * math.prod(shape):
                    raise ValueError(f"{self.folder / file} is cut short")
                checksums = notes.get("checksums", {}).get(name)
                wide_files[name] = WideFile(self.folder / file, path, shape, checksums)
            return Shard(
                index=index,
                columns={name: _from_arrow(table[name]) for name in columns or table.column_names},
                responses=[Response(**fields) for fields in notes["responses"]],
                wide_files=wide_files,
                prompts=notes.get("prompts", {}),
                evidence=notes.get("evidence", {}),
            )
        except _READ_ERRORS as error:
            raise DamagedShardError(path, error) from error

    def _read_table(
        self, index: int, columns: Sequence[str] | None
    ) -> tuple[pa.Table, dict[str, Any]]:
        """A shard's columns, and the notes in its metadata."""
        path = self.shard_path(index)
        try:
            with path.open("rb") as file:
                parquet = pq.ParquetFile(file, page_checksum_verification=True, pre_buffer=False)
                table = parquet.read(columns, use_threads=False)
                return table, json.loads(parquet.metadata.metadata[_NOTES_KEY])
        except _READ_ERRORS as error:
            raise DamagedShardError(path, error) from error

    def _write_table(self, index: int, table: pa.Table, notes: Mapping[str, Any]) -> None:
        table = table.replace_schema_metadata()
        options: dict[str, Any] = {"write_page_checksum": True, "use_dictionary": False}
        with (
            storage.writing(self.shard_path(index)) as file,
            pq.ParquetWriter(file, table.schema, write_statistics=False, **options) as writer,
        ):
            writer.write_table(table)
            writer.add_key_value_metadata({_NOTES_KEY: json.dumps(notes)})


def _selection_path(folder: epath.Path, manifest: Manifest) -> epath.Path:
    return folder / f"selection-{manifest.inputs[:16]}.json"


def _to_arrow(values: np.ndarray) -> pa.Array:
    if values.dtype.kind == "U":
        return pa.array(values.tolist(), pa.string())
    array = pa.array(values.reshape(-1))
    for size in reversed(values.shape[1:]):
        array = pa.FixedSizeListArray.from_arrays(array, size)
    return array


def _from_arrow(column: pa.ChunkedArray) -> np.ndarray:
    array, shape = column.combine_chunks(), [len(column)]
    if pa.types.is_string(array.type):
        return np.array(array.to_pylist(), str)
    while pa.types.is_fixed_size_list(array.type):
        shape.append(array.type.list_size)
        array = array.flatten()
    return array.to_numpy().reshape(shape)


def _stored_fields(response: Response) -> dict[str, object]:
    # Earlier releases refuse a field that they do not know, so `answers` stands only if it is used.
    omitted = ("unsure",) if response.answers else ("unsure", "answers")
    return {name: value for name, value in vars(response).items() if name not in omitted}
