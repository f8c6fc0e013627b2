"""The served model with its probes: it warms them up, and turns bodies into requests for them."""

import itertools
from collections.abc import Callable
from typing import Any

from rolebreak_jax import progress
from rolebreak_jax.detection.job import CHARACTERS_A_TOKEN
from rolebreak_jax.detection.requests import Options, Request
from rolebreak_jax.detection.scheduler import Scheduler
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine.capacities import choose_capacities
from rolebreak_jax.engine.messages import read_messages
from rolebreak_jax.engine.warm_up import warm_up_runs
from rolebreak_jax.errors import RoleBreakError, quoted
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.models.model import Model
from rolebreak_jax.serving.images import RecentImages
from rolebreak_jax.serving.protocol import Body, ChatBody, DetectBody, Refusal, Text
from rolebreak_jax.serving.replies import MARKED, REPAIRED, Reply, without_marks
from rolebreak_jax.text.prompts import CAPTION_PROMPT
from rolebreak_jax.units import Span

_KINDS_OF_PROMPT = (CAPTION_PROMPT, "Is there a dog in the image?")  # Each may have its own probe.


class Service:
    """One model, as the routes see it.

    Args:
      model: The model.
      scorer_for: Gives the scorer for a question.
      name: The model's id for clients.
      max_new_tokens: The limit for a request that sets none.
      repair: What the repaired model id does: "drop" or "resample".
      context_length: The most tokens in a conversation with its response. None chooses it.
      batch_size: The most responses that each group of devices writes at once. None chooses it.
    """

    def __init__(
        self,
        model: Model,
        scorer_for: Callable[[str], Scorer],
        name: str,
        *,
        max_new_tokens: int = 512,
        repair: str = "drop",
        context_length: int | None = None,
        batch_size: int | None = None,
    ):
        if model.family.reads_text:
            raise RoleBreakError(f"The server needs a model that reads images, not {model.name}.")
        if max_new_tokens < 1:
            raise RoleBreakError(f"max_new_tokens must be at least 1, not {max_new_tokens}.")
        self._model, self._scorer_for, self.name = model, scorer_for, name
        self._usual = Options(max_new_tokens=max_new_tokens, repair=repair)
        self._scorers = list(dict.fromkeys(map(scorer_for, _KINDS_OF_PROMPT)))
        self._images = RecentImages(model.family)
        self.capacities = choose_capacities(model, context_length, batch_size, repair == "resample")
        self.scheduler = Scheduler(model, capacities=self.capacities)
        self.model_ids = [name, name + MARKED, name + REPAIRED]

    @property
    def rows(self) -> int:
        """How many responses can be written at once, on all the devices."""
        return self.capacities.rows[-1] * len(self._model.devices)

    def warm_up(self) -> None:
        """Compiles every program that a request can need."""
        runs = warm_up_runs(self._model, self.capacities)
        with progress.bar("Warming up", len(runs), "shapes") as advance:
            for run in runs:
                run()
                advance(1)
        for scorer in self._scorers:
            asked = self.capacities.sample.conversation
            request = Request(conversation=asked, scorer=scorer, response="Yes")
            (detection,) = self.scheduler.results([self.scheduler.submit(request)])
            (span,) = scorer.score(detection.trace, [Span(0, len("Yes"))])
            scorer.explain(detection.trace, span)

    def to_score(self, body: DetectBody) -> Request:
        """The request to score a given response. Decoding the images may take seconds."""
        variant = self._variant(body)
        asked = self._conversation(body, needs_image=True)
        self._check_length(len(body.response))
        scorer = self._scorer_for(asked.question)
        repairs = variant == REPAIRED and scorer.unit.is_repairable
        return Request(
            conversation=asked,
            scorer=scorer,
            response=without_marks(body.response),
            options=Options(repair="drop" if repairs else None),
        )

    def to_write(self, body: ChatBody) -> list[tuple[Request, Reply]]:
        """The request and the reply for each choice. Decoding the images may take seconds."""
        variant = self._variant(body)
        if variant and body.logprobs:
            message = f"logprobs describe the model's own text, so ask {self.name} for them."
            raise Refusal(400, message, param="logprobs")
        asked = self._conversation(body, needs_image=False)
        scorer = self._scorer_for(asked.question)
        # A chat interface keeps its model id for every question, even one with nothing to repair.
        repairs = variant == REPAIRED and bool(asked.images) and scorer.unit.is_repairable
        streams = bool(body.stream) and not repairs
        return [
            (
                Request(
                    conversation=asked,
                    scorer=scorer,
                    options=Options(**fields, repair=self._usual.repair if repairs else None),
                    live=streams and bool(asked.images),
                ),
                Reply(
                    index,
                    streams=streams,
                    marked=variant == MARKED,
                    alternatives=(body.top_logprobs or 0) if body.logprobs else None,
                    explains=bool(body.explain),
                ),
            )
            for index, fields in enumerate(body.choices(self._usual.max_new_tokens))
        ]

    def _variant(self, body: Body) -> str:
        """The end of the body's model id, or "" for the plain model."""
        for name, variant in itertools.product(
            (self.name, self._model.name), ("", MARKED, REPAIRED)
        ):
            if (body.model or name) == name + variant:
                return variant
        raise Refusal(
            404,
            f"There is no model {quoted(body.model)}. This server has {', '.join(self.model_ids)}.",
            param="model",
            code="model_not_found",
        )

    def _conversation(self, body: Body, needs_image: bool) -> Conversation:
        texts = (p.text for message in body.messages for p in message.parts if isinstance(p, Text))
        self._check_length(sum(map(len, texts)))
        messages: list[dict[str, Any]] = []
        for message in body.messages:
            # The user may choose another model id for the next turn of a marked conversation.
            tidy = without_marks if message.role == "assistant" else str
            parts = [
                {"type": "text", "text": tidy(part.text)}
                if isinstance(part, Text)
                else {"type": "image", "image": part.file()}
                for part in message.parts
            ]
            role = "system" if message.role == "developer" else message.role
            if role == "system" and [earlier["role"] for earlier in messages] == ["system"]:
                messages[0]["content"] += [{"type": "text", "text": "\n\n"}, *parts]
            else:
                messages.append({"role": role, "content": parts})
        return read_messages(messages, self._images.prepare, needs_image)

    def _check_length(self, characters: int) -> None:
        """Refuses a text so long that merely tokenising it would hold up the other requests."""
        if characters > CHARACTERS_A_TOKEN * (context := self.capacities.context):
            raise RoleBreakError(
                f"The text has {characters:,} characters, which is far beyond the context length "
                f"of {context:,} tokens. Shorten it."
            )
