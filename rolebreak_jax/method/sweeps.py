"""Shares a sweep's fits among this host's devices.

Fits are independent and take different numbers of steps, so each device works through them at its
own pace. Nothing is communicated, and other hosts take no part.
"""

import concurrent.futures
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_worker = threading.local()


def device_count() -> int:
    """How many devices `spread` would use here. Inside a job, that is the job's own."""
    return 1 if hasattr(_worker, "device") else jax.local_device_count()


def spread(
    function: Callable[[_Job], _Result], jobs: Sequence[_Job], per_device: int = 1
) -> Iterator[_Result]:
    """`map(function, jobs)`, with up to `per_device` jobs at a time on each local device.

    A job's arrays go to its device unless they are committed to another.
    """
    workers = min(len(jobs), per_device * device_count())
    if workers <= 1 or hasattr(_worker, "device"):
        yield from map(function, jobs)
        return
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in jax.local_devices() * per_device:
        free.put(device)

    def run(job: _Job) -> _Result:
        _worker.device = free.get()
        try:
            with jax.default_device(_worker.device):
                return function(job)
        finally:
            free.put(_worker.device)

    # After an error or an interruption, `map` cancels the jobs that have not begun.
    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        yield from pool.map(run, jobs)
