"""Runs a model over a benchmark into a feature store, resuming where it stopped.

`extract` is the entry point. A `Tracer` turns examples into traces, and `unit_rows` turns each
trace into rows of the store.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from absl import logging
from PIL import Image

from rolebreak_jax import hosts, progress, storage
from rolebreak_jax.data.benchmarks.check import benchmark_digest, check_benchmark
from rolebreak_jax.data.benchmarks.example import Benchmark, Example
from rolebreak_jax.engine import batching, turns
from rolebreak_jax.engine.decoding import decode, decoded_length
from rolebreak_jax.engine.sampling import GREEDY, Sampling
from rolebreak_jax.engine.teacher_forcing import Pack, pack, teacher_force
from rolebreak_jax.engine.turns import Turn
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.measurements import Channel, Measurement
from rolebreak_jax.models.conversation import Conversation, PreparedImage
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.model import Model
from rolebreak_jax.store import planning
from rolebreak_jax.store.compat import in_stored_form
from rolebreak_jax.store.doubts import doubts_about_store
from rolebreak_jax.store.examples import label_columns
from rolebreak_jax.store.format import FIRST_LAYERS_VERSION, PLAIN_VERSION, Manifest, Response, Rows
from rolebreak_jax.store.shards import Store
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.traces import (
    NARROW_CHANNELS,
    SCORED_TOKENS,
    WIDE_CHANNELS,
    Trace,
    at_unit,
    token_range,
)
from rolebreak_jax.units import ANSWERS, Unit

# What else the engine returns by name, beside the channels and the store's columns.
_READINGS = ("top_logprobs", "logprob_variances", "next_token", "next_logprob")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of an extraction. configs/default.py describes each as a flag."""

    scored_token: str = "last"
    max_new_tokens: int = 512
    sampling: Sampling = GREEDY
    channels: Sequence[Channel] = ()  # What to store beside the narrow channels.
    batch_size: int | None = None  # Images on each device; by default, what fits.

    def __post_init__(self) -> None:
        if self.scored_token not in SCORED_TOKENS:
            raise RoleBreakError(
                f"scored_token is one of {SCORED_TOKENS}, not {self.scored_token!r}."
            )
        named = {channel for channel in self.channels if isinstance(channel, str)}
        if unknown := named - {*WIDE_CHANNELS, *NARROW_CHANNELS}:
            raise RoleBreakError(
                f"channels are among {WIDE_CHANNELS}, not {sorted(unknown)}. Give a measurement "
                "of your own as FILE.py:NAME."
            )
        taken = {*WIDE_CHANNELS, *NARROW_CHANNELS, *_READINGS}
        taken |= {field.name for field in dataclasses.fields(Rows)}
        for measurement in self.measurements:
            if measurement.name in taken:
                raise RoleBreakError(
                    f"The name {measurement} is taken. Give the measurement another."
                )
            taken.add(measurement.name)
            _ = measurement.fingerprint  # It checks the function, before any model is loaded.
        for name in ("max_new_tokens", "batch_size"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise RoleBreakError(f"{name} must be at least 1, not {value}.")

    @property
    def measurements(self) -> list[Measurement]:
        return [channel for channel in self.channels if isinstance(channel, Measurement)]


Row = dict[str, Any]


def unit_rows(
    example: Example,
    trace: Trace,
    unit: Unit,
    lexicon: Lexicon,
    scored_token: str,
    channels: Sequence[str],
) -> list[Row]:
    """One row for each labelled unit of a response: the columns of `Rows`, and the channels."""
    found = unit.training_spans(example, trace.text, lexicon)
    labelled = (unit.label(example, span, trace.text[span.start : span.end]) for span in found)
    spans = list(filter(None, labelled))
    readings, length = trace._readings, len(trace.logprobs)
    ids = trace.token_ids[len(trace.token_ids) - length :]
    prompt_counts = np.bincount(trace.sources, minlength=4)[:3]
    per_token = {name: readings[name] for name in (*channels, "next_entropies")}
    per_token |= {name: getattr(trace, name) for name in ("allocations", "logprobs", "entropies")}
    rows = []
    for order, span in enumerate(spans):
        tokens = token_range(trace.offsets, span.start, span.end)
        first, last = tokens[0], tokens[-1]
        scored = first if scored_token == "first" else last
        # A mention repeats its category. Other units have none, so they repeat their token.
        same, place = ids == ids[scored], scored
        if unit.names_objects:
            same, place = np.array([other.category == span.category for other in spans]), order
        row: Row = {
            name: at_unit(values, tokens, scored_token) for name, values in per_token.items()
        }
        text = trace.text[span.start : span.end]
        row |= label_columns(example, unit, span, text, order) | {
            "texts": text,
            "answers": ANSWERS[text] if unit.is_short_answer else -1,
            "starts": span.start,
            "ends": span.end,
            "token_ids": ids[scored],
            "positions": scored,
            "first_positions": first,
            "last_positions": last,
            "response_lengths": length,
            "repeats": same[:place].sum(),
            "occurrences": same.sum(),
            "source_counts": [*prompt_counts, scored + 1],
            "span_logprobs": trace.logprobs[first : last + 1].sum(),
            "cumulative_logprobs": trace.logprobs[: last + 1].sum(),
            "first_logprobs": trace.logprobs[first],
            "first_entropies": trace.entropies[first],
            "first_top_logprobs": readings["top_logprobs"][first].copy(),
            "first_logprob_variances": readings["logprob_variances"][first],
        }
        rows.append(row)
    return rows


def gather(
    rows: Sequence[Row], heads: Sequence[int], channel_shapes: dict[str, list[int]]
) -> tuple[Rows, dict[str, np.ndarray]]:
    """Stacks N rows into columns and channels [N, ...]. N may be 0, and `heads` is [L, H]."""
    shapes = {field.name: field.metadata["shape"] for field in dataclasses.fields(Rows)}
    shapes |= {"allocations": (*heads, 4)} | channel_shapes
    columns = {
        name: np.array([row[name] for row in rows]).reshape(len(rows), *shape)
        for name, shape in shapes.items()
    }
    channels = {name: columns.pop(name) for name in channel_shapes}
    return Rows(**columns), channels


@dataclasses.dataclass(frozen=True, eq=False)
class ImageWork:
    """All that the model must run for one image."""

    image: PreparedImage
    turns: dict[Turn, list[Example]]  # Repeated questions share a turn.
    packs: list[Pack]  # Empty if the responses are to be generated.


@contextlib.contextmanager
def blaming(origin: str) -> Iterator[None]:
    """Adds the file and row to an error that knows only its cause."""
    try:
        yield
    except RoleBreakError as error:
        raise RoleBreakError(f"{origin}: {error}") from error


def prepare_work(
    family: Family, image: PreparedImage, unit: Unit, examples: Sequence[Example]
) -> ImageWork:
    """Tokenises each distinct prompt and response once. A yes/no question gets both answers."""
    asked: dict[str, Turn] = {}
    distinct: dict[tuple[str, str | None], Turn] = {}
    users: dict[Turn, list[Example]] = {}
    for example in examples:
        question = example.prompt
        with blaming(example.origin):
            if question not in asked:
                asked[question] = turns.ask(family, Conversation.about(image, question))
            for response in unit.responses(example):
                if (question, response) not in distinct:
                    turn = asked[question]
                    distinct[question, response] = (
                        turn if response is None else turns.with_response(family, turn, response)
                    )
                users.setdefault(distinct[question, response], []).append(example)
    forced = [turn for (_, response), turn in distinct.items() if response is not None]
    return ImageWork(image, users, pack(family, forced))


def in_advance(
    threads: Executor,
    prepare: Callable[[list[Example]], ImageWork],
    groups: Iterable[list[Example]],
    ahead: int,
) -> Iterator[ImageWork]:
    """Yields each group's prepared image in order, while `threads` work on `ahead` later ones."""
    pending = collections.deque[Future[ImageWork]]()
    for group in groups:
        pending.append(threads.submit(prepare, group))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def response_record(example: Example, trace: Trace) -> Response:
    return Response(
        example_id=example.id,
        image_id=example.image_id,
        prompt=example.prompt,
        text=trace.text,
        token_ids=trace.token_ids[len(trace.token_ids) - len(trace.logprobs) :].tolist(),
        objects=None if example.objects is None else sorted(example.objects),
        answers=list(example.answers),
    )


PREPARING_THREADS = 8


class Tracer:
    def __init__(
        self, model: Model, benchmark: Benchmark, settings: Settings, channels: Sequence[Channel]
    ):
        self._model, self._benchmark, self._settings = model, benchmark, settings
        self._channels = channels
        self._examples = planning.by_image(benchmark.examples)
        self._digest = planning.evidence_digester(benchmark)
        self.digests: dict[str, str] = {}  # Of each image that has been prepared.

    def check_sizes(self) -> None:
        """Refuses a text that is too long, or a model or image that is too large.

        This runs before the store is started, because the remedy is to change a setting, which a
        started store would refuse.
        """
        family, image = self._model.family, self._largest.image
        batching.check_fit(self._model, self._most_tokens, self._settings.batch_size or 1)
        for image_id, examples in self._examples.items():
            if family.reads_text:
                with blaming(image_id):
                    image = turns.prepare_image(family, self._load(image_id))
            room = family.question_room(image)
            # A token is at least one byte, so a text with fewer bytes than that surely fits.
            long = [e for e in examples if _byte_length(e) > room]
            prepare_work(family, image, self._benchmark.unit, long)

    def traces(
        self, readers: ThreadPoolExecutor, groups: list[list[Example]]
    ) -> Iterator[tuple[Example, Trace, float]]:
        """Yields each example with each of its traces, and what fraction of an image that is."""
        model, settings, channels = self._model, self._settings, self._channels
        owners: dict[turns.Turn, ImageWork] = {}

        def images(ahead: int) -> Iterator[ImageWork]:
            for image in in_advance(readers, self._prepare, groups, ahead):
                owners.update(dict.fromkeys(image.turns, image))
                yield image

        if self._benchmark.generates:
            ready = images(planning.IMAGES_PER_SHARD * len(model.devices))
            done = decode(
                model,
                (turn for image in ready for turn in image.turns),
                settings.max_new_tokens,
                channels,
                settings.batch_size,
                sampling=settings.sampling,
                longest=self._most_tokens,
            )
        else:
            # A round is whole shards that fill four batches, so that they can be sorted by size.
            batch = settings.batch_size or batching.forced_batch_size(
                model, self._most_tokens, channels
            )
            size = 4 * batch * len(model.devices)
            size += -size % planning.IMAGES_PER_SHARD
            ready = images(size)
            rounds = iter(lambda: [p for i in itertools.islice(ready, size) for p in i.packs], [])
            done = (
                p
                for packs in rounds
                for p in teacher_force(model, packs, channels, settings.batch_size)
            )
        for turn, trace in done:
            image = owners.pop(turn)
            for example in image.turns[turn]:
                yield example, trace, 1 / (len(image.turns) * len(image.turns[turn]))

    def _load(self, image_id: str) -> Image.Image | str:
        assert self._benchmark.evidence is not None
        return self._benchmark.evidence(image_id)

    def _size(self, image_id: str) -> int:
        image = self._load(image_id)
        return len(image) if isinstance(image, str) else image.width * image.height

    @functools.cached_property
    def _largest(self) -> ImageWork:
        """The image or passage that should take the most tokens."""
        largest = next(iter(self._examples))
        if not self._model.family.fixed_size:
            with ThreadPoolExecutor(PREPARING_THREADS) as readers:
                sizes = readers.map(self._size, self._examples)
                largest = list(self._examples)[int(np.argmax(list(sizes)))]
        return self._prepare(self._examples[largest])

    @property
    def _most_tokens(self) -> int:
        if self._largest.packs:
            return sum(self._largest.packs[0].sizes)
        turn = next(iter(self._largest.turns))
        return decoded_length(self._model, turn, self._settings.max_new_tokens)

    def _prepare(self, examples: list[Example]) -> ImageWork:
        """Prepares examples that share an image."""
        image = self._load(image_id := examples[0].image_id)
        self.digests[image_id] = self._digest(image)
        with blaming(image_id):
            prepared = turns.prepare_image(self._model.family, image)
        return prepare_work(self._model.family, prepared, self._benchmark.unit, examples)


def _byte_length(example: Example) -> int:
    return len((example.prompt + (example.response or "Yes")).encode(errors="replace"))


def extract(
    open_model: Callable[[], Model],
    benchmark: Benchmark,
    workdir: storage.PathLike,
    settings: Settings,
) -> Store:
    """Measures the model on every example that `workdir/features` does not hold yet.

    Args:
      open_model: Opens the model. It is called only after all the images have been checked, since
        it may start a long download. The weights are not read unless there is work to do.
      benchmark: The examples, with their images or passages.
      workdir: The folder for the store. One that has a store already is resumed or extended.
      settings: What to measure, and in what batches.

    Returns:
      The finished store.
    """
    if benchmark.evidence is None:
        raise RoleBreakError("Extraction needs --images, or --contexts for a text model.")
    check_benchmark(benchmark)
    model = open_model()
    if Store.exists(workdir):
        store = Store(workdir)
        benchmark = in_stored_form(benchmark, store.manifest)
        run = _Run(model, benchmark, settings)
        selection = planning.reopen(store, run.manifest(), benchmark, run.tracer.check_sizes)
    else:
        run = _Run(model, benchmark, settings)
        run.tracer.check_sizes()
        selection = planning.cut_into_shards(benchmark.examples)
        store = Store.create(workdir, run.manifest(), selection)
    if any(example.unsure for example in benchmark.examples) and store.selection() is None:
        # Shards keep every mention, for later labels. It is the selection that leaves some out.
        store.select(store.manifest, selection)
    if shards := planning.unfinished_shards(store, selection, benchmark):
        run.fill(store, shards)
    hosts.wait_for_all()
    if hosts.is_lead() and (absent := store.absent_shards()):
        raise RoleBreakError(
            f"All hosts have finished, but {store.folder} lacks {len(absent)} shards. --workdir "
            "must be one place that all of them see, such as gs:// or a shared file system."
        )
    for sentence in doubts_about_store(store) if hosts.is_lead() else ():
        progress.note(sentence)
    return store


class _Run:
    def __init__(self, model: Model, benchmark: Benchmark, settings: Settings):
        self._model, self._benchmark, self._settings = model, benchmark, settings
        self._generates = benchmark.generates
        self._lexicon = Lexicon(benchmark.synonyms)
        shapes = batching.channel_shapes(model)
        if absent := set(settings.channels) - {*shapes, *settings.measurements}:
            logging.warning("The %s family has no %s channel.", model.family.name, *absent)
        wanted = {*NARROW_CHANNELS, *settings.channels}
        self._channels = {name: shape for name, shape in shapes.items() if name in wanted}
        self.tracer = Tracer(model, benchmark, settings, [*self._channels, *settings.measurements])
        config = model.family.decoder_config
        self._channels |= {
            m.name: [config.measured_layers, config.heads] for m in settings.measurements
        }

    def manifest(self) -> Manifest:
        benchmark, settings = self._benchmark, self._settings
        recorded: dict[str, object] = {
            "dtype": self._model.dtype,
            "scored_token": settings.scored_token,
        }
        generation = {"max_new_tokens": settings.max_new_tokens} if self._generates else {}
        if self._generates and settings.sampling.temperature:  # A greedy store has no such entry.
            recorded["sampling"] = dataclasses.asdict(settings.sampling)
        config = self._model.family.decoder_config
        if settings.measurements:
            recorded["measurements"] = {m.name: m.fingerprint for m in settings.measurements}
        recorded |= {} if config.has_head else {"output_layer": False}
        return Manifest(
            model=self._model.record,
            prompt=self._model.prompt_identity,
            benchmark=benchmark.name,
            unit=benchmark.unit.stored_name,
            settings={**benchmark.settings, **recorded, **generation},
            inputs=benchmark_digest(benchmark),
            channels=self._channels,
            shards=-(-len(planning.by_image(benchmark.examples)) // planning.IMAGES_PER_SHARD),
            left_out=dict(benchmark.left_out),
            synonyms=benchmark.synonyms,
            format_version=FIRST_LAYERS_VERSION if config.first_layers else PLAIN_VERSION,
        )

    def fill(self, store: Store, shards: dict[int, list[Example]]) -> None:
        """Computes and writes the shards, which are given by index with their examples.

        Threads prepare the next images while the devices run, and each shard is written as soon as
        its last response is done.
        """
        groups = [g for examples in shards.values() for g in planning.by_image(examples).values()]
        shard_of = {example.id: index for index in shards for example in shards[index]}
        unit = self._benchmark.unit
        awaited = {i: sum(len(unit.responses(example)) for example in shards[i]) for i in shards}
        rows: dict[int, dict[str, list[Row]]] = collections.defaultdict(dict)
        responses: dict[int, dict[str, Response]] = collections.defaultdict(dict)
        with (
            ThreadPoolExecutor(PREPARING_THREADS) as readers,
            ThreadPoolExecutor(1) as writer,
            progress.bar(f"Extracting {self._benchmark.name}", len(groups), "images") as advance,
        ):
            writing = writer.submit(lambda: None)
            for example, trace, share in self.tracer.traces(readers, groups):
                index = shard_of[example.id]
                rows[index].setdefault(example.id, []).extend(self._rows(example, trace))
                if not unit.is_short_answer:
                    responses[index][example.id] = response_record(example, trace)
                advance(share)
                awaited[index] -= 1
                if not awaited[index]:
                    writing.result()
                    finished = shards[index], rows.pop(index), responses.pop(index, {})
                    writing = writer.submit(self._write, store, index, *finished)
            writing.result()

    def _rows(self, example: Example, trace: Trace) -> list[Row]:
        unit, scored_token = self._benchmark.unit, self._settings.scored_token
        with blaming(example.origin):
            return unit_rows(
                example, trace, unit, self._lexicon, scored_token, list(self._channels)
            )

    def _write(
        self,
        store: Store,
        index: int,
        examples: list[Example],
        rows: dict[str, list[Row]],
        responses: dict[str, Response],
    ) -> None:
        ids = [example.id for example in examples]
        config = self._model.family.decoder_config
        columns, channels = gather(
            [row for i in ids for row in rows.get(i, [])],
            [config.measured_layers, config.heads],
            self._channels,
        )
        store.write_shard(
            index,
            columns,
            channels,
            [responses[i] for i in ids if i in responses],
            prompts={example.id: example.prompt for example in examples},
            evidence={
                example.image_id: self.tracer.digests[example.image_id] for example in examples
            },
        )
