"""Turns a benchmark's examples into traces, by generating responses or forcing given ones."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from PIL import Image

from rolebreak_jax.data.benchmarks.example import Benchmark, Example
from rolebreak_jax.engine import batching, turns
from rolebreak_jax.engine.decoding import decode, decoded_length
from rolebreak_jax.engine.forcing import force
from rolebreak_jax.extraction import planning, work
from rolebreak_jax.extraction.settings import Settings
from rolebreak_jax.models.model import Model

PREPARING_THREADS = 8


class Tracer:
    def __init__(
        self, model: Model, benchmark: Benchmark, settings: Settings, channels: Sequence[str]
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

    def traces(
        self, readers: ThreadPoolExecutor, groups: list[list[Example]]
    ) -> Iterator[tuple[Example, turns.Trace, float]]:
        """Yields each example with each of its traces, and what fraction of an image that is."""
        model, settings, channels = self._model, self._settings, self._channels
        owners: dict[turns.Turn, work.ImageWork] = {}

        def images(ahead: int) -> Iterator[work.ImageWork]:
            for image in work.in_advance(readers, self._prepare, groups, ahead):
                owners.update(dict.fromkeys(image.turns, image))
                yield image

        if self._benchmark.unit == "mention":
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

    def _prepare(self, examples: list[Example]) -> work.ImageWork:
        """Prepares examples that share an image."""
        image = self._load(image_id := examples[0].image_id)
        self.digests[image_id] = self._digest(image)
        with work.blaming(image_id):
            evidence = turns.prepare_evidence(self._model.family, image)
        return work.prepare_image(self._model.family, evidence, examples)


def _byte_length(example: Example) -> int:
    return len((example.prompt + (example.response or "Yes")).encode(errors="replace"))
