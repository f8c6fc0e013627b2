"""The batch that is being decoded: one row of the devices' cache for each running draft.

A row is given to another draft as soon as its own is done. Every step reads the whole cache, so the
cache has only about as many slots as the longest running draft has filled.
"""

import collections
import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from rolebreak_jax.engine import batching, programs
from rolebreak_jax.engine.drafts import Cached, Draft
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.sequence import NONE, Cache
from rolebreak_jax.models.padding import bucket, power_of_two

_STEPS_A_CALL = 8
_FIRST_ROOM = 64  # A new cache has at least this many slots for its responses.
# A lone row gets this many at once, because free slots cost it less than compiling new sizes. So
# does a small model on a CPU, once it outgrows the first: glibc would keep every outgrown cache.
_LONG_ROOM = 512
_FEWEST_REFUSED = 4


def steps_a_call(model: Model) -> int:
    """Returns how many steps one call takes.

    On an accelerator, and with several processes, a call can take longer to start than a step takes
    to run. Elsewhere several steps gain nothing, and waste those that follow a response's end.
    """
    return 1 if model.devices.on_cpu and jax.process_count() == 1 else _STEPS_A_CALL


class Rows:
    def __init__(self, model: Model, size: int, channels: Sequence[str]):
        """Makes `size` free rows on each group of devices."""
        self._model, self._channels = model, ("allocations", *channels)
        self._count = steps_a_call(model)
        self._is_small_on_a_cpu = model.devices.on_cpu and not batching.padding_is_costly(model)
        self._drafts: list[list[Draft | None]] = [[None] * size for _ in range(len(model.devices))]
        # For each group, the drafts that wait for a row, with the caches that they start from.
        self.waiting = [collections.deque[tuple[Draft, Cached]]() for _ in self._drafts]
        self.cache: Cache | None = None
        self.steps = self.useful_steps = 0  # Summed over the rows.

    @property
    def empty(self) -> bool:
        return not any(map(self.load, range(len(self._drafts))))

    def load(self, group: int) -> int:
        """Returns how many unfinished drafts a group has, in its rows or waiting for one."""
        waiting = sum(not draft.done for draft, _ in self.waiting[group])
        return len(self._running(group)) + waiting

    def has_room(self, group: int) -> bool:
        return self.load(group) < len(self._drafts[group])

    def admit(self) -> None:
        """Gives the free rows to the drafts that have waited longest."""
        for group, waiting in enumerate(self.waiting):
            self.waiting[group] = collections.deque(pair for pair in waiting if not pair[0].done)
        while ready := [
            waiting[0][1]
            for group, waiting in enumerate(self.waiting)
            if waiting and len(self._running(group)) < len(self._drafts[group])
        ]:
            # One call serves every group whose next draft starts from the same batch of caches.
            source, moves = ready[0].cache, np.full((2, len(self._drafts), 1), NONE, np.int32)
            for start in (start for start in ready if start.cache is source):
                rows = self._drafts[start.group]
                row = next(i for i, draft in enumerate(rows) if draft is None or draft.done)
                rows[row] = self.waiting[start.group].popleft()[0]
                moves[:, start.group, 0] = start.row, row
            self._fit(may_shrink=False, example=source)
            self._run(programs.admit, (source, *moves))

    def drop_free_rows(self) -> None:
        """Shrinks the batch where that repays its compiling, for when no draft is left to fill it.

        On a CPU, a large model's batch is halved each time. A small model's is cut to an eighth,
        and only for long responses.
        """
        if batching.padding_is_costly(self._model):
            size = len(self._drafts[0]) // 2
        elif self._is_small_on_a_cpu and self.cache and self.cache.sources.shape[-1] > _LONG_ROOM:
            size = len(self._drafts[0]) // 8
        else:
            return
        kept = [self._running(group) for group in range(len(self._drafts))]
        if self.cache is not None and size > 1 and max(map(len, kept)) <= size:
            self._drafts = [
                [drafts[row] for row in rows] + [None] * (size - len(rows))
                for drafts, rows in zip(self._drafts, kept, strict=True)
            ]
            rows = np.array([rows + [0] * (size - len(rows)) for rows in kept], np.int32)
            self._rearrange(rows, self.cache.sources.shape[-1])

    def step(self) -> list[Draft]:
        """Lets every running draft grow by one call's steps, and returns those drafts."""
        model, drafts = self._model, [draft for rows in self._drafts for draft in rows]
        running = {i: d for i, d in enumerate(drafts) if d is not None and not d.done}
        if not running:
            return []
        self._fit(may_shrink=True)
        refused = power_of_two(max(_FEWEST_REFUSED, *(len(d.refused) for d in running.values())))
        cursors = {row: draft.cursor(refused) for row, draft in running.items()}
        # A free row runs too, on any cursor that is at hand, and its results are ignored.
        spare = next(iter(cursors.values()))
        cursor = batching.stack(model, [cursors.get(row, spare) for row in range(len(drafts))])
        image_end = None
        if any(channel.startswith("image_") for channel in self._channels):
            image_end = power_of_two(max(len(d.turn.prompt.ids) for d in running.values()))
        added, readings = model.devices.run(
            programs.step,
            model.network,
            self.cache,
            cursor,
            count=self._count,
            channels=self._channels,
            cell_count=model.family.cell_count,
            samples=bool(cursor.temperature.any()),
            image_end=image_end,
        )
        # The results are read first, because a cache that is still in use cannot be overwritten.
        arrays = batching.fetch(readings)
        self._run(programs.write, (added, cursor.slot))
        self.steps += len(drafts) * self._count
        for row, draft in running.items():
            for step in range(self._count):
                if not draft.done:
                    # Copies, since a view would keep the whole batch's readings in memory.
                    draft.take(model.family, {k: a[row, step].copy() for k, a in arrays.items()})
                    self.useful_steps += 1
        return list(running.values())

    def _running(self, group: int) -> list[int]:
        return [row for row, draft in enumerate(self._drafts[group]) if draft and not draft.done]

    def _run(self, program: Callable[..., Cache], batch: tuple[object, ...]) -> None:
        self.cache = self._model.devices.run(program, None, self.cache, batch, donate=True)

    def _fit(self, may_shrink: bool, example: Cache | None = None) -> None:
        """Gives the cache the slots that the next call needs. A new one is made from `example`."""
        drafts = [draft for rows in self._drafts for draft in rows if draft and not draft.done]

        def slots(room: int, filled: bool = True) -> int:
            ends = [len(draft.turn.prompt.ids) + min(draft.limit, room) for draft in drafts]
            ends += [draft.slot for draft in drafts if filled]
            return bucket(max(ends) + self._count, per_doubling=4, step=64)

        capacity = slots(_FIRST_ROOM)
        outgrown = capacity > slots(_FIRST_ROOM, filled=False)
        if len(self._drafts[0]) == 1 or (outgrown and self._is_small_on_a_cpu):
            capacity = slots(_LONG_ROOM)
        present = 0 if self.cache is None else self.cache.sources.shape[-1]
        if capacity > present or (may_shrink and capacity < present):
            rows = np.tile(np.arange(len(self._drafts[0]), dtype=np.int32), (len(self._drafts), 1))
            self.cache = self.cache or example
            self._rearrange(rows, capacity)

    def _rearrange(self, rows: np.ndarray, capacity: int) -> None:
        """Keeps the cache's sequences at `rows` [groups, B], in `capacity` slots."""
        assert self.cache is not None
        # A CPU multiplies a float32 cache faster than it can convert a smaller one.
        static = {"capacity": capacity, "float32": self._model.devices.on_cpu}
        # The layers are copied one at a time, and each old one is freed at once.
        layers, self.cache = list(self.cache.layers), dataclasses.replace(self.cache, layers=())
        for index in range(len(layers)):
            single = dataclasses.replace(self.cache, layers=(layers[index],))
            moved = self._model.devices.run(programs.rearrange, None, single, rows, **static)
            (layers[index],) = jax.block_until_ready(moved.layers)
        self.cache = dataclasses.replace(moved, layers=tuple(layers))
