"""Batched greedy decoding that measures each token as it feeds it, with no second pass."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from rolebreak_jax.engine import batching, programs
from rolebreak_jax.engine.turns import Trace, Turn, answer, make_trace
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Evidence
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.sequence import NONE, Tokens
from rolebreak_jax.models.padding import bucket, pad_to

Request = tuple[Evidence, Turn]

# Tokens that are taken back keep their cache slots, hidden. This many are set aside for a rewind.
_SLOTS_PER_REWIND = 16


@dataclasses.dataclass
class Draft:
    """A response in progress."""

    turn: Turn
    limit: int
    rewinds: int  # How many are left.
    ids: list[int] = dataclasses.field(default_factory=list)  # The last may not be fed yet.
    logprobs: list[float] = dataclasses.field(default_factory=list)
    # For the prompt's last token, then each token fed: its cache slot, and that step's arrays.
    steps: list[tuple[int, dict[str, np.ndarray]]] = dataclasses.field(default_factory=list)
    forbidden: dict[int, list[int]] = dataclasses.field(default_factory=dict)  # By position.
    resumes_at: int = 0  # Steps started before a rewind, at lower slots, are void.
    done: bool = False
    truncated: bool = False  # Whether the limit ended it, where the model would have gone on.


class Decoding:
    """One batch. Call `advance` until it is `finished`."""

    def __init__(
        self,
        model: Model,
        requests: Sequence[Request],
        max_new_tokens: int,
        channels: Sequence[str] = (),
        width: int | None = None,
        rewinds: int = 0,
    ):
        """The batch is filled up to `width` rows, a multiple of the number of devices."""
        if max_new_tokens < 1:
            raise RoleBreakError(f"max_new_tokens must be at least 1, not {max_new_tokens}.")
        self._model, self._channels, family = model, ("allocations", *channels), model.family
        self.drafts = [
            Draft(turn, decoded_length(model, turn, max_new_tokens) - len(turn.prompt.ids), rewinds)
            for _, turn in requests
        ]
        self._width = width or len(requests) + -len(requests) % len(model.devices)
        filled = batching.fill(requests, self._width)
        prompts = [turn.prompt for _, turn in filled]
        # The first step feeds the prompt's last token, so one program makes every prediction.
        self._first_slot = self._slot = bucket(max(len(prompt.ids) for prompt in prompts) - 1)
        slots = max(draft.limit for draft in self.drafts) + 2 + rewinds * _SLOTS_PER_REWIND
        self._last_slot = self._slot + slots - 1
        cache, _ = batching.run_prefixes(
            model,
            [family.encoder_inputs(evidence, [turn.question]) for evidence, turn in filled],
            [batching.cut(prompt, slice(-1)) for prompt in prompts],
            self._slot,
            bucket(self._slot + slots, per_doubling=16),
        )
        if model.dtype == "bfloat16" and model.devices.on_cpu:
            cache = model.devices.run(programs.to_float32, None, cache, None)
        self._rewinds = rewinds
        # Steps overwrite the recurrent state, and a rewind rebuilds it from this copy.
        self._origin = jax.tree.map(jnp.copy, programs.recurrent(cache)) if rewinds else {}
        cursors = batching.stack(model, [self._cursor(prompt, []) for prompt in prompts])
        self._state = programs.DecodeState(cache, model.devices.split(cursors))
        self._running: tuple[int, programs.Readings] | None = None

    @property
    def finished(self) -> bool:
        return all(draft.done for draft in self.drafts)

    def finish(self) -> None:
        while not self.finished:
            self.advance()

    def advance(self) -> None:
        (slot, running), self._running = self._running or self._start_step(), None
        # The next step starts before this one's results are read, so the devices never wait.
        if any(not draft.done and len(draft.ids) < draft.limit for draft in self.drafts):
            self._running = self._start_step()
        readings = batching.fetch(running)
        tokens, logprobs = readings.pop("next_token").tolist(), readings.pop("next_logprob")
        for draft, token, logprob in zip(self.drafts, tokens, logprobs, strict=False):
            if draft.done or slot < draft.resumes_at:
                continue
            draft.steps.append((slot, readings))
            stops = token in self._model.family.stop_ids
            draft.truncated = len(draft.ids) == draft.limit and not stops
            draft.done = stops or draft.truncated
            if not draft.done:
                draft.ids.append(token)
                draft.logprobs.append(logprob)
                self._stop_at_text(draft)

    def trace(self, index: int) -> Trace:
        """One response, as far as it has been fed."""
        draft = self.drafts[index]
        steps, count = [step for _, step in draft.steps], len(draft.steps) - 1
        measured = {name: np.stack([step[name][index] for step in steps]) for name in steps[0]}
        turn = answer(self._model.family, draft.turn, draft.ids[:count])
        return make_trace(turn, np.array(draft.logprobs[:count], np.float32), measured)

    def can_rewind(self, index: int, position: int) -> bool:
        draft = self.drafts[index]
        return draft.rewinds > 0 and self._slot + draft.limit - position <= self._last_slot

    def rewind(self, positions: Mapping[int, int]) -> None:
        """Takes each named response back to a position, where its token is then forbidden."""
        any_prompt = self.drafts[0].turn.prompt
        cursors, cuts = [self._cursor(any_prompt, [])] * self._width, [NONE] * self._width
        replays = [batching.cut(any_prompt, slice(0))] * self._width
        for index, position in positions.items():
            draft = self.drafts[index]
            refused = [*draft.forbidden.get(position, []), draft.ids[position]]
            draft.forbidden[position] = refused
            # The token before it is fed again, to predict once more.
            cuts[index] = draft.steps[position][0]
            del draft.ids[position:], draft.logprobs[position:], draft.steps[position:]
            draft.rewinds, draft.resumes_at, draft.done = draft.rewinds - 1, self._slot, False
            tokens = dataclasses.replace(draft.turn, ids=draft.ids).tokens()
            cursors[index] = self._cursor(tokens, refused)
            replays[index] = batching.cut(tokens, slice(len(draft.turn.prompt.ids) - 1, -1))
        length = bucket(max(len(tokens.ids) for tokens in replays), per_doubling=1)
        rows = [
            programs.Rewind(cursor, cut, self._first_slot, batching.pad_tokens(replay, length))
            for cursor, cut, replay in zip(cursors, cuts, replays, strict=True)
        ]
        if not self._origin:
            rows = [dataclasses.replace(row, replay=None) for row in rows]
        self._state = self._model.devices.run(
            programs.rewind,
            self._model.network,
            self._state,
            (batching.stack(self._model, rows), self._origin),
            donate=True,
        )

    def _cursor(self, tokens: Tokens, forbidden: list[int]) -> programs.Cursor:
        """Feeds the last of `tokens` next."""
        refused = pad_to(np.array(forbidden, int), [max(self._rewinds, 1)], NONE)
        return programs.Cursor(
            tokens.ids[-1], tokens.sources[-1], tokens.positions[-1, 0], self._slot, refused
        )

    def _start_step(self) -> tuple[int, programs.Readings]:
        run, network = self._model.devices.run, self._model.network
        static = {"channels": self._channels, "cell_count": self._model.family.cell_count}
        added, readings = run(programs.step, network, self._state, None, **static)
        self._state = run(programs.write, None, self._state.cache, added, donate=True)
        self._slot += 1
        return self._slot - 1, readings

    def _stop_at_text(self, draft: Draft) -> None:
        """Ends a response before its family's stop string, which has several spellings."""
        stop, tokenizer = self._model.family.stop_text, self._model.family.tokenizer
        if stop and stop in tokenizer.text(draft.ids[-len(stop) :]):
            text, offsets = tokenizer.decode(draft.ids)
            count = int(np.sum(offsets[:-1, 0] < len(text.partition(stop)[0].rstrip())))
            del draft.ids[count:], draft.logprobs[count:], draft.steps[count + 1 :]
            draft.done = True


def decoded_length(model: Model, turn: Turn, max_new_tokens: int) -> int:
    """The most tokens that the prompt and its response can come to."""
    return min(len(turn.prompt.ids) + max_new_tokens, model.family.decoder_config.context_length)


def decode(
    model: Model,
    requests: Sequence[Request],
    max_new_tokens: int,
    channels: Sequence[str] = (),
    batch_size: int | None = None,
) -> Iterator[tuple[Turn, Trace]]:
    """Every request's turn with the trace of its greedy response, in no particular order."""
    sizes = [decoded_length(model, turn, max_new_tokens) for _, turn in requests]
    for chosen, width in batching.batches(model, sizes, channels, False, batch_size):
        decoding = Decoding(model, [requests[i] for i in chosen], max_new_tokens, channels, width)
        decoding.finish()
        traces = [decoding.trace(row) for row in range(len(chosen))]
        del decoding  # Frees the cache before the next batch allocates its own.
        yield from zip((requests[i][1] for i in chosen), traces, strict=True)
