"""Prepares one image's examples for the model, and labels the responses that come back."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future

from rolebreak_jax.data.benchmarks.chair import Lexicon
from rolebreak_jax.data.benchmarks.example import Example, Span
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.packing import Pack, pack
from rolebreak_jax.engine.turns import Trace, Turn
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction import units
from rolebreak_jax.extraction.rows import Response
from rolebreak_jax.models.families.family import Evidence, Family


@dataclasses.dataclass(frozen=True, eq=False)
class ImageWork:
    """All that the model must run for one image."""

    evidence: Evidence
    turns: dict[Turn, list[Example]]  # Repeated questions share a turn.
    packs: list[Pack]  # Empty if the responses are to be generated.


@contextlib.contextmanager
def blaming(origin: str) -> Iterator[None]:
    """Adds the file and row to an error that knows only its cause."""
    try:
        yield
    except RoleBreakError as error:
        raise RoleBreakError(f"{origin}: {error}") from error


def prepare_image(family: Family, evidence: Evidence, examples: Sequence[Example]) -> ImageWork:
    """Tokenises each distinct prompt and response once. A yes/no question gets both answers."""
    asked: dict[str, Turn] = {}
    distinct: dict[tuple[str, str | None], Turn] = {}
    users: dict[Turn, list[Example]] = {}
    for example in examples:
        question = example.prompt
        with blaming(example.origin):
            if question not in asked:
                asked[question] = turns.ask(family, evidence, question)
            for response in units.ANSWERS if example.truth is not None else [example.response]:
                if (question, response) not in distinct:
                    turn = asked[question]
                    distinct[question, response] = (
                        turn if response is None else turns.answer(family, turn, response)
                    )
                users.setdefault(distinct[question, response], []).append(example)
    forced = [turn for (_, response), turn in distinct.items() if response is not None]
    return ImageWork(evidence, users, pack(family, evidence, forced) if forced else [])


def in_advance(
    threads: Executor,
    prepare: Callable[[list[Example]], ImageWork],
    groups: Iterable[list[Example]],
    ahead: int,
) -> Iterator[ImageWork]:
    """Yields each group's prepared image in order, while `threads` work on `ahead` later ones."""
    pending = collections.deque[Future[ImageWork]]()
    for group in groups:
        pending.append(threads.submit(prepare, group))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def labelled_spans(example: Example, text: str, lexicon: Lexicon) -> list[Span]:
    """The units to score in a response: the whole answer, the given spans, or the mentions."""
    if example.truth is not None:
        return [Span(start=0, end=len(text), hallucinated=units.ANSWERS[text] != example.truth)]
    if example.objects is None:
        return sorted(example.spans, key=lambda span: (span.start, span.end))
    return [
        Span(
            start=mention.start,
            end=mention.end,
            hallucinated=mention.category not in example.objects,
            category=mention.category,
        )
        for mention in lexicon.find(text)
    ]


def response_record(example: Example, trace: Trace) -> Response:
    return Response(
        example_id=example.id,
        image_id=example.image_id,
        prompt=example.prompt,
        text=trace.text,
        token_ids=trace.token_ids[len(trace.token_ids) - len(trace.logprobs) :].tolist(),
        objects=None if example.objects is None else sorted(example.objects),
    )
