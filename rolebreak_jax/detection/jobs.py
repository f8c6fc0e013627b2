"""Detection on many prompts at once, whose responses are given or are still to be written."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from rolebreak_jax.detection.live import Watch
from rolebreak_jax.detection.options import Options
from rolebreak_jax.detection.reading import Reply, given_reply, judge
from rolebreak_jax.detection.repair import dropped, resampled
from rolebreak_jax.detection.resampling import CANDIDATES, Resampler
from rolebreak_jax.detection.results import Detection
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.detection.writer import Plan, Writer, until_done
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import Request
from rolebreak_jax.engine.drafts import Draft
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.families.family import Evidence
from rolebreak_jax.models.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Job:
    """One prompt about one image or passage.

    Attributes:
      evidence: From `prepare_evidence`. Jobs that hold the same object share its prefill.
      prompt: As the user gave it.
      response: As the user gave it, or None for the model to write one.
    """

    evidence: Evidence
    prompt: str
    response: str | None = None


def run_jobs(
    model: Model,
    scorer: Scorer,
    jobs: Sequence[Job],
    *,
    batch_size: int | None = None,
    **settings: Any,
) -> list[Detection | RoleBreakError]:
    """Each job's detection, in order. A bad job gives its error, and costs no other.

    The settings are the fields of `Options`. By default, `batch_size` is chosen to fit the memory.
    """
    options = Options(**settings)
    results: dict[int, Detection | RoleBreakError] = {}
    replies: dict[int, Reply] = {}
    unanswered: dict[int, Request] = {}
    for index, job in enumerate(jobs):
        try:
            options.check_applies(scorer.unit, is_given=job.response is not None)
            asked = turns.ask(model.family, job.evidence, scorer.form.prompt(job.prompt))
            if job.response is None:
                unanswered[index] = job.evidence, asked
            else:
                wording = scorer.form.given(job.response, job.prompt)
                replies[index] = given_reply(model, job.evidence, asked, wording)
        except RoleBreakError as error:
            results[index] = error
    given = judge(model, scorer, list(replies.values()), batch_size)
    results |= zip(replies, map(dropped, given) if options.repair else given, strict=True)
    if unanswered:
        written = write(model, scorer, list(unanswered.values()), options, batch_size)
        results |= zip(unanswered, written, strict=True)
    return [results[index] for index in range(len(jobs))]


def write(
    model: Model,
    scorer: Scorer,
    requests: Sequence[Request],
    options: Options,
    batch_size: int | None = None,
) -> list[Detection]:
    """The verdict on the model's response to each request, repaired if the options say so."""
    if options.repair == "resample":
        writer = Writer(model, requests, options, batch_size, CANDIDATES)

        def resample(draft: Draft) -> Plan[Detection]:
            yield from until_done(draft)
            (before,) = judge(model, scorer, [writer.reply(scorer, draft)])
            return (yield from resampled(Resampler(writer, draft), scorer, before))

        return writer.run(resample)

    def reply(draft: Draft) -> Plan[Reply]:
        return writer.reply(scorer, (yield from Watch(writer, scorer, draft).finish()))

    writer = Writer(model, requests, options, batch_size, branches=int(options.retries > 0))
    verdicts = judge(model, scorer, writer.run(reply), batch_size)
    return [dropped(verdict) for verdict in verdicts] if options.repair else verdicts
