"""`detect` and `stream`, which submit one request to a scheduler of its own."""

from collections.abc import Iterator, Sequence
from typing import Any

from rolebreak_jax.detection.probes import default_probe, for_default_probes
from rolebreak_jax.detection.requests import PLAUSIBILITY, Options, Request
from rolebreak_jax.detection.results import Detection, ScoredSpan
from rolebreak_jax.detection.scheduler import Scheduler
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine.messages import Messages
from rolebreak_jax.engine.tracing import ImageLike, check_model, make_conversation
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import Probe
from rolebreak_jax.models.model import Model
from rolebreak_jax.text.prompts import CAPTION_PROMPT


class Stream:
    """An iterator of scored spans, each given as soon as no later word can change it."""

    def __init__(self, model: Model, request: Request):
        self._scheduler, self._given = Scheduler(model), 0
        self._job = self._scheduler.submit(request)
        if self._job.done:
            self._job.result()  # A bad request is refused now, and not at the first span.

    def __iter__(self) -> Iterator[ScoredSpan]:
        return self

    def __next__(self) -> ScoredSpan:
        while len(self._job.live_spans) <= self._given:
            if self._job.done:
                self._job.result()
                raise StopIteration
            try:
                self._scheduler.step()
            except KeyboardInterrupt:
                # The step is lost. Whoever goes on gets the same response, written again.
                self._job = self._scheduler.submit(self._job.request)
                raise
        self._given += 1
        return self._job.live_spans[self._given - 1]

    @property
    def text(self) -> str:
        """The response so far. With retries, what follows the last span may yet be taken back."""
        return self._job.text

    def result(self) -> Detection:
        """Finishes the response, and gives it with all its spans."""
        for _ in self:
            pass
        return self._job.result()


def stream(
    model: Model,
    probe: Probe | None = None,
    image: ImageLike | None = None,
    prompt: str = CAPTION_PROMPT,
    *,
    messages: Messages | None = None,
    max_new_tokens: int = 512,
    unit: str | None = None,
    threshold: float | None = None,
    raw: bool = False,
    retries: int = 0,
    plausibility: float = PLAUSIBILITY,
    temperature: float = 0.0,
    top_p: float = 1.0,
    seed: int = 0,
) -> Stream:
    """Writes a response, and scores each unit from the decoding pass itself.

    Args:
      model: The model that the probe was trained for.
      probe: From `load_probe`. For a model that comes with probes, None chooses one by the prompt
        and the unit, and reads the image at the size that they need.
      image: A PIL image, an array or a path; for the `text` family, the passage.
      prompt: What the model is asked.
      messages: A conversation with OpenAI's or transformers' parts, in place of the image and the
        prompt. The model gets the user's words as they are.
      max_new_tokens: The longest response.
      unit: "answer", "mention", "word" or "sentence". By default, the probe's own.
      threshold: A span is flagged above this probability. By default, the probe's own.
      raw: Use the paper's uncalibrated probability, with a default threshold of 0.5.
      retries: For guided decoding, how many flagged mentions may be rolled back and rewritten.
      plausibility: A mention is rolled back only if the next choice of token has at least this
        share of its probability. 0 rolls back every flagged one.
      temperature: 0 always takes the likeliest token. Above 0, tokens are drawn at random.
      top_p: Only the likeliest tokens that together have this probability may be drawn.
      seed: The same seed, image and prompt draw the same tokens.

    Returns:
      An iterator of scored spans, whose `result()` is the whole detection.
    """
    options = Options(
        max_new_tokens=max_new_tokens,
        temperature=temperature,
        top_p=top_p,
        seed=seed,
        retries=retries,
        plausibility=plausibility,
    )
    rule = {"unit": unit, "threshold": threshold, "raw": raw}
    return _start(model, probe, image, prompt, messages, rule, options=options, live=True)


def detect(
    model: Model,
    probe: Probe | None = None,
    image: ImageLike | None = None,
    prompt: str = CAPTION_PROMPT,
    response: str | Sequence[int] | None = None,
    *,
    messages: Messages | None = None,
    max_new_tokens: int = 512,
    unit: str | None = None,
    threshold: float | None = None,
    raw: bool = False,
    retries: int = 0,
    plausibility: float = PLAUSIBILITY,
    temperature: float = 0.0,
    top_p: float = 1.0,
    seed: int = 0,
    repair: str | None = None,
) -> Detection:
    """Scores a given response or, without one, the response that the model writes.

    The prompt and the response are first put into the form that the probe was trained on, so that
    letter case, Markdown, control tokens and reasoning do not move a score. Offsets refer to the
    response as it was given. The arguments that are not listed here are those of `stream`.

    Args:
      response: A text, or token ids. Ids are treated as the model's own output.
      repair: "drop" removes each flagged list item, phrase, clause or sentence. "resample" first
        has the model write it anew several times, and keeps what the probe trusts most. The
        result's `text` is then the repaired response, and its `original` is the one before.

    Returns:
      The response, with a probability of hallucination for each of its units.
    """
    options = Options(
        max_new_tokens=max_new_tokens,
        temperature=temperature,
        top_p=top_p,
        seed=seed,
        retries=retries,
        plausibility=plausibility,
        repair=repair,
    )
    rule = {"unit": unit, "threshold": threshold, "raw": raw}
    return _start(
        model, probe, image, prompt, messages, rule, options=options, response=response
    ).result()


def _start(
    model: Model,
    probe: Probe | None,
    image: ImageLike | None,
    prompt: str,
    messages: Messages | None,
    rule: dict[str, Any],
    **fields: Any,
) -> Stream:
    """Submits a `Request` with these `fields`. `rule` has the keywords of its `Scorer`."""
    check_model(model)
    if not isinstance(probe, Probe | None):
        raise RoleBreakError(
            f"The probe should come from rb.load_probe, but is a {type(probe).__name__}. To use "
            "the model's own probe, name the other arguments, as in image=..."
        )
    model = model if probe else for_default_probes(model)
    # Beside messages, the default prompt does not count as given.
    asked = None if messages is not None and prompt == CAPTION_PROMPT else prompt
    conversation = make_conversation(model, image, asked, messages)
    probe = probe or default_probe(model, conversation.question, rule["unit"])
    scorer = Scorer.for_model(model, probe, **rule)
    return Stream(model, Request(conversation=conversation, scorer=scorer, **fields))
