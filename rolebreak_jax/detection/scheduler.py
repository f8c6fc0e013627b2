"""Runs one model for any number of requests, which may arrive and leave at any time.

`detect`, `stream`, `detect --input` and the server are all loops over `submit` and `step`. The
scheduler knows only how to batch the model's work. What happens to one request is in `job.py`.
"""

from collections.abc import Callable, Iterable
from typing import Any

from rolebreak_jax.detection.job import Job, Steps
from rolebreak_jax.detection.requests import Request
from rolebreak_jax.engine.capacities import Capacities
from rolebreak_jax.engine.decoding import Decoding
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.engine.turns import Turn
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.model import Model
from rolebreak_jax.traces import Trace


class Scheduler:
    """An open queue of requests for one model. A request that fails costs no other.

    Args:
      model: The model that reads or writes the responses.
      batch_size: The most sequences that each group of devices runs at once. None chooses it from
        the memory.
      capacities: Fixed shapes for a server, which take the place of `batch_size`.
    """

    def __init__(
        self, model: Model, batch_size: int | None = None, capacities: Capacities | None = None
    ):
        self._model, self._batch_size, self._capacities = model, batch_size, capacities
        self._decoding = self._new_decoding()
        self._running: dict[Job, Steps[Any]] = {}
        self._to_force: dict[Job, list[Turn]] = {}
        self._finished: list[Job] = []

    @property
    def idle(self) -> bool:
        """Whether a step would have nothing to do, and nothing to report."""
        return not (self._running or self._finished)

    @property
    def wants_more(self) -> bool:
        """Whether the next step has room for more requests, for a caller that has many."""
        return not self._to_force and self._decoding.wants_more

    def submit(self, request: Request, steps: Callable[[Job], Steps[Any]] = Job.detect) -> Job:
        """Adds a request, without running the model. A bad one is done at once, with its error.

        An experiment may give `steps` of its own. The job's outcome is then what they return.
        """
        job = Job(request, self._decoding)
        self._running[job] = steps(job)
        try:
            self._resume(job, None)
        except BaseException:
            self.cancel(job)  # The caller gets no job, and so could not cancel it.
            raise
        return job

    def step(self) -> list[Job]:
        """Decodes one or a few tokens of every running response, and scores what is ready.

        Returns:
          The jobs that have finished, failed or been cancelled since the last step.

        Raises:
          Whatever is no fault of one request, such as damaged weights or an interruption. Every
          running job then fails, and the scheduler can take new ones.
        """
        try:
            for job in dict.fromkeys(generation.owner for generation in self._decoding.step()):
                self._resume(job, [])
            while self._to_force:
                waiting, self._to_force = self._to_force, {}
                self._teacher_force(waiting)
        except BaseException as error:
            for job in list(self._running):
                self._finish(job, RoleBreakError(f"The model's run was stopped by {error!r}."))
            self._decoding = self._new_decoding()
            raise
        finished, self._finished = self._finished, []
        return finished

    def cancel(self, job: Job) -> None:
        """Stops a job and frees its rows. One that is already done keeps its outcome."""
        if job in self._running:
            self._finish(job, RoleBreakError("The request was cancelled."))

    def results(self, jobs: Iterable[Job]) -> list[Any]:
        """Steps until these jobs are done, and returns their results or raises the first error."""
        results = []
        for job in list(jobs):
            while not job.done:
                self.step()
            results.append(job.result())
        return results

    def _new_decoding(self) -> Decoding:
        return Decoding(self._model, batch_size=self._batch_size, capacities=self._capacities)

    def _resume(self, job: Job, traces: list[Trace] | None) -> None:
        """Runs a job's steps up to the next point at which they need the model.

        `traces` is None to start them, and empty when one of the job's generations has grown.
        Otherwise it has the traces that the job asked for.
        """
        steps = self._running[job]
        try:
            if turns := next(steps) if traces is None else steps.send(traces):
                self._to_force[job] = turns
        except StopIteration as end:
            self._finish(job, end.value)
        except RoleBreakError as error:
            self._finish(job, error)

    def _teacher_force(self, waiting: dict[Job, list[Turn]]) -> None:
        """Has the model read these jobs' turns in shared batches, and gives each job its traces."""
        every = [turn for turns in waiting.values() for turn in turns]
        together = [[turn] for turn in every] if self._capacities else [every]
        packs = [each for turns in together for each in pack(self._model.family, turns)]
        _ = self._model.network  # Reads the weights, whose faults are no request's own.
        try:
            traces = dict(teacher_force(self._model, packs, (), self._batch_size, self._capacities))
        except RoleBreakError as error:
            # The error does not say whose turn caused it, so each job is tried by itself.
            for job, turns in waiting.items():
                if len(waiting) == 1:
                    self._finish(job, error)
                else:
                    self._teacher_force({job: turns})
            return
        for job, turns in waiting.items():
            self._resume(job, [traces[turn] for turn in turns])

    def _finish(self, job: Job, outcome: Any) -> None:
        self._running.pop(job).close()
        self._to_force.pop(job, None)
        self._decoding.cancel(job)
        job.finish(outcome)
        self._finished.append(job)
