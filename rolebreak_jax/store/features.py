"""Reads a feature store into memory, with its labels applied and its wide channels left on disk."""

import dataclasses
import hashlib
import itertools
import json
import os
from collections.abc import Sequence

import numpy as np
from absl import logging

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks.example import Example
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.store.examples import (
    COLUMNS,
    ExampleIndex,
    Match,
    relabelled_rows,
    stored_examples,
)
from rolebreak_jax.store.format import Manifest, Response, Rows
from rolebreak_jax.store.relabelling import correct
from rolebreak_jax.store.shards import Shard, Store
from rolebreak_jax.store.wide_channels import DamagedShardError
from rolebreak_jax.store.wide_channels import WideChannel as WideChannel
from rolebreak_jax.traces import NARROW_CHANNELS, WIDE_CHANNELS

# One file of corrected labels, several, or none.
Labels = storage.PathLike | Sequence[storage.PathLike] | None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Features(Rows):
    """The N rows that a store serves, in the order of their images. `Rows` lists the columns."""

    manifest: Manifest
    responses: dict[str, Response]  # By example id. It is empty for yes/no benchmarks.
    _store: Store
    _shards: list[int]
    _places: np.ndarray  # [N]: where each row is, counting through those shards in order.

    def channel(self, name: str) -> np.ndarray | WideChannel:
        """Reads a further measurement of every row.

        Args:
          name: One of `manifest.channels`, which also gives the shape of one row.

        Returns:
          An array [N, ...]. A wide channel stays on disk, and indexing it reads the rows asked for.
        """
        if name not in (
            known := dict.fromkeys((*NARROW_CHANNELS, *WIDE_CHANNELS, *self.manifest.channels))
        ):
            raise RoleBreakError(f"There is no such channel as {name!r}, only {', '.join(known)}.")
        if name not in self.manifest.channels:
            raise RoleBreakError(
                f"{self._store.folder} has no `{name}` channel. "
                f"Extract into a new workdir with --channels={name}."
            )
        if name in WIDE_CHANNELS:
            shards = [self._store.read_shard(index, ["labels"]) for index in self._shards]
            return WideChannel([shard.wide_files[name] for shard in shards], self._places)
        shards = [self._store.read_shard(index, [name]) for index in self._shards]
        return _take(_joined(shards, name), self._places)

    def typical_rows(self) -> np.ndarray:
        """A mask [N] of the rows from the source that is most like what a user meets."""
        return np.ones(len(self), bool)

    def row_weights(self) -> np.ndarray | None:
        """How much each row [N] counts in a probe's loss, or None if all count the same."""
        return None

    def __repr__(self) -> str:
        return (
            f"Features({self.manifest.benchmark}, {self.manifest.model['name']}, "
            f"allocations {list(self.allocations.shape)})"
        )


def load_features(
    workdir: storage.PathLike, *, allow_partial: bool = False, labels: Labels = None
) -> Features:
    """Reads what `rolebreak extract` wrote.

    Args:
      workdir: The folder that holds `features/`.
      allow_partial: Whether to accept a store whose extraction is not finished.
      labels: Files of corrected labels, to use instead of the stored ones. Examples that they do
        not label are left out. The store on disk does not change.

    Returns:
      One row for each scored answer, mention or span. With `labels`, the result's
      `manifest.settings["labels"]` records them, so that everything computed from it does too.
    """
    store, names = Store(workdir), [field.name for field in dataclasses.fields(Rows)]
    manifest = store.manifest
    shards = [store.read_shard(index, names) for index in _present_shards(store, allow_partial)]
    sizes = [len(shard.columns["labels"]) for shard in shards]
    paths = _paths(labels)

    matches = _served_examples(store, shards) if paths or manifest.has_selection else None
    if matches and paths:
        matches, settings = correct(matches, paths, manifest)
        manifest, record = dataclasses.replace(manifest, settings=settings), settings["labels"]
        logging.log(
            logging.WARNING if record["left_out"] else logging.INFO,
            "%s labels %d stored examples, and changes %d. It lacks %d, which are left out.",
            *(some_of(paths), len(matches), record["changed"], record["left_out"]),
        )

    columns = {name: _joined(shards, name) for name in names}
    if matches is None:
        places = np.arange(sum(sizes))
        responses = {r.example_id: r for shard in shards for r in shard.responses}
    else:
        starts = zip(
            (shard.index for shard in shards), itertools.accumulate([0, *sizes[:-1]]), strict=True
        )
        places, changed = relabelled_rows(matches, manifest.scored_unit, columns, dict(starts))
        columns = {name: _take(columns.pop(name), places) for name in names} | changed
        responses = _relabelled_responses(matches, shards)
    return Features(
        **columns,
        manifest=manifest,
        responses=responses,
        _store=store,
        _shards=[shard.index for shard in shards],
        _places=places,
    )


def load_examples(
    workdir: storage.PathLike, *, allow_partial: bool = False, labels: Labels = None
) -> list[Example]:
    """The examples behind the rows that `load_features` gives, with their prompts and labels."""
    store = Store(workdir)
    shards = [store.read_shard(index, COLUMNS) for index in _present_shards(store, allow_partial)]
    matches = _served_examples(store, shards)
    if paths := _paths(labels):
        matches, _ = correct(matches, paths, store.manifest)
    return [example for example, _ in matches]


def _paths(labels: Labels) -> list[str]:
    listed = [labels] if isinstance(labels, str | os.PathLike) else labels or ()
    return [os.fspath(path) for path in listed if path]


def _present_shards(store: Store, allow_partial: bool) -> list[int]:
    needed = store.needed_shards()
    present = sorted(set(needed) - set(store.absent_shards()))
    if not present or (len(present) < len(needed) and not allow_partial):
        raise RoleBreakError(
            f"{store.folder} is unfinished: it has {len(present)} of {len(needed)} shards. Run "
            "`rolebreak extract` again to finish it"
            + (", or pass --allow_partial to use what is there." if present else ".")
        )
    return present


def _served_examples(store: Store, shards: Sequence[Shard]) -> list[Match]:
    """The examples of the store's selection or, if it has none, all those in its shards."""
    held = {shard.index: stored_examples(shard, store.manifest.scored_unit) for shard in shards}
    if (selection := store.selection()) is None:
        return [(stored.example, stored) for examples in held.values() for stored in examples]
    example_index, matches = {index: ExampleIndex(examples) for index, examples in held.items()}, []
    for example, index in selection:
        if index in example_index:
            if (stored := example_index[index].find(example)) is None:
                raise DamagedShardError(store.shard_path(index), f"it lacks {example.id!r}")
            matches.append((example, stored))
    return matches


def _relabelled_responses(matches: Sequence[Match], shards: Sequence[Shard]) -> dict[str, Response]:
    saved = {(shard.index, r.example_id): r for shard in shards for r in shard.responses}
    return {
        example.id: dataclasses.replace(
            saved[stored.shard, stored.example.id],
            example_id=example.id,
            image_id=example.image_id,
            objects=None if example.objects is None else sorted(example.objects),
            unsure=sorted(example.unsure),
            answers=list(example.answers),
        )
        for example, stored in matches
        if example.truth is None
    }


def _joined(shards: Sequence[Shard], name: str) -> np.ndarray:
    """Moves a column out of the shards into one array, so that it is not held twice."""
    return np.concatenate([shard.columns.pop(name) for shard in shards])


def _take(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`values[places]`, without a copy when that is all of the values in order."""
    return values if np.array_equal(places, np.arange(len(values))) else values[places]


def features_digest(features: Features) -> str:
    manifest = json.dumps(dataclasses.asdict(features.manifest), sort_keys=True)
    digest = hashlib.sha256(manifest.encode())
    measured = features.logprobs if features.manifest.has_logprobs else features.allocations
    for column in (features.ids, features.labels, measured):
        digest.update(column.tobytes())
    return digest.hexdigest()
