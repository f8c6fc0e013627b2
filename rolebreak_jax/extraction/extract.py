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
from rolebreak_jax.extraction import units, work
from rolebreak_jax.extraction.manifest import Manifest
from rolebreak_jax.extraction.rows import Response
from rolebreak_jax.extraction.store import DamagedShardError, Store
from rolebreak_jax.models.model import Model

# Part of the store's format: a resumed run must cut its shards at the same images.
_IMAGES_PER_SHARD = 16
_PREPARING_THREADS = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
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
    """Fills `workdir/features`. The images are checked before the model is even downloaded."""
    if benchmark.evidence is None:
        raise RoleBreakError("Extraction needs --images, or --contexts for a text model.")
    resuming = Store.exists(workdir)
    check_benchmark(benchmark)
    run = _Run(open_model(), benchmark, settings)
    if not resuming:
        run.check_sizes()
    store = Store.create(workdir, run.manifest())
    if shards := _unfinished_shards(store):
        run.fill(store, shards)
    hosts.wait_for_all()
    if hosts.is_lead() and (absent := store.absent_shards()):
        raise RoleBreakError(
            f"All hosts have finished, but {store.folder} lacks {len(absent)} shards. --workdir "
            "must be one place that all of them see, such as gs:// or a shared file system."
        )
    return store


def _unfinished_shards(store: Store) -> list[int]:
    """Of those that this host owns."""
    own = set(filter(hosts.owns, range(store.manifest.shards)))
    unfinished = own & set(store.absent_shards())
    for index in own - unfinished:
        try:
            store.read_shard(index)
        except DamagedShardError:
            logging.warning("%s is damaged, and will be computed again.", store.shard_path(index))
            unfinished.add(index)
    return sorted(unfinished)


class _Run:
    def __init__(self, model: Model, benchmark: Benchmark, settings: Settings):
        self._model, self._benchmark, self._settings = model, benchmark, settings
        self._generates = benchmark.unit == "mention"
        self._lexicon = Lexicon(benchmark.synonyms)
        self._examples: dict[str, list[Example]] = collections.defaultdict(list)
        for example in benchmark.examples:
            self._examples[example.image_id].append(example)
        images, size = list(self._examples), _IMAGES_PER_SHARD
        self._shards = [images[start : start + size] for start in range(0, len(images), size)]
        shapes = batching.channel_shapes(model)
        if absent := set(settings.channels) - shapes.keys():
            logging.warning("The %s family has no %s channel.", model.family.name, *absent)
        wanted = {*NARROW_CHANNELS, *settings.channels}
        self._channels = {name: shape for name, shape in shapes.items() if name in wanted}

    def manifest(self) -> Manifest:
        benchmark, settings = self._benchmark, self._settings
        recorded = {"dtype": self._model.dtype, "scored_token": settings.scored_token}
        generation = {"max_new_tokens": settings.max_new_tokens} if self._generates else {}
        return Manifest(
            model=self._model.identity,
            prompt=self._model.prompt_identity,
            benchmark=benchmark.name,
            unit=benchmark.unit,
            settings={**benchmark.settings, **recorded, **generation},
            inputs=benchmark_digest(benchmark),
            channels=self._channels,
            shards=len(self._shards),
            left_out=dict(benchmark.left_out),
            synonyms=benchmark.synonyms,
        )

    def check_sizes(self) -> None:
        """Finds what is too long or too large before the store exists: any remedy changes it."""
        family, largest = self._model.family, next(iter(self._examples))
        if not family.fixed_size:
            with ThreadPoolExecutor(_PREPARING_THREADS) as readers:
                sizes = dict(
                    zip(self._examples, readers.map(self._size, self._examples), strict=True)
                )
            largest = max(sizes, key=sizes.__getitem__)
        sample = self._prepare(largest)
        batching.check_fit(self._model, self._tokens(sample), self._settings.batch_size or 1)
        evidence = sample.evidence
        for image_id, examples in self._examples.items():
            if family.reads_text:
                with work.blaming(image_id):
                    evidence = turns.prepare_evidence(family, self._load(image_id))
            room = family.question_room(evidence)
            # A token is at least a byte, so most texts need no tokenising to be sure.
            long = [e for e in examples if _byte_length(e) > room]
            work.prepare_image(family, evidence, long)

    def fill(self, store: Store, shards: list[int]) -> None:
        """While devices run a round of shards, threads prepare the next and write the last."""
        total = sum(len(self._shards[index]) for index in shards)
        with (
            ThreadPoolExecutor(_PREPARING_THREADS) as readers,
            ThreadPoolExecutor(1) as writer,
            progress.bar(f"Extracting {self._benchmark.name}", total, "images") as advance,
        ):

            def prepare(indices: list[int]) -> list[Future[work.ImageWork]]:
                return [readers.submit(self._prepare, i) for s in indices for i in self._shards[s]]

            size = self._shards_per_round(self._prepare(self._shards[shards[0]][0]))
            rounds = [shards[start : start + size] for start in range(0, len(shards), size)]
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
                writing = [writer.submit(self._write, store, s, rows, responses) for s in current]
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

    def _prepare(self, image_id: str) -> work.ImageWork:
        image = self._load(image_id)
        with work.blaming(image_id):
            evidence = turns.prepare_evidence(self._model.family, image)
        return work.prepare_image(self._model.family, evidence, self._examples[image_id])

    def _shards_per_round(self, sample: work.ImageWork) -> int:
        """Enough for one batch of captions, or for four forced ones, which are sorted by size."""
        batch = self._settings.batch_size or batching.automatic_batch_size(
            self._model, self._tokens(sample), list(self._channels), not self._generates
        )
        images = batch * len(self._model.devices) * (1 if self._generates else 4)
        return -(-images // _IMAGES_PER_SHARD)

    def _traces(self, images: list[work.ImageWork]) -> Iterator[tuple[Example, turns.Trace, float]]:
        """Each example's traces, with the part of an image's work that each completes."""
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
        rows: dict[str, list[units.Row]],
        responses: dict[str, Response],
    ) -> None:
        ids = [example.id for image in self._shards[index] for example in self._examples[image]]
        config = self._model.family.decoder_config
        columns, channels = units.gather(
            [row for i in ids for row in rows.get(i, [])],
            [config.attention_layers, config.heads],
            self._channels,
        )
        store.write_shard(index, columns, channels, [responses[i] for i in ids if i in responses])


def _byte_length(example: Example) -> int:
    return len((example.prompt + (example.response or "Yes")).encode(errors="replace"))
