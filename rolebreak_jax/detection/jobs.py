"""Detection on many prompts at once, whose responses are given or are still to be written."""

import dataclasses
from collections.abc import Iterator, Sequence

from rolebreak_jax.detection.live import PLAUSIBILITY, Watch
from rolebreak_jax.detection.reading import Reply, given_reply, judge
from rolebreak_jax.detection.results import Detection
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import Request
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
    max_new_tokens: int = 512,
    retries: int = 0,
    plausibility: float = PLAUSIBILITY,
    batch_size: int | None = None,
) -> list[Detection | RoleBreakError]:
    """Each job's detection, in order. A bad job gives its error, and costs no other.

    The options are those of `stream`, and `batch_size` is chosen to fit the memory by default.
    """
    results: dict[int, Detection | RoleBreakError] = {}
    replies: dict[int, Reply] = {}
    unanswered: dict[int, Request] = {}
    for index, job in enumerate(jobs):
        try:
            asked = turns.ask(model.family, job.evidence, scorer.form.prompt(job.prompt))
            if job.response is None:
                unanswered[index] = job.evidence, asked
            else:
                wording = scorer.form.given(job.response, job.prompt)
                replies[index] = given_reply(model, job.evidence, asked, wording)
        except RoleBreakError as error:
            results[index] = error
    replies |= _write(model, scorer, unanswered, max_new_tokens, retries, plausibility, batch_size)
    detections = judge(model, scorer, list(replies.values()), batch_size)
    results |= zip(replies, detections, strict=True)
    return [results[index] for index in range(len(jobs))]


def _write(
    model: Model,
    scorer: Scorer,
    unanswered: dict[int, Request],
    max_new_tokens: int,
    retries: int,
    plausibility: float,
    batch_size: int | None,
) -> Iterator[tuple[int, Reply]]:
    if unanswered:
        requests = list(unanswered.values())
        watch = Watch(model, scorer, requests, max_new_tokens, retries, batch_size, plausibility)
        watch.finish()
        yield from [(index, watch.reply(number)) for number, index in enumerate(unanswered)]
