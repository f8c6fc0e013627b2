"""Generates greedy responses in batches.

Each token is measured in the step that feeds it to the model, so no second pass is needed. A
response can be rewound: its last tokens are taken back, and the model must choose another token.
"""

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

# Tokens that are taken back are masked, but keep their cache slots. The cache therefore has this
# many spare slots for each rewind that is allowed.
_SLOTS_PER_REWIND = 16


@dataclasses.dataclass
class Draft:
    """A response in progress."""

    turn: Turn
    limit: int
    rewinds: int  # How many more times it may be rewound.
    # The tokens chosen so far. The last one may not have been fed to the model yet.
    ids: list[int] = dataclasses.field(default_factory=list)
    logprobs: list[float] = dataclasses.field(default_factory=list)
    # One entry for the prompt's last token, and one for each response token that has been fed: the
    # token's cache slot, and the whole batch's readings at that step.
    steps: list[tuple[int, dict[str, np.ndarray]]] = dataclasses.field(default_factory=list)
    # For each position in the response, the tokens that were taken back there.
    forbidden: dict[int, list[int]] = dataclasses.field(default_factory=dict)
    # The first slot after the latest rewind. Results of steps at lower slots are ignored.
    resumes_at: int = 0
    done: bool = False
    truncated: bool = False  # Whether the limit ended it, where the model would have gone on.


class Decoding:
    """Generates the responses of one batch. Call `advance` until it is `finished`."""

    def __init__(
        self,
        model: Model,
        requests: Sequence[Request],
        max_new_tokens: int,
        channels: Sequence[str] = (),
        width: int | None = None,
        rewinds: int = 0,
    ):
        """Runs the prompts, up to their last token.

        Args:
          model: The model to run.
          requests: Each image or passage, with a turn that has no response yet.
          max_new_tokens: The most tokens in a response.
          channels: What to measure beside the allocations.
          width: The size to which the batch is padded, a multiple of the number of device groups.
          rewinds: How many times each response may be rewound.
        """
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
        # The prompt's last token is left for the first step, so that the same program predicts
        # every token of the response, including the first.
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
        """Takes one decoding step for every response that is not done."""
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
        """Returns the trace of one response, up to the last token that the model has read."""
        draft = self.drafts[index]
        steps, count = [step for _, step in draft.steps], len(draft.steps) - 1
        measured = {name: np.stack([step[name][index] for step in steps]) for name in steps[0]}
        turn = answer(self._model.family, draft.turn, draft.ids[:count])
        return make_trace(turn, np.array(draft.logprobs[:count], np.float32), measured)

    def can_rewind(self, index: int, position: int) -> bool:
        draft = self.drafts[index]
        return draft.rewinds > 0 and self._slot + draft.limit - position <= self._last_slot

    def rewind(self, positions: Mapping[int, int]) -> None:
        """Takes back the tokens of some responses, from a position on.

        `positions` maps a response's index to that position. The token that stood there may not be
        chosen there again.
        """
        any_prompt = self.drafts[0].turn.prompt
        cursors, cuts = [self._cursor(any_prompt, [])] * self._width, [NONE] * self._width
        replays = [batching.cut(any_prompt, slice(0))] * self._width
        for index, position in positions.items():
            draft = self.drafts[index]
            refused = [*draft.forbidden.get(position, []), draft.ids[position]]
            draft.forbidden[position] = refused
            # The token before the position is fed again, so that the model predicts anew.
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
        """Returns a cursor that feeds the last of `tokens` in the next step."""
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
        """Ends a response just before its family's stop string, if that has appeared.

        The text is searched, not the ids, because the string can be tokenised in several ways.
        """
        stop, tokenizer = self._model.family.stop_text, self._model.family.tokenizer
        if stop and stop in tokenizer.text(draft.ids[-len(stop) :]):
            text, offsets = tokenizer.decode(draft.ids)
            count = int(np.sum(offsets[:-1, 0] < len(text.partition(stop)[0].rstrip())))
            del draft.ids[count:], draft.logprobs[count:], draft.steps[count + 1 :]
            draft.done = True


def decoded_length(model: Model, turn: Turn, max_new_tokens: int) -> int:
    """Returns the greatest possible length of the prompt and its response together, in tokens."""
    family = model.family
    new_tokens = min(max_new_tokens, family.most_new_tokens or max_new_tokens)
    return min(len(turn.prompt.ids) + new_tokens, family.decoder_config.context_length)


def decode(
    model: Model,
    requests: Sequence[Request],
    max_new_tokens: int,
    channels: Sequence[str] = (),
    batch_size: int | None = None,
) -> Iterator[tuple[Turn, Trace]]:
    """Generates a greedy response to each request.

    Args:
      model: The model to run.
      requests: Each image or passage, with a turn that has no response yet.
      max_new_tokens: The most tokens in a response.
      channels: What to measure beside the allocations, from the names in `channels.py`.
      batch_size: The requests for each group of devices. None chooses it from the memory.

    Yields:
      Each request's turn and its `Trace`, whose allocations are [T, L, H, 4]. They do not come in
      the order of the requests.
    """
    sizes = [decoded_length(model, turn, max_new_tokens) for _, turn in requests]
    for chosen, width in batching.batches(model, sizes, channels, False, batch_size):
        decoding = Decoding(model, [requests[i] for i in chosen], max_new_tokens, channels, width)
        decoding.finish()
        traces = [decoding.trace(row) for row in range(len(chosen))]
        del decoding  # Frees the cache before the next batch allocates its own.
        yield from zip((requests[i][1] for i in chosen), traces, strict=True)
