"""Runs a model over a benchmark into a feature store, resuming where it stopped."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from absl import logging
from PIL import Image

from rolebreak_jax import hosts, progress, storage
from rolebreak_jax.data.benchmarks.chair import Lexicon
from rolebreak_jax.data.benchmarks.check import benchmark_digest, check_benchmark
from rolebreak_jax.data.benchmarks.example import Benchmark, Example
from rolebreak_jax.engine import batching, turns
from rolebreak_jax.engine.channels import NARROW_CHANNELS, WIDE_CHANNELS
from rolebreak_jax.engine.decoding import decode, decoded_length
from rolebreak_jax.engine.forcing import force
from rolebreak_jax.engine.sampling import GREEDY, Sampling
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction import first_release, planning, units, work
from rolebreak_jax.extraction.manifest import FIRST_LAYERS_VERSION, PLAIN_VERSION, Manifest
from rolebreak_jax.extraction.rows import Response
from rolebreak_jax.extraction.store import Store
from rolebreak_jax.models.model import Model

_PREPARING_THREADS = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of an extraction. docs/commands.md describes each as a flag."""

    scored_token: str = "last"
    max_new_tokens: int = 512
    sampling: Sampling = GREEDY
    channels: Sequence[str] = ()  # Wide channels to store beside the narrow ones.
    batch_size: int | None = None  # Images on each device; by default, what fits.

    def __post_init__(self) -> None:
        if self.scored_token not in units.SCORED_TOKENS:
            raise RoleBreakError(
                f"scored_token is one of {units.SCORED_TOKENS}, not {self.scored_token!r}."
            )
        if unknown := set(self.channels) - {*WIDE_CHANNELS, *NARROW_CHANNELS}:
            raise RoleBreakError(f"channels are among {WIDE_CHANNELS}, not {sorted(unknown)}.")
        for name in ("max_new_tokens", "batch_size"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise RoleBreakError(f"{name} must be at least 1, not {value}.")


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
        benchmark = first_release.in_stored_form(benchmark, store.manifest)
        run = _Run(model, benchmark, settings)
        selection = planning.reopen(store, run.manifest(), benchmark, run.check_sizes)
    else:
        run = _Run(model, benchmark, settings)
        run.check_sizes()
        selection = planning.cut_into_shards(benchmark.examples)
        store = Store.create(workdir, run.manifest(), selection)
    if any(example.unsure for example in benchmark.examples) and store.selection() is None:
        # Shards keep every mention, for later labels. It is the selection that leaves some out.
        store.select(store.manifest, selection)
    if shards := planning.unfinished_shards(store, selection):
        run.fill(store, shards)
    hosts.wait_for_all()
    if hosts.is_lead() and (absent := store.absent_shards()):
        raise RoleBreakError(
            f"All hosts have finished, but {store.folder} lacks {len(absent)} shards. --workdir "
            "must be one place that all of them see, such as gs:// or a shared file system."
        )
    return store


class _Run:
    def __init__(self, model: Model, benchmark: Benchmark, settings: Settings):
        self._model, self._benchmark, self._settings = model, benchmark, settings
        self._generates = benchmark.unit == "mention"
        self._lexicon = Lexicon(benchmark.synonyms)
        self._examples = planning.by_image(benchmark.examples)
        self._digest = planning.evidence_digester(benchmark)
        self._digests: dict[str, str] = {}  # Of each image that has been prepared.
        shapes = batching.channel_shapes(model)
        if absent := set(settings.channels) - shapes.keys():
            logging.warning("The %s family has no %s channel.", model.family.name, *absent)
        wanted = {*NARROW_CHANNELS, *settings.channels}
        self._channels = {name: shape for name, shape in shapes.items() if name in wanted}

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
        recorded |= {} if config.has_head else {"output_layer": False}
        return Manifest(
            model=self._model.record,
            prompt=self._model.prompt_identity,
            benchmark=benchmark.name,
            unit=benchmark.unit,
            settings={**benchmark.settings, **recorded, **generation},
            inputs=benchmark_digest(benchmark),
            channels=self._channels,
            shards=-(-len(self._examples) // planning.IMAGES_PER_SHARD),
            left_out=dict(benchmark.left_out),
            synonyms=benchmark.synonyms,
            format_version=FIRST_LAYERS_VERSION if config.first_layers else PLAIN_VERSION,
        )

    def check_sizes(self) -> None:
        """Refuses a text that is too long, or a model or image that is too large.

        This runs before the store is started, because the remedy is to change a setting, which a
        started store would refuse.
        """
        family, evidence = self._model.family, self._largest.evidence
        batching.check_fit(self._model, self._most_tokens, self._settings.batch_size or 1)
        for image_id, examples in self._examples.items():
            if family.reads_text:
                with work.blaming(image_id):
                    evidence = turns.prepare_evidence(family, self._load(image_id))
            room = family.question_room(evidence)
            # A token is at least one byte, so a text with fewer bytes than that surely fits.
            long = [e for e in examples if _byte_length(e) > room]
            work.prepare_image(family, evidence, long)

    def fill(self, store: Store, shards: dict[int, list[Example]]) -> None:
        """Computes and writes the shards, which are given by index with their examples.

        Threads prepare the next images while the devices run, and each shard is written as soon as
        its last response is done.
        """
        groups = [g for examples in shards.values() for g in planning.by_image(examples).values()]
        shard_of = {example.id: index for index in shards for example in shards[index]}
        # A yes/no question has two traces, one for each answer.
        awaited = {i: sum(1 + (e.truth is not None) for e in shards[i]) for i in shards}
        rows: dict[int, dict[str, list[units.Row]]] = collections.defaultdict(dict)
        responses: dict[int, dict[str, Response]] = collections.defaultdict(dict)
        with (
            ThreadPoolExecutor(_PREPARING_THREADS) as readers,
            ThreadPoolExecutor(1) as writer,
            progress.bar(f"Extracting {self._benchmark.name}", len(groups), "images") as advance,
        ):
            writing = writer.submit(lambda: None)
            for example, trace, share in self._traces(readers, groups):
                index = shard_of[example.id]
                rows[index].setdefault(example.id, []).extend(self._rows(example, trace))
                if example.truth is None:
                    responses[index][example.id] = work.response_record(example, trace)
                advance(share)
                awaited[index] -= 1
                if not awaited[index]:
                    writing.result()
                    finished = shards[index], rows.pop(index), responses.pop(index, {})
                    writing = writer.submit(self._write, store, index, *finished)
            writing.result()

    def _load(self, image_id: str) -> Image.Image | str:
        assert self._benchmark.evidence is not None
        return self._benchmark.evidence(image_id)

    def _size(self, image_id: str) -> int:
        image = self._load(image_id)
        return len(image) if isinstance(image, str) else image.width * image.height

    @functools.cached_property
    def _largest(self) -> work.ImageWork:
        """The image or passage that should take the most tokens."""
        largest = next(iter(self._examples))
        if not self._model.family.fixed_size:
            with ThreadPoolExecutor(_PREPARING_THREADS) as readers:
                sizes = readers.map(self._size, self._examples)
                largest = list(self._examples)[int(np.argmax(list(sizes)))]
        return self._prepare(self._examples[largest])

    @property
    def _most_tokens(self) -> int:
        if self._largest.packs:
            return sum(self._largest.packs[0].sizes)
        turn = next(iter(self._largest.turns))
        return decoded_length(self._model, turn, self._settings.max_new_tokens)

    def _prepare(self, examples: list[Example]) -> work.ImageWork:
        """Prepares examples that share an image."""
        image = self._load(image_id := examples[0].image_id)
        self._digests[image_id] = self._digest(image)
        with work.blaming(image_id):
            evidence = turns.prepare_evidence(self._model.family, image)
        return work.prepare_image(self._model.family, evidence, examples)

    def _traces(
        self, readers: ThreadPoolExecutor, groups: list[list[Example]]
    ) -> Iterator[tuple[Example, turns.Trace, float]]:
        """Yields each example with each of its traces, and what fraction of an image that is."""
        model, settings, channels = self._model, self._settings, list(self._channels)
        owners: dict[turns.Turn, work.ImageWork] = {}

        def images(ahead: int) -> Iterator[work.ImageWork]:
            for image in work.in_advance(readers, self._prepare, groups, ahead):
                owners.update(dict.fromkeys(image.turns, image))
                yield image

        if self._generates:
            count = sum(len({example.prompt for example in group}) for group in groups)
            ready = images(planning.IMAGES_PER_SHARD * len(model.devices))
            done = decode(
                model,
                ((image.evidence, turn) for image in ready for turn in image.turns),
                settings.max_new_tokens,
                channels,
                settings.batch_size,
                sampling=settings.sampling,
                lengths=[self._most_tokens] * count,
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
                p for packs in rounds for p in force(model, packs, channels, settings.batch_size)
            )
        for turn, trace in done:
            image = owners.pop(turn)
            for example in image.turns[turn]:
                yield example, trace, 1 / (len(image.turns) * len(image.turns[turn]))

    def _rows(self, example: Example, trace: turns.Trace) -> list[units.Row]:
        spans = work.labelled_spans(example, trace.text, self._lexicon)
        with work.blaming(example.origin):
            return units.unit_rows(
                example, trace, spans, self._settings.scored_token, list(self._channels)
            )

    def _write(
        self,
        store: Store,
        index: int,
        examples: list[Example],
        rows: dict[str, list[units.Row]],
        responses: dict[str, Response],
    ) -> None:
        ids = [example.id for example in examples]
        config = self._model.family.decoder_config
        columns, channels = units.gather(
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
            evidence={example.image_id: self._digests[example.image_id] for example in examples},
        )


def _byte_length(example: Example) -> int:
    return len((example.prompt + (example.response or "Yes")).encode(errors="replace"))
