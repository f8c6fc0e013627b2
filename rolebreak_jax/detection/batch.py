"""Detection on any number of input rows, a few of which are in memory at a time.

`detect_all` feeds the rows to a scheduler. `write_detections` writes its results as the JSON lines
of `detect --input`, and resumes an interrupted run.
"""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import itertools
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from rolebreak_jax import __version__, progress, storage
from rolebreak_jax.data.history import History
from rolebreak_jax.data.inputs import InputRow, Inputs
from rolebreak_jax.detection.job import Job
from rolebreak_jax.detection.journal import (
    Identity,
    Journal,
    can_resume,
    is_stream,
    would_lose_results,
)
from rolebreak_jax.detection.requests import Options, Request
from rolebreak_jax.detection.results import Detection
from rolebreak_jax.detection.scheduler import Scheduler
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine.batching import check_batch_size
from rolebreak_jax.engine.tracing import make_conversation
from rolebreak_jax.engine.turns import prepare_image
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.models.conversation import Conversation, PreparedImage
from rolebreak_jax.models.model import Model

_ROWS_PER_DEVICE = 64  # Their images are opened together, and held at the model's size.
_MOST_CHUNKS = 4  # Results are given in order, so this many chunks may wait behind a slow row.
_MOST_DECODING_THREADS = 4  # Each holds one image at its full size.
_STAMPS_KEPT = 1024

Result = Detection | RoleBreakError
# Gives the scorer for a prompt. It should give the same object for prompts that share a probe.
ScorerFor = Callable[[str], Scorer]


def detect_all(
    model: Model,
    scorer_for: ScorerFor,
    rows: Iterable[InputRow],
    options: Options,
    batch_size: int | None = None,
) -> Iterator[tuple[InputRow, Result]]:
    """Yields each row with its detection or its error, in order.

    Rows are taken from the iterable only when the scheduler has room for more.
    """
    scheduler, unread = Scheduler(model, batch_size), enumerate(rows)
    chunk_size = _ROWS_PER_DEVICE * len(model.devices)
    pending = collections.deque[tuple[int, InputRow]]()
    results: dict[int, Result] = {}
    numbers: dict[Job, int] = {}

    def submit(chunk: Sequence[tuple[int, InputRow]]) -> None:
        pending.extend(chunk)
        images = iter(_open_images(model, [row for _, row in chunk if not row.history]))
        for number, row in chunk:
            try:
                asked = _whole(model, row.history) if row.history else _about(next(images), row)
                scorer = scorer_for(row.prompt)
            except RoleBreakError as error:
                results[number] = RoleBreakError(str(error))  # Without the traceback's pixels.
                continue
            request = Request(
                conversation=asked,
                scorer=scorer,
                response=row.response,
                options=options if row.response is None else options.without_writing(),
            )
            numbers[scheduler.submit(request)] = number

    while True:
        while scheduler.wants_more and len(pending) < _MOST_CHUNKS * chunk_size:
            if not (chunk := list(itertools.islice(unread, chunk_size))):
                break
            submit(chunk)
        if not pending:
            return
        results |= {numbers.pop(job): job.outcome for job in scheduler.step()}
        while pending and pending[0][0] in results:
            number, row = pending.popleft()
            yield row, results.pop(number)


def _about(image: PreparedImage | RoleBreakError, row: InputRow) -> Conversation:
    if isinstance(image, RoleBreakError):
        raise RoleBreakError(str(image))
    return Conversation.about(image, row.prompt)


def _whole(model: Model, history: History) -> Conversation:
    messages = history.messages(lambda picture: picture.source(picture.name))
    return make_conversation(model, None, None, messages)


def _open_images(model: Model, rows: Sequence[InputRow]) -> list[PreparedImage | RoleBreakError]:
    """Each row's image as the model takes it. Rows about one image get the same object."""

    def open_one(row: InputRow) -> PreparedImage | RoleBreakError:
        try:
            return prepare_image(model.family, row.evidence())
        except RoleBreakError as error:
            return RoleBreakError(str(error))  # The original's traceback would hold the pixels.

    distinct = {(row.place, row.image_id): row for row in rows}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(min(cores or 1, _MOST_DECODING_THREADS)) as pool:
        opened = dict(zip(distinct, pool.map(open_one, distinct.values()), strict=True))
    return [opened[row.place, row.image_id] for row in rows]


def write_detections(
    model: Model,
    scorer_for: ScorerFor,
    rows: Inputs,
    output: str | None,
    options: Options,
    batch_size: int | None = None,
    afterwards: Callable[[list[tuple[InputRow, dict[str, Any]]]], None] | None = None,
) -> None:
    """Writes one JSON line for each row, and then a summary to standard error.

    Args:
      model: The model that reads or writes the responses.
      scorer_for: Gives the scorer for each row's prompt.
      rows: What to score.
      output: A file, or None for standard output. If this same run was interrupted while it wrote
        to a local file, the finished lines stay and it goes on after them. A finished output
        is replaced only by a whole one, in which no row failed or at least as many were scored.
      options: How responses are written and repaired.
      batch_size: As for `Scheduler`. It may change on resuming, to cure a lack of memory.
      afterwards: Is given every row with its line, kept ones too, even if some rows have failed.

    Raises:
      RoleBreakError: If any row failed, once all the others have been written.
    """
    # A wrong probe or batch size is refused before the output is touched.
    scorer_for(next(iter(rows)).prompt)
    check_batch_size(batch_size)
    run, place = _Run(model, scorer_for, rows, options, batch_size), output
    tally = run.tally
    tally.lines = [] if afterwards else None
    try:
        if output and not is_stream(output):
            storage.as_path(output).parent.mkdir(parents=True, exist_ok=True)
        if output and can_resume(output):
            with Journal(output) as journal:
                run.resume(journal, output)
                run.write_rest(journal.write)
                place = str(journal.finish(len(rows), tally.counts["failed"]) or output)
        elif output and not is_stream(output):
            with tempfile.TemporaryFile() as lines:
                run.write_rest(lambda _, text: lines.write(f"{text}\n".encode()))
                is_worse = would_lose_results(output, len(rows), tally.counts["failed"])
                place = f"{output}.draft" if is_worse else output
                lines.seek(0)
                with storage.as_path(place).open("wb") as target:
                    shutil.copyfileobj(lines, target)
        else:
            with open(output, "w") if output else contextlib.nullcontext(sys.stdout) as file:
                run.write_rest(lambda _, text: print(text, file=file, flush=True))
    except BrokenPipeError:
        raise
    except OSError as error:
        raise RoleBreakError(f"Cannot write {output or 'the lines'}: {reason(error)}.") from error
    for sentence in (*tally.summary(), *rows.left_out):
        progress.note(sentence)
    if place != output:
        progress.note(
            f"{output} is left as it was, with more results. The new lines are in {place}."
        )
    if afterwards and tally.lines:
        afterwards(tally.lines)
    if failed := tally.counts["failed"]:
        raise RoleBreakError(
            f"{failed} of {len(rows)} requests failed, and their lines have an `error`; the "
            f"rest are scored. The first: {tally.first_failure}"
        )


class _Run:
    """Turns the rows into lines, and makes sure that no line is out of date when the last is."""

    def __init__(
        self,
        model: Model,
        scorer_for: ScorerFor,
        rows: Inputs,
        options: Options,
        batch_size: int | None,
    ):
        self.tally, self._rows = _Tally(), rows
        self._detect = functools.partial(
            detect_all, model, scorer_for, options=options, batch_size=batch_size
        )
        self._new_identifier = functools.partial(_identifier, model, scorer_for, options)
        self._identify = self._new_identifier()
        self._decided = 0  # The sum of a hash of all that decided each line, whatever their order.

    def resume(self, journal: Journal, output: str) -> None:
        """Counts the lines that an interrupted run has left, and tries its failed rows again."""
        failed = {}
        for index, (row, line) in enumerate(journal.resume(self._rows, self._identify)):
            if line is None:
                failed[index] = row
            else:
                self.tally.add(row, json.loads(line))
                self._decided += hash((index, self._identify(row)))
        if done := self.tally.counts["rows"]:
            progress.note(f"{output} has {done:,} rows of this run already. They are kept.")
        if failed:
            progress.note(
                f"{len(failed):,} rows had failed or have a new image, and are done again."
            )
            journal.rewrite(dict(zip(failed, self._lines(failed.items()), strict=True)))

    def write_rest(self, write: Callable[[Identity, str], object]) -> None:
        """Calls `write` with the identity and the text of each line that is still to come."""
        done = self.tally.counts["rows"]
        with progress.bar("Detecting", len(self._rows), "responses", done) as advance:
            for identity, text in self._lines(itertools.islice(enumerate(self._rows), done, None)):
                write(identity, text)
                advance(1)
            now = map(self._new_identifier(), self._rows)
            is_whole = self.tally.counts["rows"] == len(self._rows)
            if not is_whole or sum(map(hash, enumerate(now))) != self._decided:
                raise RoleBreakError(
                    "The input or one of its images changed during the run, so some lines are out "
                    "of date. Run the command again."
                )

    def _lines(self, numbered: Iterable[tuple[int, InputRow]]) -> Iterator[tuple[Identity, str]]:
        identities = collections.deque[Identity]()

        def identified() -> Iterator[InputRow]:
            # This comes before the image is read, so that a change in between is noticed later.
            for index, row in numbered:
                identities.append(self._identify(row))
                self._decided += hash((index, identities[-1]))
                yield row

        for row, result in self._detect(identified()):
            self.tally.add(row, fields := _fields(row, result))
            yield identities.popleft(), json.dumps(fields)


def _fields(row: InputRow, result: Result) -> dict[str, Any]:
    names = {"id": row.id, "image": row.image_id}
    if not isinstance(result, RoleBreakError):
        return names | result.to_json()
    # With its prompt and text, the line can be scored again once the cause is mended.
    given = {} if row.response is None else {"text": row.response}
    return names | {"prompt": row.prompt} | given | {"error": str(result)}


def _identifier(
    model: Model, scorer_for: ScorerFor, options: Options
) -> Callable[[InputRow], Identity]:
    """Returns a function that lists, as text, all that decides a row's line."""
    stamps: dict[tuple[str, str], str] = {}

    @functools.cache
    def of_run(scorer: Scorer) -> str:
        leaves, structure = jax.tree.flatten(scorer.probe)  # The structure holds the probe's info.
        settings = dataclasses.asdict(options), scorer.settings
        identity = model.identity | {"name": None}  # A checkpoint's folder may move.
        parts = [__version__, identity, model.dtype, model.prompt_identity, settings]
        digest = hashlib.sha256(json.dumps([*parts, str(structure)], sort_keys=True).encode())
        for leaf in leaves:
            digest.update(np.asarray(leaf).tobytes())
        return digest.hexdigest()

    def identify(row: InputRow) -> Identity:
        if len(stamps) > _STAMPS_KEPT:
            stamps.clear()
        if (image := (row.place, row.image_id)) not in stamps or row.history:
            stamps[image] = row.stamp()
        asked = [row.id, row.image_id, row.prompt, row.response]
        asked += [json.dumps(row.history.messages(lambda p: p.name))] if row.history else []
        try:
            return Identity(json.dumps([of_run(scorer_for(row.prompt)), *asked]), stamps[image])
        except RoleBreakError as error:  # No probe serves this row, and its line says so.
            return Identity(json.dumps([str(error), *asked]), stamps[image])

    return identify


class _Tally:
    """Counts output lines, so that a row which was not scored is never taken for a clean one."""

    def __init__(self) -> None:
        self.counts: collections.Counter[str] = collections.Counter()
        self.first_failure = ""
        self.lines: list[tuple[InputRow, dict[str, Any]]] | None = (
            None  # Kept only if it is a list.
        )
        self._unscored: collections.Counter[str] = collections.Counter()

    def add(self, row: InputRow, line: dict[str, Any]) -> None:
        self.counts["rows"] += 1
        if self.lines is not None:
            self.lines.append((row, line))
        if "error" in line:
            self.counts["failed"] += 1
            self.first_failure = self.first_failure or f"{row.origin}: {line['error']}"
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
