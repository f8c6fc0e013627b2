"""Runs a model over a benchmark into a feature store, resuming where it stopped."""

import collections
import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from absl import logging

from rolebreak_jax import hosts, progress, storage
from rolebreak_jax.data.benchmarks.chair import Lexicon
from rolebreak_jax.data.benchmarks.check import benchmark_digest, check_benchmark
from rolebreak_jax.data.benchmarks.example import Benchmark, Example
from rolebreak_jax.engine import batching, turns
from rolebreak_jax.engine.channels import NARROW_CHANNELS
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction import first_release, planning, units, work
from rolebreak_jax.extraction.manifest import FIRST_LAYERS_VERSION, PLAIN_VERSION, Manifest
from rolebreak_jax.extraction.rows import Response
from rolebreak_jax.extraction.settings import Settings
from rolebreak_jax.extraction.store import Store
from rolebreak_jax.extraction.tracer import PREPARING_THREADS, Tracer
from rolebreak_jax.models.model import Model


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
        selection = planning.reopen(store, run.manifest(), benchmark, run.tracer.check_sizes)
    else:
        run = _Run(model, benchmark, settings)
        run.tracer.check_sizes()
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
        shapes = batching.channel_shapes(model)
        if absent := set(settings.channels) - shapes.keys():
            logging.warning("The %s family has no %s channel.", model.family.name, *absent)
        wanted = {*NARROW_CHANNELS, *settings.channels}
        self._channels = {name: shape for name, shape in shapes.items() if name in wanted}
        self.tracer = Tracer(model, benchmark, settings, list(self._channels))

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
        # A yes/no question has two traces, one for each answer.
        awaited = {i: sum(1 + (e.truth is not None) for e in shards[i]) for i in shards}
        rows: dict[int, dict[str, list[units.Row]]] = collections.defaultdict(dict)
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
                if example.truth is None:
                    responses[index][example.id] = work.response_record(example, trace)
                advance(share)
                awaited[index] -= 1
                if not awaited[index]:
                    writing.result()
                    finished = shards[index], rows.pop(index), responses.pop(index, {})
                    writing = writer.submit(self._write, store, index, *finished)
            writing.result()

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
            evidence={
                example.image_id: self.tracer.digests[example.image_id] for example in examples
            },
        )
