"""Labels the words of a model's own captions by asking about each, for `--benchmark=unlabelled`.

The model captions each photograph. Then it, or a judge, is asked whether the image shows each
claim. The captions with those labels are a benchmark like any other, which `extract` then measures.

The work is saved in parts of a few photographs, each under a digest of all that decides it. So a
run resumes, a sample grows, another judge reuses the captions, and no part is ever overwritten.
"""

import collections
import dataclasses
import hashlib
import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from etils import epath

from rolebreak_jax import hosts, progress, storage
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED, Benchmark, Example
from rolebreak_jax.data.formats.evidence import image_key
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.asking import chances_of_yes
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction import PREPARING_THREADS, Settings, blaming
from rolebreak_jax.models.conversation import Conversation, PreparedImage
from rolebreak_jax.models.model import Model
from rolebreak_jax.store import planning
from rolebreak_jax.store.shards import Store
from rolebreak_jax.text import responses
from rolebreak_jax.text.edited_text import EditedText
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.phrases import claim_phrases
from rolebreak_jax.text.words import Claim
from rolebreak_jax.units import Span

# Of four wordings, this denied the fewest true relations, and did about as well on objects.
QUESTION = "Does the image show {}?"
# For each caption. More photographs teach more than more words of one, and a loop teaches nothing.
MOST_QUESTIONS, MOST_REPEATS = 40, 3

Part = Sequence[Example]  # All the examples of a few photographs.


def claims_to_ask(caption: str, lexicon: Lexicon) -> list[tuple[Claim, str]]:
    """The claims to label, each with its question.

    A long caption has too many. Its objects are kept first, and then an arbitrary but fixed sample
    from its whole length.
    """
    claims, times = [], collections.Counter[str]()
    for claim, phrase in claim_phrases(caption, lexicon):
        times[phrase] += 1
        if times[phrase] <= MOST_REPEATS:
            claims.append((claim, QUESTION.format(phrase)))
    ranked = sorted(
        claims, key=lambda c: (not c[0].category, zlib.crc32(f"{c[1]}{caption}".encode()))
    )
    asked = set(list(dict.fromkeys(question for _, question in ranked))[:MOST_QUESTIONS])
    return [(claim, question) for claim, question in claims if question in asked]


def label_captions(
    model: Model,
    judge: Model,
    benchmark: Benchmark,
    workdir: storage.PathLike,
    settings: Settings,
) -> Benchmark:
    """Gives each example of an `unlabelled` benchmark the model's caption, with labelled words.

    Args:
      model: The model that writes the captions.
      judge: The model that is asked about them. It may be the same.
      benchmark: The photographs and their prompts.
      workdir: The finished parts are kept in its `second_answers/`.
      settings: How the captions are written.
    """
    if Store.exists(workdir):
        _check_store(Store(workdir), model, benchmark)
    if model.family.reads_text or judge.family.reads_text:
        raise RoleBreakError("--benchmark=unlabelled needs a model, and a judge, that read images.")
    run = _Run(model, judge, benchmark, storage.as_path(workdir) / "second_answers", settings)
    own = [part for index, part in enumerate(run.parts) if hosts.owns(index)]
    run.write_captions([part for part in own if not run.captions_file(part).exists()])
    if judge is not model:
        model.release()  # The two may not fit the devices together.
    waiting = [part for part in own if not run.answers_file(part).exists()]
    with progress.bar("Asking about the claims", len(waiting), "parts") as advance:
        for part in waiting:
            run.ask(part, run.prepared(judge, part))
            advance(1)
    if judge is not model:
        judge.release()
    hosts.wait_for_all()
    return run.labelled()


def _check_store(store: Store, model: Model, benchmark: Benchmark) -> None:
    """Refuses another model's or benchmark's workdir now, and not after all the captions."""
    wanted = dataclasses.replace(
        store.manifest, model=model.record, prompt=model.prompt_identity, benchmark=benchmark.name
    )
    store.refuse_differences(wanted)


class _Run:
    def __init__(
        self,
        model: Model,
        judge: Model,
        benchmark: Benchmark,
        folder: epath.Path,
        settings: Settings,
    ):
        self._model, self._judge, self._benchmark = model, judge, benchmark
        self._folder, self._settings, self._lexicon = folder, settings, Lexicon(benchmark.synonyms)
        assert benchmark.evidence is not None
        self._load = benchmark.evidence
        parts = collections.defaultdict(list)
        for example, index in planning.cut_into_shards(benchmark.examples):
            parts[index].append(example)
        self.parts: list[Part] = list(parts.values())
        self._pixels = planning.evidence_digests(benchmark)
        self._writing: dict[str, object] = {"max_new_tokens": settings.max_new_tokens}
        if settings.sampling.temperature:
            self._writing["sampling"] = dataclasses.asdict(settings.sampling)

    def captions_file(self, part: Part) -> epath.Path:
        shown = [[e.id, e.prompt, self._pixels[image_key(e.image_id)]] for e in part]
        return self._file("captions", self._model, self._writing, shown)

    def answers_file(self, part: Part) -> epath.Path:
        rules = QUESTION, MOST_QUESTIONS, MOST_REPEATS, self._lexicon.text
        return self._file("answers", self._judge, self.captions_file(part).name, rules)

    def write_captions(self, parts: Sequence[Part]) -> None:
        """Captions these parts. A model that is its own judge is asked while it has the images."""
        model, settings = self._model, self._settings
        opened = responses.opens_reasoning(model.family.prompt_format.describe())
        asked: dict[turns.Turn, tuple[int, Example]] = {}
        images: dict[int, dict[str, PreparedImage]] = {}
        captions: dict[int, dict[str, str]] = collections.defaultdict(dict)

        def prompts() -> Iterator[turns.Turn]:
            for index, part in enumerate(parts):
                images[index] = self.prepared(model, part)
                for example in part:
                    about = Conversation.about(images[index][example.image_id], example.prompt)
                    asked[turn := turns.ask(model.family, about)] = index, example
                    yield turn

        limit, batch_size, sampling = (
            settings.max_new_tokens,
            settings.batch_size,
            settings.sampling,
        )
        with progress.bar("Captioning", sum(map(len, parts)), "captions") as advance:
            for turn, trace in decode(model, prompts(), limit, (), batch_size, sampling=sampling):
                index, example = asked.pop(turn)
                said = responses.without_reasoning(EditedText.of(trace.text), opened=opened)
                captions[index][example.id] = said.text
                advance(1)
                if len(captions[index]) == len(part := parts[index]):
                    storage.write_json(self.captions_file(part), captions.pop(index))
                    if self._judge is model:
                        self.ask(part, images[index])
                    del images[index]

    def prepared(self, model: Model, part: Part) -> dict[str, PreparedImage]:
        def prepare(name: str) -> PreparedImage:
            with blaming(name):
                return turns.prepare_image(model.family, self._load(name))

        with ThreadPoolExecutor(PREPARING_THREADS) as threads:
            names = list(planning.by_image(part))
            return dict(zip(names, threads.map(prepare, names), strict=True))

    def ask(self, part: Part, images: Mapping[str, PreparedImage]) -> None:
        """Saves the probability of Yes for each image of a part, and each question about it."""
        captions = storage.read_json(self.captions_file(part))
        questions: dict[PreparedImage, list[str]] = {image: [] for image in images.values()}
        for example in part:
            claims = claims_to_ask(captions[example.id], self._lexicon)
            questions[images[example.image_id]] += [question for _, question in claims]
        chances = chances_of_yes(self._judge, questions)
        storage.write_json(self.answers_file(part), {n: chances[i] for n, i in images.items()})

    def labelled(self) -> Benchmark:
        examples = []
        for part in self.parts:
            captions = storage.read_json(self.captions_file(part))
            answers = storage.read_json(self.answers_file(part))
            for example in part:
                caption, spans = captions[example.id], []
                for claim, question in claims_to_ask(caption, self._lexicon):
                    # Leaving out the unsure answers made no better probe.
                    wrong = answers[example.image_id][question] < 0.5
                    spans.append(
                        Span(claim.start, claim.end, category=claim.category, hallucinated=wrong)
                    )
                if spans:
                    examples.append(
                        dataclasses.replace(example, response=caption, spans=tuple(spans))
                    )
        if not examples:
            raise RoleBreakError("No caption claims anything. Try another --caption_prompt.")
        return dataclasses.replace(
            self._benchmark,
            examples=tuple(examples),
            settings={
                **self._benchmark.settings,
                **self._writing,
                MODEL_LABELLED: self._judge.name,
            },
        )

    def _file(self, what: str, model: Model, *inputs: object) -> epath.Path:
        reader = model.identity["fingerprint"], model.prompt_identity, model.dtype
        digest = hashlib.sha256(json.dumps([reader, inputs], sort_keys=True).encode()).hexdigest()
        return self._folder / f"{what}-{digest[:16]}.json"


def write_labels(benchmark: Benchmark, workdir: storage.PathLike) -> None:
    """Writes the labels as `model_labels.jsonl`, to be read, or corrected for `train --labels`."""
    lines = []
    for example in benchmark.examples:
        caption = example.response or ""
        spans = [
            {"start": s.start, "end": s.end, "text": caption[s.start : s.end]}
            | {"hallucinated": s.hallucinated}
            | ({"category": s.category} if s.category else {})
            for s in example.spans
        ]
        row: dict[str, object] = {
            "id": example.id,
            "image": example.image_id,
            "prompt": example.prompt,
        }
        row |= {
            "response": caption,
            "spans": spans,
            MODEL_LABELLED: benchmark.settings[MODEL_LABELLED],
        }
        lines.append(json.dumps(row, ensure_ascii=False) + "\n")
    storage.write_text(storage.as_path(workdir) / "model_labels.jsonl", "".join(lines))
