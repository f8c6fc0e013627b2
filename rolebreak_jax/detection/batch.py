"""Detection on many requests, in batches."""

import contextlib
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from rolebreak_jax import progress, storage
from rolebreak_jax.data.requests import Request
from rolebreak_jax.detection.jobs import Job, run_jobs
from rolebreak_jax.detection.live import PLAUSIBILITY
from rolebreak_jax.detection.scoring import Detection, Scorer
from rolebreak_jax.engine import turns
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Evidence
from rolebreak_jax.models.model import Model

_REQUESTS_PER_DEVICE = 64  # Held in memory at once.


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
        opened = _open_evidence(model, chunk)
        jobs = [
            Job(evidence=evidence, prompt=request.prompt, response=request.response)
            for request in chunk
            if not isinstance(evidence := opened[request.image_id], RoleBreakError)
        ]
        results = iter(
            run_jobs(
                model,
                scorer,
                jobs,
                max_new_tokens=max_new_tokens,
                retries=retries,
                plausibility=plausibility,
                batch_size=batch_size,
            )
        )
        for request in chunk:
            evidence = opened[request.image_id]
            yield request, evidence if isinstance(evidence, RoleBreakError) else next(results)


def _open_evidence(
    model: Model, requests: Sequence[Request]
) -> dict[str, Evidence | RoleBreakError]:
    def open_one(request: Request) -> Evidence | RoleBreakError:
        try:
            return turns.prepare_evidence(model.family, request.evidence())
        except RoleBreakError as error:
            return error

    distinct = {request.image_id: request for request in requests}
    with ThreadPoolExecutor() as pool:
        return dict(zip(distinct, pool.map(open_one, distinct.values()), strict=True))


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
