"""Runs the scheduler in a thread of its own, so that a model's step never holds up the HTTP."""

import dataclasses
import functools
import queue
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

from rolebreak_jax import progress
from rolebreak_jax.detection.job import Job, Steps
from rolebreak_jax.detection.requests import Request
from rolebreak_jax.detection.results import Detection
from rolebreak_jax.detection.scheduler import Scheduler
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.serving.metrics import Metrics
from rolebreak_jax.serving.protocol import Refusal

ACCEPTED = object()  # An order's first event, unless that is a `Refusal`.


@dataclasses.dataclass(kw_only=True, eq=False)
class Order:
    """One request for the scheduler. Its three functions are called in the worker's thread."""

    request: Request
    steps: Callable[[Job], Steps[Any]]
    report: Callable[[Job], object]  # After each step: the event to deliver, or None.
    deliver: Callable[[object], object]  # It must not block.
    arrived: float | None  # By `time.monotonic`. It is cleared once the first token is timed.


def internal_fault(error: BaseException) -> Refusal:
    """Logs where an error arose, but not its message, which may quote a prompt."""
    frames = "".join(traceback.format_tb(error.__traceback__))
    progress.note(f"{frames}A request failed with {type(error).__name__}.")
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return Refusal(500, "The server ran out of memory. It needs a lower --batch_size.")
    return Refusal(500, f"The server failed with {type(error).__name__}. Its log says where.")


class Worker:
    """Takes orders from any thread, between `start` and `stop`."""

    def __init__(self, scheduler: Scheduler, metrics: Metrics):
        self._scheduler, self._metrics = scheduler, metrics
        self._inbox = queue.SimpleQueue[Callable[[], None]]()
        self._jobs: dict[Order, Job] = {}
        self._thread = threading.Thread(target=self._run, name="scheduler", daemon=True)
        self._stopped = False

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopped = True
        self._inbox.put(lambda: None)
        self._thread.join()

    def submit(self, order: Order) -> None:
        self._inbox.put(functools.partial(self._submit, order))

    def cancel(self, order: Order) -> None:
        """Drops an order, queued or running. For a finished one, it does nothing."""
        self._inbox.put(functools.partial(self._drop, order))

    def _run(self) -> None:
        while not self._stopped:
            if self._scheduler.idle:
                self._inbox.get()()
            for _ in range(self._inbox.qsize()):  # Not until it is empty, which it may never be.
                self._inbox.get()()
            self._step()

    def _step(self) -> None:
        try:
            self._scheduler.step()
        except Exception as error:  # The scheduler has failed every job, and can take new ones.
            refusal = internal_fault(error)
            for order in list(self._jobs):
                self._drop(order, refusal)
        for order, job in list(self._jobs.items()):
            try:
                self._report(order, job)
            except RoleBreakError as error:
                # A prompt was checked as it came. Only a given response can still be at fault.
                status = 500 if job.request.response is None else 400
                self._drop(order, Refusal(status, str(error)))
            except Exception as error:
                self._drop(order, internal_fault(error))

    def _submit(self, order: Order) -> None:
        try:
            job = self._scheduler.submit(order.request, order.steps)
            if job.done:
                job.result()
        except RoleBreakError as error:
            order.deliver(Refusal(400, str(error), param="messages"))
        except Exception as error:
            order.deliver(internal_fault(error))
        else:
            self._jobs[order] = job
            order.deliver(ACCEPTED)

    def _report(self, order: Order, job: Job) -> None:
        has_begun = job.done or (job.generation and job.generation.ids)
        if order.arrived is not None and has_begun:
            self._metrics.first_token.observe(time.monotonic() - order.arrived)
            order.arrived = None
        if (event := order.report(job)) is not None:
            order.deliver(event)
        if job.done:
            del self._jobs[order]
            if isinstance(job.outcome, Detection):
                for span in (job.outcome.before or job.outcome).spans:
                    self._metrics.scores.labels(job.outcome.unit).observe(span.probability)

    def _drop(self, order: Order, refusal: Refusal | None = None) -> None:
        if job := self._jobs.pop(order, None):
            self._scheduler.cancel(job)
            if refusal:
                order.deliver(refusal)
