"""Decides which shards an extraction must compute, so that no finished work is done again."""

import collections
import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor

from absl import logging
from PIL import Image

from rolebreak_jax import hosts
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED, Benchmark, Example
from rolebreak_jax.data.formats.evidence import image_key
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.store.compat import add_inputs
from rolebreak_jax.store.examples import COLUMNS, ExampleIndex, stored_examples
from rolebreak_jax.store.format import SAMPLE_SIZES, Manifest, Selection
from rolebreak_jax.store.shards import Shard, Store
from rolebreak_jax.store.wide_channels import DamagedShardError
from rolebreak_jax.text.mentions import Lexicon

# This is part of the store's format, because a resumed run must cut shards at the same images.
IMAGES_PER_SHARD = 16
# The manifest's entries that may change within one store. They choose examples and labels, and
# leave the measurements of any one example as they are.
_MAY_CHANGE = (
    *("inputs", "shards", "left_out", "format_version", "settings.reference_captions"),
    *(f"settings.{name}" for name in (*SAMPLE_SIZES, "own_instructions", MODEL_LABELLED)),
)


def by_image(examples: Iterable[Example]) -> dict[str, list[Example]]:
    groups = collections.defaultdict(list)
    for example in examples:
        groups[example.image_id].append(example)
    return dict(groups)


def cut_into_shards(examples: Iterable[Example], first: int = 0) -> Selection:
    """Groups examples by image, and gives each run of images a shard, counting from `first`."""
    return [
        (example, first + position // IMAGES_PER_SHARD)
        for position, group in enumerate(by_image(examples).values())
        for example in group
    ]


def evidence_digester(benchmark: Benchmark) -> Callable[[Image.Image | str], str]:
    """A function that hashes an image's pixels or a passage, to recognise it in a later run."""
    # A caption's rows also depend on the lexicon that finds its mentions.
    lexicon = Lexicon(benchmark.synonyms).text if benchmark.unit.names_objects else ""

    def digest(evidence: Image.Image | str) -> str:
        if isinstance(evidence, str):
            content = evidence.encode(errors="replace")
        else:
            content = str(evidence.size).encode() + evidence.tobytes()
        return hashlib.sha256(lexicon.encode() + content).hexdigest()[:16]

    return digest


def reopen(
    store: Store, manifest: Manifest, benchmark: Benchmark, check_sizes: Callable[[], None]
) -> Selection:
    """Makes an existing store serve a benchmark, and returns the shard of each example.

    Every host comes to the same answer, whether or not another has already saved it.

    Args:
      store: The workdir's store. It gains a selection if it was started for other examples.
      manifest: What a new store for this run would be started with.
      benchmark: The examples and labels to serve.
      check_sizes: Called before the store is changed, if the model will have to run.
    """
    store.refuse_differences(manifest, ignoring=_MAY_CHANGE)
    if store.manifest.inputs == manifest.inputs:
        # A selection that cannot be read is worked out again below.
        with contextlib.suppress(RoleBreakError):
            saved = store.selection()
            if saved is None:
                return cut_into_shards(benchmark.examples)
            shards = {example.id: shard for example, shard in saved}
            groups = by_image(benchmark.examples).values()
            return [(example, shards[example.id]) for group in groups for example in group]
    else:
        _refuse_smaller_sample(store, manifest)

    shards = _finished_examples(store, benchmark)
    new = cut_into_shards(
        (example for example in benchmark.examples if example.id not in shards),
        first=store.manifest.shards,
    )
    if new:
        check_sizes()
    logging.info("%d examples are stored already, and %d are new.", len(shards), len(new))
    shards |= {example.id: shard for example, shard in new}
    selection = [
        (e, shards[e.id]) for group in by_image(benchmark.examples).values() for e in group
    ]
    count = new[-1][1] + 1 if new else store.manifest.shards
    store.select(dataclasses.replace(manifest, shards=count), selection)
    return selection


def unfinished_shards(
    store: Store, selection: Selection, benchmark: Benchmark
) -> dict[int, list[Example]]:
    """This host's shards that are absent, damaged or stale, with the examples for each."""
    wanted = collections.defaultdict(list)
    for example, index in selection:
        if hosts.owns(index):
            wanted[index].append(example)
    absent = set(store.absent_shards())
    return {
        index: examples
        for index, examples in sorted(wanted.items())
        if index in absent or not _is_whole(store, index, examples, benchmark)
    }


def _is_whole(store: Store, index: int, examples: list[Example], benchmark: Benchmark) -> bool:
    try:
        shard = store.read_shard(index)
        for file in shard.wide_files.values():
            file.verify()
        digests = evidence_digests(dataclasses.replace(benchmark, examples=tuple(examples)))
        selected = (name for name in shard.evidence if image_key(name) in digests)
        if changed := [name for name in selected if not _same_evidence(shard, name, digests)]:
            logging.warning(
                "Changed since it was measured, and so done again: %s", some_of(changed)
            )
            return False
        # Two runs with different inputs, at the same time, may each write a shard of this number.
        example_index = ExampleIndex(stored_examples(shard, store.manifest.scored_unit))
        if not shard.prompts or all(map(example_index.find, examples)):
            return True
    except DamagedShardError:
        pass
    logging.warning("%s is damaged, and will be computed again.", store.shard_path(index))
    return False


def _refuse_smaller_sample(store: Store, manifest: Manifest) -> None:
    """A quick trial in a finished workdir would otherwise replace its probe with a worse one."""
    for name in SAMPLE_SIZES:
        before, now = (m.settings.get(name, math.inf) for m in (store.manifest, manifest))
        if now < before and not store.absent_shards():
            raise RoleBreakError(
                f"{store.folder} was finished with other settings (settings.{name}: "
                f"{store.manifest.settings.get(name)}, not {now}). Its sample can grow but not "
                "shrink. Repeat those settings, or choose another --workdir."
            )


def _finished_examples(store: Store, benchmark: Benchmark) -> dict[str, int]:
    """The ids of the benchmark's examples whose rows are stored already, each with its shard."""
    shards = []
    for index in range(store.manifest.shards):
        with contextlib.suppress(DamagedShardError):  # An absent shard raises this too.
            shards.append(store.read_shard(index, COLUMNS))
    digests = evidence_digests(benchmark)
    if not store.manifest.has_selection and not all(shard.prompts for shard in shards):
        shards = add_inputs(store, shards, benchmark, digests)
    example_index = ExampleIndex(
        stored
        for shard in shards
        for stored in stored_examples(shard, store.manifest.scored_unit)
        if _same_evidence(shard, stored.example.image_id, digests)
    )
    found = {e.id: stored.shard for e in benchmark.examples if (stored := example_index.find(e))}
    if shards and not found:
        raise RoleBreakError(
            f"{store.folder} was started with other settings or data: it holds none of these "
            "examples with the same image and prompt. Choose another --workdir."
        )
    return found


def _same_evidence(shard: Shard, image_id: str, digests: Mapping[str, str]) -> bool:
    """Whether a stored image is unchanged. Another dataset may give its name to another picture."""
    now = digests.get(image_key(image_id))
    return shard.evidence.get(image_id, now) == now


def evidence_digests(benchmark: Benchmark) -> dict[str, str]:
    """The digest of each of the benchmark's images, by `image_key`."""
    load, digest = benchmark.evidence, evidence_digester(benchmark)
    assert load is not None
    names = list(by_image(benchmark.examples))
    with ThreadPoolExecutor() as pool:
        return dict(pool.map(lambda name: (image_key(name), digest(load(name))), names))
