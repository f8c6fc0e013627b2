"""Writes batch detection's JSON lines, resumes an interrupted run, and counts what needs a look."""

import collections
import contextlib
import functools
import hashlib
import itertools
import json
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rolebreak_jax import __version__, progress, storage
from rolebreak_jax.data.requests import Request, Requests
from rolebreak_jax.detection.batch import Result, ScorerFor, detect_all
from rolebreak_jax.detection.journal import Journal, can_resume
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.models.model import Model

_STAMPS_KEPT = 1024


def write_detections(
    model: Model, scorer_for: ScorerFor, requests: Requests, output: str | None, **options: Any
) -> None:
    """Writes one JSON line for each request, and then a summary to standard error.

    Args:
      model: The model that reads or writes the responses.
      scorer_for: Gives each request's scorer.
      requests: What to score.
      output: A file, or None for standard output. If this same run was interrupted while it wrote
        to a local file, the finished lines stay and it goes on after them.
      **options: Those of `run_jobs`, as JSON values.

    Raises:
      RoleBreakError: If any request failed, once all the others have been written.
    """
    tally, identify = _Tally(), _identifier(model, scorer_for, options)
    scorer_for(next(iter(requests)))  # A wrong probe is refused before the output is touched.
    try:
        with contextlib.ExitStack() as stack:
            journal, file = None, sys.stdout
            if output:
                storage.as_path(output).parent.mkdir(parents=True, exist_ok=True)
            if output and can_resume(output):
                journal = stack.enter_context(Journal(output))
                for request, line in journal.resume(requests, identify):
                    tally.add(request, json.loads(line))
            elif output:
                file = stack.enter_context(storage.as_path(output).open("w"))
            if done := tally.counts["rows"]:
                progress.note(f"{output} has {done:,} rows of this run already. They are kept.")
            waiting = itertools.islice(requests, done, None)
            with progress.bar("Detecting", len(requests), "responses", done) as advance:
                for request, result in detect_all(model, scorer_for, waiting, **options):
                    tally.add(request, fields := _fields(request, result))
                    if journal:
                        journal.write(identify(request), json.dumps(fields))
                    else:
                        print(json.dumps(fields), file=file, flush=True)
                    advance(1)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RoleBreakError(f"Cannot write {output or 'the lines'}: {reason(error)}.") from error
    for sentence in (*tally.summary(), *requests.left_out):
        progress.note(sentence)
    if failed := tally.counts["failed"]:
        raise RoleBreakError(
            f"{failed} of {len(requests)} requests failed, and their lines have an `error`; the "
            f"rest are scored. The first: {tally.first_failure}"
        )


def _fields(request: Request, result: Result) -> dict[str, Any]:
    names = {"id": request.id, "image": request.image_id}
    if not isinstance(result, RoleBreakError):
        return names | result.to_json()
    # With its prompt and text, the line can be scored again once the cause is mended.
    given = {} if request.response is None else {"text": request.response}
    return names | {"prompt": request.prompt} | given | {"error": str(result)}


def _identifier(
    model: Model, scorer_for: ScorerFor, options: dict[str, Any]
) -> Callable[[Request], str]:
    """Returns a function that lists, as text, all that decides a request's line."""
    # A smaller batch is the cure for running out of memory, so its size may change on resuming.
    settings = {name: value for name, value in options.items() if name != "batch_size"}
    stamps: dict[tuple[str, str], str] = {}

    @functools.cache
    def of_run(scorer: Scorer) -> str:
        leaves, structure = jax.tree.flatten(scorer.probe)  # The structure holds the probe's info.
        plain = {k: v for k, v in vars(scorer).items() if isinstance(v, str | float | int)}
        identity = model.identity | {"name": None}  # A checkpoint's folder may move.
        parts = [__version__, identity, model.dtype, model.prompt_identity, settings, plain]
        digest = hashlib.sha256(json.dumps([*parts, str(structure)], sort_keys=True).encode())
        for leaf in leaves:
            digest.update(np.asarray(leaf).tobytes())
        return digest.hexdigest()

    def identify(request: Request) -> str:
        if len(stamps) > _STAMPS_KEPT:
            stamps.clear()
        if (image := (request.place, request.image_id)) not in stamps:
            stamps[image] = request.stamp()
        asked = [request.id, request.image_id, stamps[image], request.prompt, request.response]
        return json.dumps([of_run(scorer_for(request)), *asked])

    return identify


class _Tally:
    """Counts output lines, so that a row which was not scored is never taken for a clean one."""

    def __init__(self) -> None:
        self.counts: collections.Counter[str] = collections.Counter()
        self.first_failure = ""
        self._unscored: collections.Counter[str] = collections.Counter()

    def add(self, request: Request, line: dict[str, Any]) -> None:
        self.counts["rows"] += 1
        if "error" in line:
            self.counts["failed"] += 1
            self.first_failure = self.first_failure or f"{request.origin}: {line['error']}"
            return
        self.counts["generated" if line["generated"] else "given"] += 1
        self.counts["truncated"] += line["truncated"]
        for mark in ("flagged", "unfamiliar"):
            spans = *line["spans"], *line.get("original_spans", ())
            self.counts[mark] += any(span[mark] for span in spans)
        self.counts["repaired"] += line.get("original", line["text"]) != line["text"]
        if line["unscored"]:
            self._unscored[line["unscored"]] += 1

    def summary(self) -> Iterator[str]:
        counts = self.counts
        yield (
            f"Rows: {counts['rows']:,}. Responses: {counts['given']:,} given, "
            f"{counts['generated']:,} generated. With a flagged span: {counts['flagged']:,}."
        )
        if counts["repaired"]:
            yield f"Changed by the repair: {counts['repaired']:,}."
        if self._unscored:
            causes = ", ".join(f"{count:,} {cause}" for cause, count in self._unscored.items())
            yield f"Unscored, with nothing to score: {self._unscored.total():,} ({causes})."
        if counts["truncated"]:
            yield f"Truncated by --max_new_tokens: {counts['truncated']:,}."
        if counts["unfamiliar"]:
            yield f"With a span that is unfamiliar to the probe: {counts['unfamiliar']:,}."
