"""Runs a model over a benchmark into a feature store, resuming where it stopped."""

import collections
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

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
        family, largest = self._model.family, next(iter(self._examples))
        if not family.fixed_size:
            with ThreadPoolExecutor(_PREPARING_THREADS) as readers:
                sizes = dict(
                    zip(self._examples, readers.map(self._size, self._examples), strict=True)
                )
            largest = max(sizes, key=sizes.__getitem__)
        sample = self._prepare(self._examples[largest])
        batching.check_fit(self._model, self._tokens(sample), self._settings.batch_size or 1)
        evidence = sample.evidence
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

        While the devices run one round of shards, threads prepare the next and write the last.
        """
        groups = {i: list(planning.by_image(examples).values()) for i, examples in shards.items()}
        total, todo = sum(map(len, groups.values())), list(shards)
        with (
            ThreadPoolExecutor(_PREPARING_THREADS) as readers,
            ThreadPoolExecutor(1) as writer,
            progress.bar(f"Extracting {self._benchmark.name}", total, "images") as advance,
        ):

            def prepare(indices: list[int]) -> list[Future[work.ImageWork]]:
                return [readers.submit(self._prepare, g) for i in indices for g in groups[i]]

            size = self._shards_per_round(self._prepare(groups[todo[0]][0]))
            rounds = [todo[start : start + size] for start in range(0, len(todo), size)]
            upcoming, writing = prepare(rounds[0]), list[Future[None]]()
            for current, following in zip(rounds, [*rounds[1:], []], strict=True):
                images = [future.result() for future in upcoming]
                upcoming = prepare(following)
                rows: dict[str, list[units.Row]] = collections.defaultdict(list)
                responses = {}
                for example, trace, share in self._traces(images):
                    rows[example.id] += self._rows(example, trace)
                    if example.truth is None:
                        responses[example.id] = work.response_record(example, trace)
                    advance(share)
                for future in writing:
                    future.result()
                writing = [
                    writer.submit(self._write, store, i, shards[i], rows, responses)
                    for i in current
                ]
            for future in writing:
                future.result()

    def _load(self, image_id: str) -> Image.Image | str:
        assert self._benchmark.evidence is not None
        return self._benchmark.evidence(image_id)

    def _size(self, image_id: str) -> int:
        image = self._load(image_id)
        return len(image) if isinstance(image, str) else image.width * image.height

    def _tokens(self, image: work.ImageWork) -> int:
        if image.packs:
            return sum(image.packs[0].sizes)
        return decoded_length(self._model, next(iter(image.turns)), self._settings.max_new_tokens)

    def _prepare(self, examples: list[Example]) -> work.ImageWork:
        """Prepares examples that share an image."""
        image = self._load(image_id := examples[0].image_id)
        self._digests[image_id] = self._digest(image)
        with work.blaming(image_id):
            evidence = turns.prepare_evidence(self._model.family, image)
        return work.prepare_image(self._model.family, evidence, examples)

    def _shards_per_round(self, sample: work.ImageWork) -> int:
        """A round is one batch of captions, or four of forced responses, to be sorted by size."""
        batch = self._settings.batch_size or batching.automatic_batch_size(
            self._model, self._tokens(sample), list(self._channels), not self._generates
        )
        images = batch * len(self._model.devices) * (1 if self._generates else 4)
        return -(-images // planning.IMAGES_PER_SHARD)

    def _traces(self, images: list[work.ImageWork]) -> Iterator[tuple[Example, turns.Trace, float]]:
        """Yields each example with each of its traces, and what fraction of an image that is."""
        settings, channels = self._settings, list(self._channels)
        if self._generates:
            requests = [(image.evidence, turn) for image in images for turn in image.turns]
            done = decode(
                self._model, requests, settings.max_new_tokens, channels, settings.batch_size
            )
        else:
            packs = [pack for image in images for pack in image.packs]
            done = force(self._model, packs, channels, settings.batch_size)
        owners = {turn: image for image in images for turn in image.turns}
        for turn, trace in done:
            examples = owners[turn].turns[turn]
            for example in examples:
                yield example, trace, 1 / (len(owners[turn].turns) * len(examples))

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
