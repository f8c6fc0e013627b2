"""The feature store on disk: a manifest, Parquet shards, and `.npy` files for wide channels.

A shard holds a fixed run of images, so its rows do not depend on who computed it. It appears in
one rename, after the wide files that it names, so it is either whole or absent.
"""

import dataclasses
import json
import math
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from etils import epath

from rolebreak_jax import storage
from rolebreak_jax.engine.channels import WIDE_CHANNELS
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.extraction.manifest import Manifest, read_manifest
from rolebreak_jax.extraction.rows import Response, Rows

_NOTES_KEY = b"rolebreak"
_READ_ERRORS = (OSError, ValueError, KeyError, TypeError, pa.ArrowException)


class DamagedShardError(RoleBreakError):
    def __init__(self, path: epath.Path, cause: object) -> None:
        super().__init__(
            f"{path} is damaged ({reason(cause)}). Run `rolebreak extract` again to redo that "
            "shard alone."
        )


@dataclasses.dataclass(frozen=True)
class Shard:
    columns: dict[str, np.ndarray]
    responses: list[Response]
    wide_files: dict[str, epath.Path]


class Store:
    """The `features` folder of a workdir."""

    def __init__(self, workdir: storage.PathLike) -> None:
        self.folder = storage.as_path(workdir) / "features"
        if not self.exists(workdir):
            raise RoleBreakError(f"{workdir} has no features. Run `rolebreak extract` first.")
        self.manifest = read_manifest(self.folder / "manifest.json")

    @staticmethod
    def exists(workdir: storage.PathLike) -> bool:
        return storage.exists(storage.as_path(workdir) / "features" / "manifest.json")

    @classmethod
    def create(cls, workdir: storage.PathLike, manifest: Manifest) -> "Store":
        """Starts a store, or reopens one that was started with the same manifest."""
        path = storage.as_path(workdir) / "features" / "manifest.json"
        if not cls.exists(workdir):
            storage.write_json(path, dataclasses.asdict(manifest), overwrite=False)
        store = cls(workdir)
        if differences := store.manifest.differences(manifest):
            raise RoleBreakError(
                f"{store.folder} was started with other settings ({'; '.join(differences)}). "
                "Repeat those to resume it, or choose another --workdir."
            )
        return store

    def shard_path(self, index: int) -> epath.Path:
        return self.folder / f"shard-{index:05d}.parquet"

    def absent_shards(self) -> list[int]:
        present = storage.names_in(self.folder)
        return [i for i in range(self.manifest.shards) if self.shard_path(i).name not in present]

    def write_shard(
        self,
        index: int,
        rows: Rows,
        channels: Mapping[str, np.ndarray],
        responses: Sequence[Response] = (),
    ) -> None:
        columns = {
            field.name: np.asarray(getattr(rows, field.name), field.metadata["dtype"])
            for field in dataclasses.fields(Rows)
        }
        # Named afresh each time, so that two runs never pair one's rows with the other's files.
        attempt, wide_files = uuid.uuid4().hex[:8], {}
        for name in self.manifest.channels:
            if name in WIDE_CHANNELS:
                wide_files[name] = f"{name}/{index:05d}-{attempt}.npy"
                with storage.writing(self.folder / wide_files[name]) as file:
                    values = np.ascontiguousarray(channels[name], np.float16)
                    header = np.lib.format.header_data_from_array_1_0(values)
                    np.lib.format.write_array_header_1_0(file, header)
                    file.write(values.reshape(-1).view(np.uint8).data)
            else:
                columns[name] = np.asarray(channels[name], np.float32)
        table = pa.table({name: _to_arrow(values) for name, values in columns.items()})
        notes = {"responses": [dataclasses.asdict(r) for r in responses], "wide": wide_files}
        options: dict[str, Any] = {"write_page_checksum": True, "use_dictionary": False}
        with (
            storage.writing(self.shard_path(index)) as file,
            pq.ParquetWriter(file, table.schema, write_statistics=False, **options) as writer,
        ):
            writer.write_table(table)
            writer.add_key_value_metadata({_NOTES_KEY: json.dumps(notes)})

    def read_shard(self, index: int, columns: Sequence[str] | None = None) -> Shard:
        """Reads and checksums the named columns, or all of them."""
        path = self.shard_path(index)
        try:
            with path.open("rb") as file:
                parquet = pq.ParquetFile(file, page_checksum_verification=True, pre_buffer=False)
                table = parquet.read(columns, use_threads=False)
                notes = json.loads(parquet.metadata.metadata[_NOTES_KEY])
            shard = Shard(
                {name: _from_arrow(table[name]) for name in columns or table.column_names},
                [Response(**fields) for fields in notes["responses"]],
                {name: self.folder / file for name, file in notes["wide"].items()},
            )
            for name, wide in shard.wide_files.items():
                if wide.stat().length < 2 * len(table) * math.prod(self.manifest.channels[name]):
                    raise ValueError(f"{wide} is cut short")
        except _READ_ERRORS as error:
            raise DamagedShardError(path, error) from error
        return shard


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
