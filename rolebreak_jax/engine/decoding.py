"""Generates responses, many at a time, from a queue of requests.

Each token is measured in the step that feeds it to the model, so no second pass is needed. A
response can be branched: other responses then continue from one of its tokens, on the same cached
prompt.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from rolebreak_jax.engine import batching, programs
from rolebreak_jax.engine.drafts import Cached, Draft
from rolebreak_jax.engine.prefixes import run_prefixes
from rolebreak_jax.engine.rows import Rows
from rolebreak_jax.engine.sampling import GREEDY, Sampling
from rolebreak_jax.engine.turns import Trace, Turn
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Evidence
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.padding import bucket, power_of_two

Request = tuple[Evidence, Turn]


class Decoding:
    """Generates a response to each request. Call `advance` until it is `finished`."""

    def __init__(
        self,
        model: Model,
        requests: Iterable[Request],
        max_new_tokens: int,
        channels: Sequence[str] = (),
        batch_size: int | None = None,
        *,
        sampling: Sampling = GREEDY,
        branches: int = 0,
        lengths: Sequence[int] | None = None,
    ):
        """Checks that the batch fits. The model does not run until `advance` is called.

        Args:
          model: The model to run.
          requests: Each image or passage, with a turn that has no response yet.
          max_new_tokens: The most tokens in a response.
          channels: What to measure beside the allocations, from the names in `channels.py`.
          batch_size: The responses that each group of devices writes at once. None chooses it from
            the memory.
          sampling: How tokens are chosen.
          branches: How many branches of one response should be able to run at once. Above 0, each
            draft keeps its prompt's cache until `release` is called.
          lengths: An upper bound on each request's `decoded_length`. If this is given, `requests`
            is read only as rows become free.
        """
        model.check_generates()
        if max_new_tokens < 1:
            raise RoleBreakError(f"max_new_tokens must be at least 1, not {max_new_tokens}.")
        if lengths is None:
            requests = list(requests)
            lengths = [decoded_length(model, turn, max_new_tokens) for _, turn in requests]
        longest, share = max(lengths, default=1), -(-len(lengths) // len(model.devices))
        if batch_size is None:
            batch_size = batching.decoding_batch_size(model, longest, channels)
        batch_size = min(batch_size, power_of_two(share) * max(branches, 1))
        batching.check_fit(model, longest, batch_size)
        self.rows = Rows(model, batch_size, channels)
        self._model, self._branches, self._total = model, branches, len(lengths)
        self._prompts = min(batching.prompt_batch_size(longest), power_of_two(share), batch_size)
        self._unstarted = len(lengths)
        self._queue = (
            Draft(
                index=index,
                evidence=evidence,
                turn=turn,
                limit=decoded_length(model, turn, max_new_tokens) - len(turn.prompt.ids),
                sampling=sampling,
            )
            for index, (evidence, turn) in enumerate(requests)
        )

    @property
    def finished(self) -> bool:
        return not self._unstarted and self.rows.empty

    def advance(self) -> list[Draft]:
        """Fills the free rows, takes one or a few steps, and returns the drafts that took them."""
        groups = range(len(self._model.devices))
        self.rows.admit()
        while self._unstarted and any(map(self.rows.has_room, groups)):
            self._start_prompts()
            self.rows.admit()
        if not (self._unstarted or self._branches or any(self.rows.waiting)):
            self.rows.drop_free_rows()
        return self.rows.step()

    def __iter__(self) -> Iterator[Draft]:
        """Advances to the end, and yields each draft when it is done."""
        while not self.finished:
            yield from [draft for draft in self.advance() if draft.done]

    def trace(self, draft: Draft) -> Trace:
        """Returns the trace of one response, up to the last token that the model has read."""
        return draft.trace(self._model.family)

    def stop(self, draft: Draft) -> None:
        """Ends a draft where it is, and frees its row. It can still be branched."""
        draft.done = True

    def release(self, draft: Draft) -> None:
        """Frees the cache that a draft kept in order to be branched."""
        draft.prompt_cache = None

    def branch(
        self,
        draft: Draft,
        position: int,
        samplings: Sequence[Sampling],
        forbidden: Sequence[int] = (),
    ) -> list[Draft]:
        """Starts other responses that begin with a draft's first `position` tokens.

        They get the next free rows, before any new request. The draft itself is left as it is.

        Args:
          draft: A running or finished draft, which has not been released.
          position: How many of its tokens to keep. The model must have read all but the last.
          samplings: How each branch chooses its tokens. Equal settings give equal branches.
          forbidden: Tokens that may not be chosen at `position`, beside any that already were not.

        Returns:
          One new draft for each of `samplings`.
        """
        assert draft.prompt_cache and position <= min(len(draft.ids), len(draft.steps))
        start = self._replay(draft, position) if position else draft.prompt_cache
        refused = {at: ids for at, ids in draft.forbidden.items() if at <= position}
        if forbidden:
            refused[position] = [*refused.get(position, []), *forbidden]
        children = [
            dataclasses.replace(
                draft,
                sampling=sampling,
                ids=draft.ids[:position],
                logprobs=draft.logprobs[:position],
                steps=draft.steps[:position],
                forbidden=refused,
                done=False,
                truncated=False,
            )
            for sampling in samplings
        ]
        self.rows.waiting[start.group].extendleft((child, start) for child in reversed(children))
        return children

    def _start_prompts(self) -> None:
        """Runs the next few prompts, for the groups that have few drafts waiting."""
        model, rows, groups = self._model, self.rows, range(len(self._model.devices))
        wanting = sorted((g for g in groups if len(rows.waiting[g]) < self._prompts), key=rows.load)
        drafts = list(itertools.islice(self._queue, len(wanting) * self._prompts))
        assert 0 < len(drafts) <= self._unstarted, "`lengths` must have one entry for each request."
        self._unstarted -= len(drafts)
        places = {(wanting[i % len(wanting)], i // len(wanting)): d for i, d in enumerate(drafts)}
        batch = [places.get((g, row), drafts[0]) for g in groups for row in range(self._prompts)]
        # The prompt's last token is left for the first step, so that the same program predicts
        # every token of the response, including the first.
        cache, _ = run_prefixes(
            model,
            [model.family.encoder_inputs(draft.evidence, [draft.turn.question]) for draft in batch],
            [batching.cut(draft.turn.prompt, slice(-1)) for draft in batch],
            self._total,
        )
        for (group, row), draft in places.items():
            start = Cached(cache, group, row)
            draft.prompt_cache = start if self._branches else None
            rows.waiting[group].append((draft, start))

    def _replay(self, draft: Draft, position: int) -> Cached:
        """Returns the cache from which the token at `position` is predicted by the next step.

        The kept tokens are read again in one pass, because the draft's row may have been given
        away, and because a recurrent layer's state cannot be turned back.
        """
        model, start, first = self._model, draft.prompt_cache, len(draft.turn.prompt.ids) - 1
        assert start is not None
        tokens = dataclasses.replace(draft.turn, ids=draft.ids).tokens()
        kept = batching.cut(tokens, slice(first, first + position))
        item = np.array(start.row), batching.pad_tokens(kept, bucket(position, per_doubling=1))
        batch = batching.stack(model, [item] * len(model.devices))
        cache = model.devices.run(programs.replay, model.network, start.cache, batch)
        return Cached(cache, start.group, 0)


def decoded_length(model: Model, turn: Turn, max_new_tokens: int) -> int:
    """Returns the greatest possible length of the prompt and its response together, in tokens."""
    family = model.family
    new_tokens = min(max_new_tokens, family.most_new_tokens or max_new_tokens)
    return min(len(turn.prompt.ids) + new_tokens, family.decoder_config.context_length)


def decode(
    model: Model, requests: Iterable[Request], *arguments: Any, **options: Any
) -> Iterator[tuple[Turn, Trace]]:
    """Generates a response to each request. The arguments are those of `Decoding`.

    Yields:
      Each request's turn and its `Trace`, whose allocations are [T, L, H, 4], as each is finished.
    """
    decoding = Decoding(model, requests, *arguments, **options)
    for draft in decoding:
        yield draft.turn, decoding.trace(draft)
