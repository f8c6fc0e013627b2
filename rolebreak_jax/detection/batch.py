"""Detection on many requests, in batches."""

import collections
import contextlib
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from rolebreak_jax import progress, storage
from rolebreak_jax.data.requests import Request
from rolebreak_jax.detection.live import PLAUSIBILITY, Watch
from rolebreak_jax.detection.scoring import Detection, Scorer
from rolebreak_jax.engine import batching, turns
from rolebreak_jax.engine.decoding import decoded_length
from rolebreak_jax.engine.forcing import force
from rolebreak_jax.engine.packing import pack
from rolebreak_jax.engine.turns import Trace, Turn
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Evidence
from rolebreak_jax.models.model import Model

_REQUESTS_PER_DEVICE = 64  # Held in memory at once.

Prepared = tuple[Evidence, Turn] | RoleBreakError


def detect_all(
    model: Model,
    scorer: Scorer,
    requests: Sequence[Request],
    *,
    max_new_tokens: int = 512,
    retries: int = 0,
    plausibility: float = PLAUSIBILITY,
    batch_size: int | None = None,
) -> Iterator[tuple[Request, Detection | RoleBreakError]]:
    """Results in the requests' order. A bad request gives its error, and costs no other."""
    size = _REQUESTS_PER_DEVICE * len(model.devices)
    for start in range(0, len(requests), size):
        chunk = requests[start : start + size]
        prepared = _prepare(model, scorer, chunk)
        given: dict[str, list[tuple[Evidence, Turn]]] = collections.defaultdict(list)
        asked: list[tuple[Evidence, Turn]] = []
        for request, item in zip(chunk, prepared, strict=True):
            if not isinstance(item, RoleBreakError):
                (asked if request.response is None else given[request.image_id]).append(item)
        packs = [
            part
            for items in given.values()
            for part in pack(model.family, items[0][0], [turn for _, turn in items])
        ]
        traces = dict(force(model, packs, batch_size=batch_size))
        traces |= _write(model, scorer, asked, max_new_tokens, retries, plausibility, batch_size)
        for request, item in zip(chunk, prepared, strict=True):
            if isinstance(item, RoleBreakError):
                yield request, item
            else:
                yield request, scorer.detection(item[1].question, traces[item[1]])


def _prepare(model: Model, scorer: Scorer, requests: Sequence[Request]) -> list[Prepared]:
    family = model.family

    def open_evidence(request: Request) -> Evidence | RoleBreakError:
        try:
            return turns.prepare_evidence(family, request.evidence())
        except RoleBreakError as error:
            return error

    distinct = {request.image_id: request for request in requests}
    with ThreadPoolExecutor() as pool:
        opened = dict(zip(distinct, pool.map(open_evidence, distinct.values()), strict=True))

    def prepare(request: Request) -> Prepared:
        evidence = opened[request.image_id]
        if isinstance(evidence, RoleBreakError):
            return evidence
        try:
            turn = turns.ask(family, evidence, scorer.prompt(request.prompt))
            if request.response is not None:
                turn = turns.answer(family, turn, request.response)
        except RoleBreakError as error:
            return error
        return evidence, turn

    return [prepare(request) for request in requests]


def _write(
    model: Model,
    scorer: Scorer,
    asked: Sequence[tuple[Evidence, Turn]],
    max_new_tokens: int,
    retries: int,
    plausibility: float,
    batch_size: int | None,
) -> dict[Turn, Trace]:
    traces: dict[Turn, Trace] = {}
    sizes = [decoded_length(model, turn, max_new_tokens) for _, turn in asked]
    for chosen, width in batching.batches(model, sizes, (), False, batch_size):
        requests = [asked[i] for i in chosen]
        watch = Watch(model, scorer, requests, max_new_tokens, retries, width, plausibility)
        if retries:
            list(watch)
        watch.decoding.finish()
        traces |= {asked[i][1]: watch.decoding.trace(row) for row, i in enumerate(chosen)}
        del watch  # Frees the cache before the next batch allocates its own.
    return traces


def write_lines(
    results: Iterable[tuple[Request, Detection | RoleBreakError]], total: int, output: str | None
) -> None:
    """Writes a JSON line for each result as it comes, to a file or to standard output."""
    failures = []
    try:
        with contextlib.ExitStack() as stack:
            file = sys.stdout
            if output:
                storage.as_path(output).parent.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(storage.as_path(output).open("w"))
            advance = stack.enter_context(progress.bar("Detecting", total, "responses"))
            for request, result in results:
                if isinstance(result, RoleBreakError):
                    failures.append(f"{request.origin}: {result}")
                fields = (
                    {"error": str(result)} if isinstance(result, Exception) else result.to_json()
                )
                line = {"id": request.id, "image": request.image_id} | fields
                print(json.dumps(line), file=file, flush=True)
                advance(1)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RoleBreakError(f"Cannot write {output}: {error.strerror or error}.") from error
    if failures:
        raise RoleBreakError(
            f"{len(failures)} of {total} requests failed, and their lines have an `error`; the "
            f"rest are scored. The first: {failures[0]}"
        )
