"""Generates responses with continuous batching, from a queue that is always open.

Each token is measured in the step that feeds it to the model, so no second pass is needed. A
response can be branched: other responses then continue from one of its tokens, on the same cached
prompt.
"""

import collections
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from rolebreak_jax.engine import batching, programs
from rolebreak_jax.engine.capacities import REPLAYED_AT_ONCE, Capacities, smallest
from rolebreak_jax.engine.continuous_batch import CacheRow, ContinuousBatch, Generation
from rolebreak_jax.engine.prefixes import run_prefixes
from rolebreak_jax.engine.sampling import GREEDY, Sampling
from rolebreak_jax.engine.turns import Turn
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.measurements import Channel
from rolebreak_jax.models.model import Model
from rolebreak_jax.padding import bucket, power_of_two
from rolebreak_jax.traces import Trace


class Decoding:
    """Generates a response to each turn that is submitted. Call `step` until it is `idle`.

    The batch is sized for the most that has been asked of it since it was last idle.

    Args:
      model: The model to run.
      channels: What to measure beside the allocations, from the names in `traces.py`.
      batch_size: The most responses that each group of devices writes at once. It is lowered while
        long sequences would not fit. None chooses it from the memory.
      longest: The greatest `decoded_length` that is to come, if it is known. The batch then never
        has to shrink to make room for a long sequence.
      capacities: Fixed shapes to use, in place of those that `batch_size` and the work would give.
    """

    def __init__(
        self,
        model: Model,
        channels: Sequence[Channel] = (),
        batch_size: int | None = None,
        longest: int = 1,
        capacities: Capacities | None = None,
    ):
        batching.check_batch_size(batch_size)
        self.model, self.batch = model, ContinuousBatch(model, channels, capacities)
        self._capacities = capacities
        self._rows_that_fit = functools.cache(
            lambda tokens: (
                batching.lowered_to_fit(model, tokens, batch_size)
                if batch_size
                else batching.decoding_batch_size(model, tokens, channels)
            )
        )
        self._queue = collections.deque[Generation]()  # Those whose prompts have not been run.
        self._submitted = 0
        self._expected_longest = self._longest = longest
        self._busiest = self._branches = 0  # The most responses, and branches of one, at a time.

    @property
    def idle(self) -> bool:
        return all(each.done for each in self._queue) and not self.batch.unfinished()

    @property
    def wants_more(self) -> bool:
        """Whether the queue is too short to fill the batch, for a caller that has many turns."""
        rows = self._rows_that_fit(self._longest) * len(self.model.devices)
        spare = batching.prompt_batch_size(self._longest) * len(self.model.devices)
        return len(self._queue) < max(rows - len(self.batch.unfinished()), 0) + spare

    def submit(
        self,
        turn: Turn,
        max_new_tokens: int,
        sampling: Sampling = GREEDY,
        *,
        stop_texts: Sequence[str] = (),
        max_branches: int = 0,
        owner: Any = None,
    ) -> Generation:
        """Queues a turn that has no response yet. The model does not run until `step` is called.

        With `max_branches` above 0, it keeps its prompt's cache, so that it can be branched.
        """
        self.model.check_generates()
        if max_new_tokens < 1:
            raise RoleBreakError(f"max_new_tokens must be at least 1, not {max_new_tokens}.")
        length = decoded_length(self.model, turn, max_new_tokens)
        if self._capacities:
            self._capacities.check(turn)
            length = min(length, self._capacities.context)
        if self.idle:
            self._longest, self._busiest, self._branches = self._expected_longest, 0, 0
        if length > self._longest:
            batching.check_fit(self.model, length, 1)
        self._longest = max(self._longest, length)
        self._branches = max(self._branches, max_branches)
        generation = Generation(
            family=self.model.family,
            turn=turn,
            limit=length - len(turn.prompt.ids),
            sampling=sampling,
            stop_texts=stop_texts,
            owner=owner,
            max_branches=max_branches,
        )
        self._queue.append(generation)
        self._submitted += 1
        return generation

    def step(self) -> list[Generation]:
        """Fills the free rows and decodes one or a few tokens. Returns what has grown."""
        self._queue = collections.deque(each for each in self._queue if not each.done)
        if self._capacities:
            return self._step_in(self._capacities)
        may_start = bool(self._queue) and self._resize()
        self.batch.admit()
        groups = range(len(self.model.devices))
        while may_start and self._queue and any(map(self.batch.has_free_row, groups)):
            self._start_prompts()
            self.batch.admit()
        if not (self._queue or self._branches or any(self.batch.waiting)):
            self.batch.drop_free_rows()
        return self.batch.step()

    def cancel(self, owner: Any) -> None:
        """Stops every generation and branch that has this owner."""
        for generation in (*self._queue, *self.batch.unfinished()):
            if generation.owner is owner:
                generation.stop()

    def branch(
        self,
        generation: Generation,
        position: int,
        samplings: Sequence[Sampling],
        forbidden: Sequence[int] = (),
    ) -> list[Generation]:
        """Starts other responses that begin with a generation's first `position` tokens.

        They get the next free rows, before any new turn. The generation itself is left as it is.

        Args:
          generation: A running or finished one, which was submitted with `max_branches`.
          position: How many of its tokens to keep. The model must have read all but the last.
          samplings: How each branch chooses its tokens. Equal settings give equal branches.
          forbidden: Tokens that may not be chosen at `position`, beside any that already were not.

        Returns:
          One new generation for each of `samplings`.
        """
        assert generation.prompt_cache and position <= min(
            len(generation.ids), len(generation.readings)
        )
        start = self._replay(generation, position) if position else generation.prompt_cache
        refused = {at: ids for at, ids in generation.forbidden.items() if at <= position}
        if forbidden:
            refused[position] = [*refused.get(position, []), *forbidden]
        children = [
            dataclasses.replace(
                generation,
                sampling=sampling,
                ids=generation.ids[:position],
                logprobs=generation.logprobs[:position],
                readings=generation.readings[:position],
                forbidden=refused,
                done=False,
                truncated=False,
                end=None,
            )
            for sampling in samplings
        ]
        self.batch.waiting[start.group].extendleft((child, start) for child in reversed(children))
        return children

    def _step_in(self, capacities: Capacities) -> list[Generation]:
        """Starts at most one prompt on each group, so that a burst of them stalls no stream."""
        batch, groups = self.batch, range(len(self.model.devices))
        count = len(self._queue) + len(batch.unfinished())
        if (size := smallest(capacities.rows, -(-count // len(groups)))) != batch.size:
            batch.resize(size)
        batch.admit()
        if self._queue and any(map(batch.has_free_row, groups)):
            self._start_prompts()
            batch.admit()
        return batch.step()

    def _resize(self) -> bool:
        """Sizes the batch for the queue. Returns False while too many rows run for it to shrink."""
        count = len(self._queue) + len(self.batch.unfinished())
        self._busiest = max(self._busiest, power_of_two(-(-count // len(self.model.devices))))
        size = min(self._rows_that_fit(self._longest), self._busiest * max(self._branches, 1))
        return size == self.batch.size or self.batch.resize(size)

    def _start_prompts(self) -> None:
        """Runs the next few prompts into a cache, for the groups where few wait for a row."""
        model, batch, groups = self.model, self.batch, range(len(self.model.devices))
        size = min(batching.prompt_batch_size(self._longest), self._busiest, batch.size)
        size = 1 if self._capacities else size
        wanting = sorted((g for g in groups if len(batch.waiting[g]) < size), key=batch.load)
        chosen = [self._queue.popleft() for _ in range(min(len(wanting) * size, len(self._queue)))]
        places = {(wanting[i % len(wanting)], i // len(wanting)): g for i, g in enumerate(chosen)}
        turns = [places.get((g, row), chosen[0]).turn for g in groups for row in range(size)]
        # The prompt's last token is left for the first step, so that the same program predicts
        # every token of the response, including the first.
        cache, _ = run_prefixes(
            model,
            [[turn] for turn in turns],
            [batching.cut(turn.prompt, slice(-1)) for turn in turns],
            self._submitted,
            self._capacities,
        )
        for (group, row), generation in places.items():
            start = CacheRow(cache, group, row)
            generation.prompt_cache = start if generation.max_branches else None
            batch.waiting[group].append((generation, start))

    def _replay(self, generation: Generation, position: int) -> CacheRow:
        """Returns the cache from which the token at `position` is predicted by the next step.

        The kept tokens are read again in one pass, because the generation's row may have been given
        away, and because a recurrent layer's state cannot be turned back.
        """
        model, start = self.model, generation.prompt_cache
        first = len(generation.turn.prompt.ids) - 1
        assert start is not None
        tokens = dataclasses.replace(generation.turn, ids=generation.ids).tokens()
        kept = batching.cut(tokens, slice(first, first + position))
        length = REPLAYED_AT_ONCE if self._capacities else bucket(position, per_doubling=1)
        for at in range(0, position, length):
            part = batching.pad_tokens(batching.cut(kept, slice(at, at + length)), length)
            batch = batching.stack(model, [(np.array(start.row), part)] * len(model.devices))
            cache = model.devices.run(
                programs.replay, model.network, start.cache, batch, grows=not self._capacities
            )
            start = CacheRow(cache, start.group, 0)
        return start


def decoded_length(model: Model, turn: Turn, max_new_tokens: int) -> int:
    """Returns the greatest possible length of the prompt and its response together, in tokens."""
    family = model.family
    new_tokens = min(max_new_tokens, family.most_new_tokens or max_new_tokens)
    return min(len(turn.prompt.ids) + new_tokens, family.decoder_config.context_length)


def decode(
    model: Model,
    turns: Iterable[Turn],
    max_new_tokens: int,
    channels: Sequence[Channel] = (),
    batch_size: int | None = None,
    *,
    sampling: Sampling = GREEDY,
    longest: int = 1,
) -> Iterator[tuple[Turn, Trace]]:
    """Generates a response to each turn, taking the turns only as the batch has room for them.

    The other arguments are those of `Decoding` and its `submit`.

    Yields:
      Each turn and its `Trace`, whose allocations are [T, L, H, 4], as each is finished.
    """
    decoding, waiting = Decoding(model, channels, batch_size, longest), iter(turns)
    while True:
        while decoding.wants_more and (turn := next(waiting, None)):
            decoding.submit(turn, max_new_tokens, sampling)
        if decoding.idle:
            return
        yield from ((each.turn, each.trace()) for each in decoding.step() if each.done)
