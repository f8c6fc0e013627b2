"""Writes many responses at once, while each follows a plan of its own.

A plan is a generator. It yields when it must wait for the model to write more, and it returns its
result. So a repair is written as a plain loop over one response, and still runs in a batch.
"""

import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

from rolebreak_jax.detection.options import Options
from rolebreak_jax.detection.reading import Reply, written_reply
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.engine.decoding import Decoding, Request
from rolebreak_jax.engine.drafts import Draft
from rolebreak_jax.models.model import Model

ResultT = TypeVar("ResultT")
Plan = Generator[None, None, ResultT]


class Writer:
    """One decoding of some requests. `batch_size` and `branches` are those of `Decoding`."""

    def __init__(
        self,
        model: Model,
        requests: Sequence[Request],
        options: Options,
        batch_size: int | None = None,
        branches: int = 0,
    ):
        self.model, self.options = model, options
        self.decoding = Decoding(
            model,
            requests,
            options.max_new_tokens,
            batch_size=batch_size,
            sampling=options.sampling,
            branches=branches,
        )

    def run(self, plan_for: Callable[[Draft], Plan[ResultT]]) -> list[ResultT]:
        """Follows a plan from each request's first draft, and returns the results in order."""
        plans: dict[int, Plan[ResultT]] = {}
        results: dict[int, ResultT] = {}
        while not self.decoding.finished:
            for index, draft in {draft.index: draft for draft in self.decoding.advance()}.items():
                if index not in plans:
                    plans[index] = plan_for(draft)
                try:
                    next(plans[index])
                except StopIteration as end:
                    results[index] = end.value
        return [results[index] for index in range(len(plans))]

    def text(self, draft: Draft) -> str:
        """A response so far, with its newest token, which the model has not read yet."""
        return self.model.family.tokenizer.text(draft.ids).lstrip()

    def reply(self, scorer: Scorer, draft: Draft) -> Reply:
        """A finished response, ready to be scored as a whole."""
        trace = self.decoding.trace(draft)
        wording = scorer.form.written(trace.text, draft.turn.question)
        reply = written_reply(self.model, scorer, draft.evidence, draft.turn, wording, trace)
        return dataclasses.replace(reply, generated=True, truncated=draft.truncated)


def until_done(draft: Draft) -> Plan[None]:
    while not draft.done:
        yield
