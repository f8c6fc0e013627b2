"""Measures each head's allocation inside a transformers model, while it generates.

Only the newest token's row of attention is ever computed, and it is summed by source at once.
"""

import contextlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np
import torch
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.sources import SELF, SOURCES

# For each sequence: its response's ids [T]; their allocations, log-probabilities and entropies; and
# whether a limit ended it.
Response = tuple[np.ndarray, dict[str, np.ndarray], bool]
_CACHE_NAMES = "past_key_values", "cache"  # transformers is renaming this argument.


class Recorder:
    """A context around one call of `generate`. `sources` [B, S] has -1 for the prompts' padding."""

    def __init__(self, network: Any, sources: np.ndarray):
        self._network, self._sources = network, torch.as_tensor(sources)
        self._layers = {
            m for m in network.get_decoder().modules() if hasattr(m, "num_key_value_groups")
        }
        # For each pass and layer, allocations [B, H, 4].
        self._steps: list[list[torch.Tensor]] = []
        self._predictions: list[torch.Tensor] = []  # For each token, its two statistics [B, 2].
        self._logprobs: torch.Tensor | None = None  # [B, V], of the token that is being chosen.
        self._inputs: dict[str, Any] = {}  # Of the latest pass.
        self._end_ids: list[int] = []  # With which `generate` ends and pads a sequence.
        self._source_columns = torch.empty(0)  # [B, S, 4]: each key's source, one-hot.

    def __enter__(self) -> Self:
        name = self._network.get_decoder().config._attn_implementation
        if name not in ("sdpa", "eager"):
            raise RoleBreakError(
                f"watch needs attn_implementation='sdpa' or 'eager', not {name!r}."
            )
        with contextlib.ExitStack() as stack:
            stack.enter_context(
                self._network.register_forward_pre_hook(self._before, with_kwargs=True)
            )
            stack.enter_context(self._network.register_forward_hook(self._after))
            if name == "eager":
                for layer in self._layers:
                    stack.enter_context(
                        layer.register_forward_hook(lambda _, __, out: self._pool(out[1][:, :, -1]))
                    )
            else:
                attend = ALL_ATTENTION_FUNCTIONS[name]
                stack.callback(ALL_ATTENTION_FUNCTIONS.__setitem__, name, attend)
                ALL_ATTENTION_FUNCTIONS[name] = self._watching(attend)
            self._hooks = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._hooks.close()

    def read_options(self, given: Mapping[str, Any]) -> None:
        """Takes `generate`'s options, and refuses those that do not choose one token a pass."""
        usual = self._network.generation_config
        config = given.get("generation_config") or usual

        def value(name: str) -> Any:
            own = getattr(config, name, None)
            return given.get(name, getattr(usual, name, None) if own is None else own)

        ends = (value(name) for name in ("eos_token_id", "pad_token_id"))
        self._end_ids = [int(i) for end in ends if end is not None for i in np.ravel(end)]
        names = (
            "assistant_model",
            "prompt_lookup_num_tokens",
            *_CACHE_NAMES,
            "prefill_chunk_size",
        )
        refused = [name for name in names if value(name) is not None]
        refused += ["num_beams"] * ((value("num_beams") or 1) > 1)
        refused += ["use_cache=False"] * (value("use_cache") is False)
        refused += ["cache_implementation"] * (
            value("cache_implementation") not in (None, "dynamic", "hybrid")
        )
        if refused:
            raise RoleBreakError(
                f"watch follows greedy decoding and sampling, but not {refused[0]}."
            )

    def finish(self, sequences: torch.Tensor, stop_ids: Collection[int]) -> list[Response]:
        """Reads the responses out of what `generate` returned, [B, S + T]."""
        written = sequences[:, self._sources.shape[1] :]
        if len(self._steps) != written.shape[1]:
            raise RoleBreakError(
                "watch cannot follow this way of generating: it is not one token a pass."
            )
        # `generate` never reads the last token that it chooses.
        self._read_last(written[:, -1:])
        allocations = torch.stack(
            [torch.stack([a.cpu() for a in step], 1) for step in self._steps[1:]], 1
        ).numpy()
        statistics = torch.stack(self._predictions, 1).cpu().numpy()
        responses = []
        for row, ids in enumerate(written.cpu().numpy()):
            # A sequence that something else has stopped goes on with padding.
            stops = np.isin(ids, [*stop_ids, *self._end_ids])
            count = int(np.argmax(stops)) if stops.any() else len(ids)
            readings = {
                "allocations": allocations[row, :count],
                "logprobs": statistics[row, :count, 0],
                "entropies": statistics[row, :count, 1],
            }
            responses.append((ids[:count], readings, not stops.any()))
        return responses

    def _read_last(self, tokens: torch.Tensor) -> None:
        inputs = {name: self._inputs[name] for name in _CACHE_NAMES if name in self._inputs}
        inputs |= {"input_ids": tokens, "use_cache": True}
        if (mask := self._inputs.get("attention_mask")) is not None:
            inputs["attention_mask"] = torch.nn.functional.pad(mask, (0, 1), value=1)
        if (positions := self._inputs.get("position_ids")) is not None:
            inputs["position_ids"] = positions[..., -1:] + 1
        with torch.no_grad():
            self._network(**inputs)

    def _before(self, _: Any, __: Any, inputs: dict[str, Any]) -> None:
        if self._logprobs is not None:
            own = self._logprobs.gather(1, inputs["input_ids"][:, -1:].to(self._logprobs.device))[
                :, 0
            ]
            self._predictions.append(
                torch.stack([own, torch.special.entr(self._logprobs.exp()).sum(1)], 1)
            )
        batch = len(inputs["input_ids"])
        sources = self._sources.repeat_interleave(batch // len(self._sources), 0)
        sources = torch.nn.functional.pad(sources, (0, len(self._steps)), value=SELF)
        self._source_columns = (sources[..., None] == torch.arange(len(SOURCES))).float()
        self._inputs = inputs
        self._steps.append([])

    def _after(self, _: Any, __: Any, output: Any) -> None:
        self._logprobs = output.logits[:, -1].float().log_softmax(-1)

    def _watching(self, attend: Callable[..., Any]) -> Callable[..., Any]:
        def attend_and_pool(
            layer: Any,
            query: torch.Tensor,
            key: torch.Tensor,
            value: Any,
            attention_mask: Any,
            *more: Any,
            **options: Any,
        ) -> Any:
            if layer in self._layers:
                batch, heads, _, width = query.shape
                newest = query[:, :, -1].float().reshape(batch, key.shape[1], -1, width)
                scores = (newest @ key.float().mT).reshape(batch, heads, -1)
                scores *= options.get("scaling") or width**-0.5
                if attention_mask is not None:
                    row = attention_mask[:, :, -1, : key.shape[2]]
                    scores = (
                        scores.masked_fill(~row, -torch.inf)
                        if row.dtype == torch.bool
                        else scores + row
                    )
                self._pool(scores.softmax(-1))
            return attend(layer, query, key, value, attention_mask, *more, **options)

        return attend_and_pool

    def _pool(self, weights: torch.Tensor) -> None:
        """Sums attention [B, H, keys] by source. A sliding window has only the last keys."""
        columns = self._source_columns[:, -weights.shape[2] :].to(weights.device)
        self._steps[-1].append(weights.float() @ columns)
