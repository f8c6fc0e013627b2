"""Detection on one image and prompt, for library users."""

from collections.abc import Iterator, Sequence

from rolebreak_jax.data.prompts import CAPTION_PROMPT
from rolebreak_jax.detection.default_probe import default_probe, for_default_probes
from rolebreak_jax.detection.jobs import write
from rolebreak_jax.detection.live import Watch
from rolebreak_jax.detection.options import PLAUSIBILITY, Options
from rolebreak_jax.detection.reading import force_turns, given_reply, judge, written_reply
from rolebreak_jax.detection.repair import dropped
from rolebreak_jax.detection.results import Detection, ScoredSpan
from rolebreak_jax.detection.scoring import Scorer
from rolebreak_jax.detection.writer import Writer
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import Request
from rolebreak_jax.engine.tracing import ImageLike, make_request
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method import Probe
from rolebreak_jax.models.model import Model


class Stream:
    """An iterator of scored spans, each given as soon as no later word can change it."""

    def __init__(self, writer: Writer, scorer: Scorer):
        self._writer, self._scorer = writer, scorer
        self._watch: Watch | None = None
        self._spans = self._write()

    def __iter__(self) -> Iterator[ScoredSpan]:
        return self

    def __next__(self) -> ScoredSpan:
        return next(self._spans)

    @property
    def text(self) -> str:
        """The response so far. With retries, what follows the last span may yet be taken back."""
        return self._writer.text(self._watch.draft) if self._watch else ""

    def result(self) -> Detection:
        """Finishes the response, and gives it with all its spans."""
        for _ in self:
            pass
        assert self._watch is not None
        reply = self._writer.reply(self._scorer, self._watch.draft)
        return judge(self._writer.model, self._scorer, [reply])[0]

    def _write(self) -> Iterator[ScoredSpan]:
        while not self._writer.decoding.finished:
            for draft in self._writer.decoding.advance():
                self._watch = self._watch or Watch(self._writer, self._scorer, draft)
                yield from self._watch.new_spans()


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
    temperature: float = 0.0,
    top_p: float = 1.0,
    seed: int = 0,
) -> Stream:
    """Writes a response, and scores each unit from the decoding pass itself.

    Args:
      model: The model that the probe was trained for.
      probe: From `load_probe`. For a model that comes with probes, None chooses one by the prompt
        and the unit, and reads the image at the size that they need.
      image: A PIL image or a path; for the `text` family, the passage.
      prompt: What the model is asked.
      max_new_tokens: The longest response.
      unit: "answer", "mention" or "sentence". By default, what the probe was trained on.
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
    model = model if probe else for_default_probes(model)
    scorer = Scorer(model, probe or default_probe(model, prompt, unit), unit, threshold, raw)
    options.check_applies(scorer.unit, is_given=False)
    request = _request(model, scorer, image, prompt)
    return Stream(Writer(model, [request], options, branches=int(retries > 0)), scorer)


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
    model = model if probe else for_default_probes(model)
    scorer = Scorer(model, probe or default_probe(model, prompt, unit), unit, threshold, raw)
    options.check_applies(scorer.unit, is_given=response is not None)
    evidence, asked = _request(model, scorer, image, prompt)
    if response is None:
        return write(model, scorer, [(evidence, asked)], options)[0]
    if retries or temperature:
        subject = "Retries apply" if retries else "A temperature applies"
        raise RoleBreakError(f"{subject} to a response that the model writes, not a given one.")
    if isinstance(response, str):
        reply = given_reply(model, evidence, asked, scorer.form.given(response, prompt))
    else:
        turn = turns.answer(model.family, asked, response)
        trace = force_turns(model, [(evidence, turn)], None)[turn]
        wording = scorer.form.written(trace.text, asked.question)
        reply = written_reply(model, scorer, evidence, asked, wording, trace)
    (verdict,) = judge(model, scorer, [reply])
    return dropped(verdict) if repair else verdict


def _request(model: Model, scorer: Scorer, image: ImageLike | None, prompt: str) -> Request:
    if image is None:
        raise RoleBreakError("Give an image, or a passage for a text model.")
    return make_request(model, image, scorer.form.prompt(prompt))
