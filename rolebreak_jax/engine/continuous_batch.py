"""Continuous batching: each running response has one row of the devices' key-value cache.

A row is given to another response as soon as its own is done. Every step reads the whole cache, so
the cache has only about as many slots as the longest running response has filled.
"""

import collections
import dataclasses
import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rolebreak_jax.engine import batching, programs
from rolebreak_jax.engine.capacities import MOST_ALTERNATIVES, Capacities, smallest
from rolebreak_jax.engine.sampling import Sampling
from rolebreak_jax.engine.turns import Turn, make_trace
from rolebreak_jax.measurements import Channel
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.loading.tokenizer import Detokenizer
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.sequence import NONE, Cache
from rolebreak_jax.padding import bucket, pad_to, power_of_two
from rolebreak_jax.traces import Trace


@dataclasses.dataclass(frozen=True)
class CacheRow:
    """Where on the devices the cache of one sequence lies."""

    cache: Cache  # [groups, B, ...]
    group: int
    row: int


class _Stack:
    """Stacks a list of readings that only grows, and copies just those that are new."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}
        self._filled = self._capacity = 0

    def of(self, readings: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        count, new = len(readings), readings[self._filled :]
        if count > self._capacity:
            self._capacity = max(count, 2 * self._capacity)
            kept = self._arrays or {name: first[None] for name, first in readings[0].items()}
            self._arrays = {name: pad_to(array, [self._capacity]) for name, array in kept.items()}
        for name, array in self._arrays.items() if new else ():
            array[self._filled : count] = [each[name] for each in new]
        self._filled = count
        return {name: array[:count] for name, array in self._arrays.items()}


@dataclasses.dataclass(kw_only=True, eq=False)
class Generation:
    """A response that the model is writing."""

    family: Family = dataclasses.field(repr=False)
    turn: Turn
    limit: int  # The most tokens that it may have.
    sampling: Sampling
    stop_texts: Sequence[str] = ()  # The response ends just before the first of these.
    owner: Any = None  # Whatever the caller knows it by. Its branches have the same owner.
    max_branches: int = 0  # How many branches of it should be able to run at once.
    # The tokens chosen so far. Until the generation is done, the model has not read the last one.
    ids: list[int] = dataclasses.field(default_factory=list)
    logprobs: list[float] = dataclasses.field(default_factory=list)
    # The readings at the prompt's last token, and at each response token that has been read.
    readings: list[dict[str, np.ndarray]] = dataclasses.field(default_factory=list)
    # For each position in the response, the tokens that may not be chosen there.
    forbidden: dict[int, list[int]] = dataclasses.field(default_factory=dict)
    prompt_cache: CacheRow | None = None  # Kept only while the generation may be branched.
    done: bool = False
    truncated: bool = False  # Whether the limit ended it, where the model would have gone on.
    end: int | None = None  # The character at which a stop text was found.

    @property
    def text(self) -> str:
        """The response so far, with its newest token, which the model has not read yet."""
        return self.family.tokenizer.text(self.ids).lstrip()[: self.end]

    def stop(self) -> None:
        """Ends the response where it is, which frees its row. It can still be branched."""
        self.done = True

    @property
    def slot(self) -> int:
        """The place in the whole sequence of the token that the model reads next."""
        return len(self.turn.prompt.ids) - 1 + len(self.ids)

    @property
    def refused(self) -> list[int]:
        """The tokens that may not come next."""
        return self.forbidden.get(len(self.ids), [])

    def cursor(self, most_refused: int) -> programs.Cursor:
        prompt = self.turn.prompt
        return programs.Cursor(
            token=self.ids[-1] if self.ids else prompt.ids[-1],
            source=SELF if self.ids else prompt.sources[-1],
            position=prompt.positions[-1, 0] + len(self.ids),
            slot=self.slot,
            forbidden=pad_to(np.array(self.refused, int), [most_refused], NONE),
            temperature=float(self.sampling.temperature),
            top_p=float(self.sampling.top_p),
            stream=np.uint32(self._stream if self.sampling.temperature else 0),
        )

    def take(self, readings: dict[str, np.ndarray]) -> None:
        """Records one step's readings, and the token that was chosen in it."""
        token, logprob = int(readings.pop("next_token")), float(readings.pop("next_logprob"))
        self.readings.append(readings)
        stops = token in self.family.stop_ids or self.end is not None
        self.truncated = len(self.ids) == self.limit and not stops
        self.done = stops or self.truncated
        if not self.done:
            self.ids.append(token)
            self.logprobs.append(logprob)
            self._stop_at_text()
            self._stop_at_requested_text()

    def trace(self) -> Trace:
        """Returns the trace of the response, up to the last token that the model has read."""
        count = len(self.readings) - 1
        text, offsets = self._detokenizer.decode(ids := self.ids[:count])
        if self.end is not None:
            text, offsets = text[: self.end], np.minimum(offsets, self.end)
        turn = dataclasses.replace(self.turn, text=text, ids=ids, offsets=offsets)
        logprobs = np.array(self.logprobs[:count], np.float32)
        return make_trace(turn, logprobs, self._stack.of(self.readings))

    # Live scoring asks for a trace at every word. These two let each token be handled only once.
    @functools.cached_property
    def _detokenizer(self) -> Detokenizer:
        return Detokenizer(self.family.tokenizer)

    @functools.cached_property
    def _stack(self) -> _Stack:
        return _Stack()

    @functools.cached_property
    def _stream(self) -> int:
        """A seed made from the request itself, so that its place in a batch changes nothing."""
        stream = zlib.crc32(repr((self.sampling.seed, self.turn.prompt.ids.tolist())).encode())
        for image in self.turn.conversation.images:
            for array in image.inputs.values():
                stream = zlib.crc32(array.tobytes(), stream)
        return stream

    def _stop_at_text(self) -> None:
        """Ends the response just before its family's stop string, if that has appeared.

        The text is searched, not the ids, because the string can be tokenised in several ways.
        """
        stop, tokenizer = self.family.stop_text, self.family.tokenizer
        if stop and stop in tokenizer.text(self.ids[-len(stop) :]):
            text, offsets = tokenizer.decode(self.ids)
            count = int(np.sum(offsets[:-1, 0] < len(text.partition(stop)[0].rstrip())))
            del self.ids[count:], self.logprobs[count:], self.readings[count + 1 :]
            self.done = True

    def _stop_at_requested_text(self) -> None:
        """Ends the response at the very character where one of its `stop_texts` begins."""
        text = self.text if self.stop_texts else ""
        if places := [text.index(stop) for stop in self.stop_texts if stop in text]:
            self.end = min(places)
            count = int(np.sum(self.family.tokenizer.decode(self.ids)[1][:, 0] < self.end))
            # If that is inside the newest token, the model first has to read it, in one more step.
            self.done = self.done or count < len(self.ids)
            del self.ids[count:], self.logprobs[count:], self.readings[count + 1 :]


_FIRST_SLOTS = 64  # A new cache has at least this many slots for its responses.
# This many are reserved at once if the batch has one row, or if a small model on a CPU outgrows
# the first. Each new size costs a compilation, and glibc does not return the old cache's memory.
_MANY_SLOTS = 512
_FEWEST_REFUSED = 4


def steps_a_call(model: Model) -> int:
    """Returns how many steps one call takes.

    On an accelerator, and with several processes, a call can take longer to start than a step takes
    to run. Elsewhere several steps gain nothing, and waste those that follow a response's end.
    """
    return 1 if model.devices.on_cpu and jax.process_count() == 1 else batching.STEPS_A_CALL


class ContinuousBatch:
    """The rows of every group of devices. It has none until `resize` is called."""

    def __init__(
        self, model: Model, channels: Sequence[Channel], capacities: Capacities | None = None
    ):
        self._model, self._channels = model, ("allocations", *channels)
        self._capacities = capacities
        self._count = steps_a_call(model)
        self._is_small_on_a_cpu = model.devices.on_cpu and not batching.padding_is_costly(model)
        self._generations: list[list[Generation | None]] = [[] for _ in range(len(model.devices))]
        # For each group, the generations that wait for a row, with the caches that they start from.
        self.waiting = [collections.deque[tuple[Generation, CacheRow]]() for _ in self._generations]
        self.cache: Cache | None = None
        self.row_steps = self.useful_steps = 0  # Summed over all rows, and over the running ones.

    @property
    def size(self) -> int:
        """The number of rows on each group."""
        return len(self._generations[0])

    def unfinished(self) -> list[Generation]:
        """Every generation that is running or waiting for a row."""
        running = [generation for rows in self._generations for generation in rows]
        waiting = [generation for queue in self.waiting for generation, _ in queue]
        return [g for g in running + waiting if g and not g.done]

    def load(self, group: int) -> int:
        """Returns how many unfinished generations a group has, in its rows or waiting for one."""
        waiting = sum(not generation.done for generation, _ in self.waiting[group])
        return len(self._running(group)) + waiting

    def has_free_row(self, group: int) -> bool:
        return self.load(group) < self.size

    def admit(self) -> None:
        """Gives the free rows to the generations that have waited longest."""
        for group, waiting in enumerate(self.waiting):
            self.waiting[group] = collections.deque(pair for pair in waiting if not pair[0].done)
        while ready := [
            waiting[0][1]
            for group, waiting in enumerate(self.waiting)
            if waiting and len(self._running(group)) < self.size
        ]:
            # One call serves every group whose next generation starts from the same cache.
            source, moves = ready[0].cache, np.full((2, len(self._generations), 1), NONE, np.int32)
            for start in (start for start in ready if start.cache is source):
                rows = self._generations[start.group]
                row = next(i for i, g in enumerate(rows) if g is None or g.done)
                rows[row] = self.waiting[start.group].popleft()[0]
                moves[:, start.group, 0] = start.row, row
            self._resize_slots(may_shrink=False, example=source)
            self._run(programs.admit, (source, *moves))

    def resize(self, size: int) -> bool:
        """Gives each group `size` rows. Returns False, changing nothing, if more are running."""
        kept = [self._running(group) for group in range(len(self._generations))]
        if max(map(len, kept)) > size:
            return False
        if not any(kept):
            self.cache = None  # The next generation to be admitted makes a new one.
        self._generations = [
            [generations[row] for row in rows] + [None] * (size - len(rows))
            for generations, rows in zip(self._generations, kept, strict=True)
        ]
        if self.cache is not None:
            rows = np.array([rows + [0] * (size - len(rows)) for rows in kept], np.int32)
            self._rearrange(rows, self.cache.sources.shape[-1])
        return True

    def drop_free_rows(self) -> None:
        """Shrinks the batch where that repays its compiling, for when nothing is left to fill it.

        On a CPU, a large model's batch is halved each time. A small model's is cut to an eighth,
        and only for long responses.
        """
        is_long = self.cache is not None and self.cache.sources.shape[-1] > _MANY_SLOTS
        if batching.padding_is_costly(self._model):
            size = self.size // 2
        else:
            size = self.size // 8 if self._is_small_on_a_cpu and is_long else 0
        if size > 1:
            self.resize(size)

    def step(self) -> list[Generation]:
        """Lets every running generation grow by one call's steps, and returns those generations."""
        model, generations = self._model, [each for rows in self._generations for each in rows]
        running = {row: g for row, g in enumerate(generations) if g and not g.done}
        if not running:
            return []
        self._resize_slots(may_shrink=True)
        refused = power_of_two(max(_FEWEST_REFUSED, *(len(g.refused) for g in running.values())))
        cursors = {row: generation.cursor(refused) for row, generation in running.items()}
        # A free row runs too, on any cursor that is at hand, and its results are ignored.
        spare = next(iter(cursors.values()))
        cursor = batching.stack(model, [cursors.get(row, spare) for row in range(len(generations))])
        image_end = None
        if any(isinstance(c, str) and c.startswith("image_") for c in self._channels):
            image_end = power_of_two(max(len(g.turn.prompt.ids) for g in running.values()))
        arrays = self._advance(cursor, image_end)
        self.row_steps += len(generations) * self._count
        for row, generation in running.items():
            for step in range(self._count):
                if not generation.done:
                    # Copies, since a view would keep the whole batch's readings in memory.
                    generation.take({k: a[row, step].copy() for k, a in arrays.items()})
                    self.useful_steps += 1
        return list(running.values())

    def warm_up(self, prompt_cache: Cache, generation: Generation, size: int, slots: int) -> None:
        """Runs all that a batch of this size and capacity can run, and every way out of it."""
        assert self._capacities
        model, groups = self._model, len(self._generations)

        def make(source: Cache | None, size: int, slots: int) -> Cache | None:
            self.cache = source
            self._rearrange(np.zeros((groups, size), np.int32), slots)
            return self.cache

        make(prompt_cache, size, slots)
        self._run(programs.admit, (prompt_cache, *np.zeros((2, groups, 1), np.int32)))
        self._advance(batching.stack(model, [generation.cursor(_FEWEST_REFUSED)] * groups * size))
        # Layers are rearranged one at a time, so one of each shape stands for the others.
        assert self.cache is not None
        distinct = {str(jax.tree.map(np.shape, layer)): layer for layer in self.cache.layers}
        few = dataclasses.replace(self.cache, layers=tuple(distinct.values()))
        for other in self._capacities.rows:
            make(few, other, slots)
        for other in self._capacities.slots:
            make(few, size, other)

    def _advance(
        self, cursor: programs.Cursor, image_end: int | None = None
    ) -> dict[str, np.ndarray]:
        """Runs one call's steps, stores their tokens, and returns readings [rows, steps, ...]."""
        model = self._model
        added, readings = model.devices.run(
            programs.step,
            model.network,
            self.cache,
            cursor,
            count=self._count,
            channels=self._channels,
            cell_count=model.family.cell_count,
            samples=bool(self._capacities or cursor.temperature.any()),
            image_end=image_end,
            alternatives=MOST_ALTERNATIVES if self._capacities else 0,
        )
        # The results are read first, because a cache that is still in use cannot be overwritten.
        arrays = batching.fetch(readings)
        self._run(programs.write, (added, cursor.slot))
        return arrays

    def _running(self, group: int) -> list[int]:
        return [row for row, g in enumerate(self._generations[group]) if g and not g.done]

    def _run(self, program: Callable[..., Cache], batch: tuple[object, ...]) -> None:
        self.cache = self._model.devices.run(program, None, self.cache, batch, donate=True)

    def _resize_slots(self, may_shrink: bool, example: Cache | None = None) -> None:
        """Gives the cache the slots that the next call needs. A new one is made from `example`."""
        generations = [g for rows in self._generations for g in rows if g and not g.done]

        def slots(reserved: int, filled: bool = True) -> int:
            ends = [len(g.turn.prompt.ids) + min(g.limit, reserved) for g in generations]
            ends += [generation.slot for generation in generations if filled]
            if self._capacities:
                return smallest(self._capacities.slots, max(ends) + self._count)
            return bucket(max(ends) + self._count, per_doubling=4, step=64)

        capacity = slots(_FIRST_SLOTS)
        outgrown = capacity > slots(_FIRST_SLOTS, filled=False)
        if not self._capacities and (self.size == 1 or (outgrown and self._is_small_on_a_cpu)):
            capacity = slots(_MANY_SLOTS)
        present = 0 if self.cache is None else self.cache.sources.shape[-1]
        if capacity > present or (may_shrink and capacity < present):
            rows = np.tile(np.arange(self.size, dtype=np.int32), (len(self._generations), 1))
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
