"""Detection on one image and prompt, for library users."""

from collections.abc import Iterator, Sequence

from rolebreak_jax.detection.live import PLAUSIBILITY, Watch
from rolebreak_jax.detection.scoring import Detection, ScoredSpan, Scorer
from rolebreak_jax.engine.tracing import ImageLike, make_request, trace
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import Probe
from rolebreak_jax.models.model import Model


class Stream:
    """An iterator of scored spans, each given as soon as the model has written it."""

    def __init__(self, watch: Watch, scorer: Scorer, prompt: str):
        self._watch, self._scorer, self._prompt = watch, scorer, prompt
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
        return self._scorer.detection(self._prompt, self._watch.decoding.trace(0))


def stream(
    model: Model,
    probe: Probe,
    image: ImageLike,
    prompt: str,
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
      probe: From `load_probe`.
      image: A PIL image or a path; for the `text` family, the passage.
      prompt: What the model is asked.
      max_new_tokens: The longest response.
      unit: "answer", "mention" or "sentence". By default, what the probe was trained on.
      threshold: A span is flagged above this probability. By default, the probe's own.
      raw: Use the paper's uncalibrated probability, with a default threshold of 0.5.
      retries: For guided decoding, how many flagged mentions may be rolled back and rewritten.
      plausibility: A mention is rolled back only if the next choice of token has at least this
        share of its probability. 0 rolls back every flagged one.
    """
    scorer = Scorer(model, probe, unit, threshold, raw)
    request = make_request(model, image, scorer.prompt(prompt))
    watch = Watch(model, scorer, [request], max_new_tokens, retries, plausibility=plausibility)
    return Stream(watch, scorer, scorer.prompt(prompt))


def detect(
    model: Model,
    probe: Probe,
    image: ImageLike,
    prompt: str,
    response: str | Sequence[int] | None = None,
    *,
    max_new_tokens: int = 512,
    unit: str | None = None,
    threshold: float | None = None,
    raw: bool = False,
    retries: int = 0,
    plausibility: float = PLAUSIBILITY,
) -> Detection:
    """Scores a given response or, without one, the model's own. The options are `stream`'s."""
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
    scorer = Scorer(model, probe, unit, threshold, raw)
    asked = scorer.prompt(prompt)
    return scorer.detection(asked, trace(model, image, asked, response))
