"""Lets a store from the first release resume, or serve other labels or a larger sample.

Its shards do not say which prompts were asked. The manifest does hold a digest of all the examples,
so they are rebuilt from the rows and the new benchmark, and accepted only if the digest agrees.
"""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

from absl import logging

from rolebreak_jax.data.benchmarks.check import benchmark_digest
from rolebreak_jax.data.benchmarks.example import Benchmark, Example
from rolebreak_jax.data.benchmarks.questions import existence_question
from rolebreak_jax.data.formats.evidence import image_key
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.method.record import AS_WRITTEN, text_rules_of
from rolebreak_jax.store.examples import stored_examples
from rolebreak_jax.store.format import SAMPLE_SIZES, Manifest
from rolebreak_jax.store.shards import Shard, Store
from rolebreak_jax.store.wide_channels import DamagedShardError
from rolebreak_jax.units import SENTENCE, WORD


def in_stored_form(benchmark: Benchmark, manifest: Manifest) -> Benchmark:
    """The benchmark with its prompts as they were written, if the store was started with those.

    A store of a user's own spans also keeps its unit, which their lengths would otherwise decide.
    """
    if benchmark.name == "custom" and {benchmark.unit, manifest.scored_unit} == {SENTENCE, WORD}:
        benchmark = dataclasses.replace(benchmark, unit=manifest.scored_unit)
    written = dataclasses.replace(
        benchmark,
        examples=tuple(
            dataclasses.replace(
                example,
                prompt=example.as_written.get("prompt", example.prompt),
                category=example.as_written.get("category", example.category),
            )
            for example in benchmark.examples
        ),
        settings={k: v for k, v in benchmark.settings.items() if k != "plain_prompts"},
    )
    if text_rules_of(manifest.benchmark, manifest.settings) == AS_WRITTEN:
        return written
    # A published benchmark's prompts are plain already, unless the user has edited its files.
    resumes = manifest.benchmark != "custom" and benchmark_digest(written) == manifest.inputs
    return written if resumes else benchmark


def add_inputs(
    store: Store, shards: Sequence[Shard], benchmark: Benchmark, digests: Mapping[str, str]
) -> list[Shard]:
    """Records prompts and image digests in the shards that lack them. No row changes.

    Args:
      store: A store without a selection.
      shards: Those of its shards that can be read.
      benchmark: The benchmark that the store is about to serve.
      digests: The digest of each of the benchmark's images, by `image_key`.

    Returns:
      The shards with their inputs, except for any that turn out to be damaged.
    """
    held = [[s.example for s in stored_examples(shard, benchmark.unit)] for shard in shards]
    complete = len(shards) == store.manifest.shards
    rebuilt = _rebuild(store, [e for examples in held for e in examples], benchmark, complete)
    if not any(
        benchmark_digest(dataclasses.replace(benchmark, examples=tuple(order)))
        == store.manifest.inputs
        for order in _likely_orders(rebuilt, benchmark)
    ):
        raise RoleBreakError(
            f"{store.folder} was started with other settings or data, by a release that did not "
            "record its prompts. To correct labels, give the file to train, evaluate or analyze "
            "as --labels. Otherwise repeat the first settings, or choose another --workdir."
        )
    logging.warning(
        "%s knows its images only by name. They are taken to be the ones given now.", store.folder
    )
    prompts = {example.id: example.prompt for example in rebuilt}
    updated = []
    for shard, examples in zip(shards, held, strict=True):
        asked = {example.id: prompts[example.id] for example in examples}
        # An image that the benchmark no longer has gets no digest, and stays known by name.
        keys = {example.image_id: image_key(example.image_id) for example in examples}
        shown = {name: digests[key] for name, key in keys.items() if key in digests}
        with contextlib.suppress(DamagedShardError):
            updated.append(shard if shard.prompts else store.record_inputs(shard, asked, shown))
    return updated


def _rebuild(
    store: Store, stored: Sequence[Example], benchmark: Benchmark, complete: bool
) -> list[Example]:
    """The best guess at the examples that the store was started with, in any order."""
    prompts = {example.id: example.prompt for example in benchmark.examples}
    instruction = store.manifest.settings.get("answer_instruction")

    def prompt(example: Example) -> str:
        # A question that the corrected file drops can only be guessed, from POPE's wording.
        guess = "\n".join(filter(None, [existence_question(example.category or "?"), instruction]))
        return example.prompt or prompts.get(example.id, guess)

    rebuilt = {e.id: dataclasses.replace(e, prompt=prompt(e)) for e in stored}
    if not complete:
        sizes = [store.manifest.settings.get(name) for name in SAMPLE_SIZES]
        images = list(dict.fromkeys(example.image_id for example in benchmark.examples))
        planned = set(images[: min(filter(None, sizes), default=None)])
        rebuilt = {e.id: e for e in benchmark.examples if e.image_id in planned} | rebuilt
    return list(rebuilt.values())


def _likely_orders(examples: list[Example], benchmark: Benchmark) -> Iterator[list[Example]]:
    """The digest depends on the file's order, which the shards do not keep."""
    places = {example.id: place for place, example in enumerate(benchmark.examples)}
    yield sorted(examples, key=lambda example: places.get(example.id, len(places)))
    yield examples
    subsets = list(dict.fromkeys(example.subset for example in (*benchmark.examples, *examples)))
    yield sorted(examples, key=lambda e: (subsets.index(e.subset), _numbers(e.id)))


def _numbers(id: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"[0-9]{1,18}", id)]
