"""A feature store read into memory, with its wide channels left on disk."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from etils import epath

from rolebreak_jax import storage
from rolebreak_jax.engine.channels import WIDE_CHANNELS
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction.manifest import Manifest
from rolebreak_jax.extraction.rows import Response, Rows
from rolebreak_jax.extraction.store import Store


class WideChannel:
    """An array [N, ...] on disk. Indexing its first axis reads those rows, as float16."""

    dtype = np.dtype(np.float16)

    def __init__(self, files: Sequence[epath.Path], sizes: Sequence[int], row: Sequence[int]):
        self._files, self._starts = files, np.cumsum([0, *sizes])
        self.shape = (int(self._starts[-1]), *row)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: np.ndarray | slice | int) -> np.ndarray:
        chosen = np.arange(len(self))[index]
        rows = np.ravel(chosen)
        values = np.empty((len(rows), math.prod(self.shape[1:])), self.dtype)
        shards = np.searchsorted(self._starts, rows, side="right") - 1
        for shard in np.unique(shards):
            with self._files[shard].open("rb") as file:
                np.lib.format.read_magic(file)
                header_size = int.from_bytes(file.read(2), "little")
                origin = file.tell() + header_size
                for slot in np.flatnonzero(shards == shard):
                    file.seek(origin + int(rows[slot] - self._starts[shard]) * values[slot].nbytes)
                    file.readinto(values[slot].view(np.uint8).data)
        return values.reshape(*np.shape(chosen), *self.shape[1:])


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Features(Rows):
    """Every row of a store, in the order of its images."""

    manifest: Manifest
    responses: dict[str, Response]  # By example id. Empty for yes/no benchmarks.
    _store: Store
    _shard_sizes: dict[int, int]

    def channel(self, name: str) -> np.ndarray | WideChannel:
        """A stored channel, [N, ...]. `manifest.channels` lists them."""
        if name not in self.manifest.channels:
            raise RoleBreakError(
                f"{self._store.folder} has no `{name}` channel. "
                f"Extract into a new workdir with --channels={name}."
            )
        if name not in WIDE_CHANNELS:
            return _read(self._store, list(self._shard_sizes), [name])[0][name]
        files = [self._store.read_shard(i, ["labels"]).wide_files[name] for i in self._shard_sizes]
        return WideChannel(files, list(self._shard_sizes.values()), self.manifest.channels[name])

    def __repr__(self) -> str:
        return (
            f"Features({self.manifest.benchmark}, {self.manifest.model['name']}, "
            f"allocations {list(self.allocations.shape)})"
        )


def _read(
    store: Store, indices: list[int], names: list[str]
) -> tuple[dict[str, np.ndarray], list[Response], list[int]]:
    shards = [store.read_shard(index, names) for index in indices]
    sizes = [len(shard.columns[names[0]]) for shard in shards]
    columns = {name: np.concatenate([s.columns.pop(name) for s in shards]) for name in names}
    return columns, [response for shard in shards for response in shard.responses], sizes


def load_features(workdir: storage.PathLike, *, allow_partial: bool = False) -> Features:
    """Reads what `rolebreak extract` wrote. An unfinished store needs `allow_partial`."""
    store = Store(workdir)
    total = store.manifest.shards
    present = sorted(set(range(total)) - set(store.absent_shards()))
    if not present or (len(present) < total and not allow_partial):
        raise RoleBreakError(
            f"{store.folder} is unfinished: it has {len(present)} of {total} shards. Run "
            "`rolebreak extract` again to finish it"
            + (", or pass --allow_partial to use what is there." if present else ".")
        )
    columns, responses, sizes = _read(store, present, [f.name for f in dataclasses.fields(Rows)])
    return Features(
        **columns,
        manifest=store.manifest,
        responses={response.example_id: response for response in responses},
        _store=store,
        _shard_sizes=dict(zip(present, sizes, strict=True)),
    )
