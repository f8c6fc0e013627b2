"""Batched greedy decoding that measures each token as it feeds it, with no second pass."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction import batching, programs
from rolebreak_jax.extraction.turns import Trace, Turn, answer, make_trace
from rolebreak_jax.models.family import Evidence
from rolebreak_jax.models.loading import Model
from rolebreak_jax.models.padding import bucket

Request = tuple[Evidence, Turn]


@dataclasses.dataclass
class Draft:
    """A response in progress."""

    turn: Turn
    limit: int
    ids: list[int] = dataclasses.field(default_factory=list)  # The last may not be fed yet.
    logprobs: list[float] = dataclasses.field(default_factory=list)
    # What was measured at the prompt's last token, then at each token fed: one step's arrays.
    steps: list[dict[str, np.ndarray]] = dataclasses.field(default_factory=list)
    done: bool = False

    def keep(self, count: int) -> None:
        del self.ids[count:], self.logprobs[count:], self.steps[count + 1 :]


class Decoding:
    """One batch. Call `advance` until it is `finished`."""

    def __init__(
        self,
        model: Model,
        requests: Sequence[Request],
        max_new_tokens: int,
        channels: Sequence[str] = (),
    ):
        """The number of requests is a multiple of the number of devices."""
        if max_new_tokens < 1:
            raise RoleBreakError(f"max_new_tokens must be at least 1, not {max_new_tokens}.")
        self._model, self._channels, family = model, ("allocations", *channels), model.family
        prompts = [turn.prompt for _, turn in requests]
        context = family.decoder_config.context_length
        self.drafts = [
            Draft(turn, min(max_new_tokens, context - len(turn.prompt.ids))) for _, turn in requests
        ]
        # The first step feeds the prompt's last token, so one program makes every prediction.
        length = bucket(max(len(prompt.ids) for prompt in prompts) - 1)
        capacity = bucket(length + max(draft.limit for draft in self.drafts) + 2, per_doubling=16)
        cache, _ = batching.run_prefixes(
            model,
            [family.encoder_inputs(evidence, [turn.question]) for evidence, turn in requests],
            [jax.tree.map(lambda array: array[:-1], prompt) for prompt in prompts],
            length,
            capacity,
        )
        first = [(p.ids[-1], p.sources[-1], p.positions[-1, 0], length) for p in prompts]
        self._state = programs.DecodeState(
            cache, *model.devices.split(batching.stack(model, first))
        )
        self._running = self._start_step()

    @property
    def finished(self) -> bool:
        return all(draft.done for draft in self.drafts)

    def advance(self) -> None:
        # The next step starts before this one's results are read, so the devices never wait.
        running = self._running
        if any(not draft.done and len(draft.ids) < draft.limit for draft in self.drafts):
            self._running = self._start_step()
        readings = batching.fetch(running)
        tokens, logprobs = readings.pop("next_token").tolist(), readings.pop("next_logprob")
        for draft, token, logprob in zip(self.drafts, tokens, logprobs, strict=True):
            if draft.done:
                continue
            draft.steps.append(readings)
            draft.done = token in self._model.family.stop_ids or len(draft.ids) == draft.limit
            if not draft.done:
                draft.ids.append(token)
                draft.logprobs.append(logprob)
                self._stop_at_text(draft)

    def trace(self, index: int, count: int | None = None) -> Trace:
        """The first `count` tokens of a response; by default, all that have been fed."""
        draft = self.drafts[index]
        count = len(draft.steps) - 1 if count is None else count
        steps = draft.steps[: count + 1]
        measured = {name: np.stack([step[name][index] for step in steps]) for name in steps[0]}
        turn = answer(self._model.family, draft.turn, draft.ids[:count])
        return make_trace(turn, np.array(draft.logprobs[:count], np.float32), measured)

    def _start_step(self) -> programs.Readings:
        self._state, readings = self._model.devices.run(
            programs.step,
            self._model.network,
            self._state,
            None,
            donate=True,
            channels=self._channels,
            cell_count=self._model.family.cell_count,
        )
        return readings

    def _stop_at_text(self, draft: Draft) -> None:
        """Ends a response before its family's stop string, which has several spellings."""
        stop, tokenizer = self._model.family.stop_text, self._model.family.tokenizer
        if stop and stop in tokenizer.text(draft.ids[-len(stop) :]):
            text, offsets = tokenizer.decode(draft.ids)
            end = len(text.partition(stop)[0].rstrip())
            draft.keep(int(np.sum(offsets[:-1, 0] < end)))
            draft.done = True


def decode(
    model: Model,
    requests: Sequence[Request],
    max_new_tokens: int,
    channels: Sequence[str] = (),
    batch_size: int | None = None,
) -> Iterator[tuple[Turn, Trace]]:
    """Every request's turn with the trace of its greedy response, in no particular order."""
    sizes = [len(turn.prompt.ids) + max_new_tokens for _, turn in requests]
    for chosen, filled in batching.batches(model, sizes, channels, False, batch_size):
        decoding = Decoding(model, [requests[i] for i in filled], max_new_tokens, channels)
        while not decoding.finished:
            decoding.advance()
        traces = [decoding.trace(row) for row in range(len(chosen))]
        del decoding  # Frees the cache before the next batch allocates its own.
        yield from zip((requests[i][1] for i in chosen), traces, strict=True)
