"""Detection on any number of requests, a few of which are in memory at a time."""

import collections
import ctypes
import gc
import itertools
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rolebreak_jax.data.requests import Request
from rolebreak_jax.detection.jobs import Job, run_jobs
from rolebreak_jax.detection.results import Detection
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.engine.turns import prepare_evidence
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Evidence
from rolebreak_jax.models.model import Model

_REQUESTS_PER_DEVICE = 64  # Held in memory at once, with their images at the model's size.
_MOST_DECODING_THREADS = 4  # Each holds one image at its full size.

Result = Detection | RoleBreakError
# Gives the scorer for a request. It should give the same object for requests that share a probe.
ScorerFor = Callable[[Request], Scorer]


def detect_all(
    model: Model, scorer: Scorer | ScorerFor, requests: Iterable[Request], **options: Any
) -> Iterator[tuple[Request, Result]]:
    """Yields each request with its result, in order. A bad request gives its error.

    Args:
      model: The model that reads or writes the responses.
      scorer: The one scorer for all requests, or a function that chooses each request's.
      requests: They are taken from the iterable only as they are needed.
      **options: Those of `run_jobs`, such as `max_new_tokens` and `batch_size`.
    """
    waiting = iter(requests)
    while chunk := list(itertools.islice(waiting, _REQUESTS_PER_DEVICE * len(model.devices))):
        results: dict[int, Result] = {}
        jobs: dict[Scorer, dict[int, Job]] = collections.defaultdict(dict)
        for index, (request, evidence) in enumerate(zip(chunk, _open(model, chunk), strict=True)):
            if isinstance(evidence, RoleBreakError):
                results[index] = evidence
            else:
                job = Job(evidence=evidence, prompt=request.prompt, response=request.response)
                jobs[scorer if isinstance(scorer, Scorer) else scorer(request)][index] = job
        for chosen, group in jobs.items():
            found = run_jobs(model, chosen, list(group.values()), **options)
            results |= zip(group, found, strict=True)
        yield from ((request, results[index]) for index, request in enumerate(chunk))
        if any(request.response is None for request in chunk):
            _release_freed_memory()


def _release_freed_memory() -> None:
    """Hands a finished decoding's cache back to the system, because glibc may not reuse it.

    This changes none of the allocator's settings.
    """
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _open(model: Model, requests: Sequence[Request]) -> list[Evidence | RoleBreakError]:
    """Each request's image as the model takes it. Requests about one image get the same object."""

    def open_one(request: Request) -> Evidence | RoleBreakError:
        try:
            return prepare_evidence(model.family, request.evidence())
        except RoleBreakError as error:
            return RoleBreakError(str(error))  # The original's traceback would hold the pixels.

    distinct = {(request.place, request.image_id): request for request in requests}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(min(cores or 1, _MOST_DECODING_THREADS)) as pool:
        opened = dict(zip(distinct, pool.map(open_one, distinct.values()), strict=True))
    return [opened[request.place, request.image_id] for request in requests]
