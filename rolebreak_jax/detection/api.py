"""Detection on one image and prompt, for library users."""

from collections.abc import Iterator, Sequence

from rolebreak_jax.data.prompts import CAPTION_PROMPT
from rolebreak_jax.detection.default_probe import default_probe
from rolebreak_jax.detection.live import PLAUSIBILITY, Watch
from rolebreak_jax.detection.reading import force_turns, given_reply, judge, written_reply
from rolebreak_jax.detection.results import Detection, ScoredSpan
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import Request
from rolebreak_jax.engine.tracing import ImageLike, make_request
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import Probe
from rolebreak_jax.models.model import Model


class Stream:
    """An iterator of scored spans, each given as soon as no later word can change it."""

    def __init__(self, model: Model, scorer: Scorer, watch: Watch):
        self._model, self._scorer, self._watch = model, scorer, watch
        self._spans = (span for _, span in watch)

    def __iter__(self) -> Iterator[ScoredSpan]:
        return self

    def __next__(self) -> ScoredSpan:
        return next(self._spans)

    @property
    def text(self) -> str:
        """The response so far. With retries, what follows the last span may yet be taken back."""
        return self._watch.text(0)

    def result(self) -> Detection:
        """Finishes the response, and gives it with all its spans."""
        for _ in self:
            pass
        return judge(self._model, self._scorer, [self._watch.reply(0)])[0]


def stream(
    model: Model,
    probe: Probe | None = None,
    image: ImageLike | None = None,
    prompt: str = CAPTION_PROMPT,
    *,
    max_new_tokens: int = 512,
    unit: str | None = None,
    threshold: float | None = None,
    raw: bool = False,
    retries: int = 0,
    plausibility: float = PLAUSIBILITY,
) -> Stream:
    """Decodes greedily, scoring each unit from the decoding pass itself.

    Args:
      model: The model that the probe was trained for.
      probe: From `load_probe`. For the `builtin` model, None chooses its probe by the prompt.
      image: A PIL image or a path; for the `text` family, the passage.
      prompt: What the model is asked.
      max_new_tokens: The longest response.
      unit: "answer", "mention" or "sentence". By default, what the probe was trained on.
      threshold: A span is flagged above this probability. By default, the probe's own.
      raw: Use the paper's uncalibrated probability, with a default threshold of 0.5.
      retries: For guided decoding, how many flagged mentions may be rolled back and rewritten.
      plausibility: A mention is rolled back only if the next choice of token has at least this
        share of its probability. 0 rolls back every flagged one.

    Returns:
      An iterator of scored spans, whose `result()` is the whole detection.
    """
    scorer = Scorer(model, probe or default_probe(model, prompt), unit, threshold, raw)
    request = _request(model, scorer, image, prompt)
    watch = Watch(model, scorer, [request], max_new_tokens, retries, plausibility=plausibility)
    return Stream(model, scorer, watch)


def detect(
    model: Model,
    probe: Probe | None = None,
    image: ImageLike | None = None,
    prompt: str = CAPTION_PROMPT,
    response: str | Sequence[int] | None = None,
    *,
    max_new_tokens: int = 512,
    unit: str | None = None,
    threshold: float | None = None,
    raw: bool = False,
    retries: int = 0,
    plausibility: float = PLAUSIBILITY,
) -> Detection:
    """Scores a given response or, without one, the response that the model writes.

    The prompt and the response are first put into the form that the probe was trained on, so that
    letter case, Markdown, control tokens and reasoning do not move a score. Offsets refer to the
    response as it was given. The arguments that are not listed here are those of `stream`.

    Args:
      response: A text, or token ids. Ids are treated as the model's own output.

    Returns:
      The response, with a probability of hallucination for each of its units.
    """
    if response is None:
        return stream(
            model,
            probe,
            image,
            prompt,
            max_new_tokens=max_new_tokens,
            unit=unit,
            threshold=threshold,
            raw=raw,
            retries=retries,
            plausibility=plausibility,
        ).result()
    if retries:
        raise RoleBreakError("Retries apply to a response that the model writes, not a given one.")
    scorer = Scorer(model, probe or default_probe(model, prompt), unit, threshold, raw)
    evidence, asked = _request(model, scorer, image, prompt)
    if isinstance(response, str):
        reply = given_reply(model, evidence, asked, scorer.form.given(response, prompt))
    else:
        turn = turns.answer(model.family, asked, response)
        trace = force_turns(model, [(evidence, turn)], None)[turn]
        wording = scorer.form.written(trace.text, asked.question)
        reply = written_reply(model, scorer, evidence, asked, wording, trace)
    return judge(model, scorer, [reply])[0]


def _request(model: Model, scorer: Scorer, image: ImageLike | None, prompt: str) -> Request:
    if image is None:
        raise RoleBreakError("Give an image, or a passage for a text model.")
    return make_request(model, image, scorer.form.prompt(prompt))
