"""Has the model read responses in the probe's own form, unless it has already read just that."""

import collections
import dataclasses
from collections.abc import Sequence

from rolebreak_jax.detection.own_form import Wording
from rolebreak_jax.detection.results import Detection
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.forcing import force
from rolebreak_jax.engine.packing import pack
from rolebreak_jax.engine.turns import Trace, Turn
from rolebreak_jax.models.families.family import Evidence
from rolebreak_jax.models.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Reply:
    """A response that is ready to be scored.

    Attributes:
      evidence: The image or passage.
      wording: The response in the probe's own form.
      turn: The prompt with the tokens that the model is to read, if there is no `trace`.
      trace: The pass over the model's own tokens, if they are in the probe's form already.
      generated: Whether the model wrote the response in this run.
      truncated: Whether the token limit ended it.
    """

    evidence: Evidence
    wording: Wording
    turn: Turn
    trace: Trace | None = None
    generated: bool = False
    truncated: bool = False


def given_reply(model: Model, evidence: Evidence, asked: Turn, wording: Wording) -> Reply:
    """A reply that the model has yet to read."""
    turn = turns.answer(model.family, asked, wording.edited.text)
    return Reply(evidence=evidence, wording=wording, turn=turn)


def written_reply(
    model: Model, scorer: Scorer, evidence: Evidence, asked: Turn, wording: Wording, trace: Trace
) -> Reply:
    """A reply of the model's own tokens. Their `trace` serves unless the wording differs."""
    as_written = Reply(evidence=evidence, wording=wording, turn=asked, trace=trace)
    edited = wording.edited
    if wording.unscored:
        return as_written
    if scorer.unit != "answer":
        # Dropping only the end changes no score, since a token attends only to earlier ones.
        intact = edited.in_original(0, len(edited.text)) == (0, len(edited.text))
        return as_written if intact else given_reply(model, evidence, asked, wording)
    # Tokens are compared, not texts: a line break before "Yes" does not show in the text.
    again = given_reply(model, evidence, asked, wording)
    same = list(again.turn.ids) == trace.token_ids[len(asked.prompt.ids) :].tolist()
    return as_written if same else again


def read(model: Model, replies: Sequence[Reply], batch_size: int | None = None) -> list[Trace]:
    """Each reply's trace, with offsets in the user's text. Those of one image share its prefill."""
    unread = [reply for reply in replies if reply.trace is None]
    traces = force_turns(model, [(reply.evidence, reply.turn) for reply in unread], batch_size)
    return [reply.trace or reply.wording.locate(traces[reply.turn]) for reply in replies]


def force_turns(
    model: Model, answered: Sequence[tuple[Evidence, Turn]], batch_size: int | None
) -> dict[Turn, Trace]:
    """The traces of turns that have their responses."""
    by_evidence: dict[int, list[tuple[Evidence, Turn]]] = collections.defaultdict(list)
    for evidence, turn in answered:
        by_evidence[id(evidence)].append((evidence, turn))
    packs = [
        part
        for group in by_evidence.values()
        for part in pack(model.family, group[0][0], [turn for _, turn in group])
    ]
    return dict(force(model, packs, batch_size=batch_size))


def judge(
    model: Model, scorer: Scorer, replies: Sequence[Reply], batch_size: int | None = None
) -> list[Detection]:
    """The verdict on each reply, in order."""
    return [
        scorer.detection(
            reply.turn.question,
            trace,
            reply.wording,
            generated=reply.generated,
            truncated=reply.truncated,
        )
        for reply, trace in zip(replies, read(model, replies, batch_size), strict=True)
    ]
