"""Reads the corrected labels of `--labels`, and joins them to a store's examples."""

import collections
import contextlib
import dataclasses
import hashlib
import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rolebreak_jax import storage
from rolebreak_jax.data.benchmarks import coco
from rolebreak_jax.data.benchmarks.coco_files import (
    Annotations,
    is_instances_file,
    read_annotations,
)
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED, UNLABELLED, Example
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.benchmarks.questions import existence_question
from rolebreak_jax.data.formats.evidence import image_key, image_name
from rolebreak_jax.data.formats.records import read_records
from rolebreak_jax.errors import RoleBreakError, quoted, some_of
from rolebreak_jax.store.compat import in_stored_form
from rolebreak_jax.store.examples import Match, model_input
from rolebreak_jax.store.format import Manifest
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.prompts import CAPTION_PROMPT
from rolebreak_jax.units import ANSWER, MENTION


def correct(
    matches: Sequence[Match], paths: Sequence[str], manifest: Manifest
) -> tuple[list[Match], dict[str, Any]]:
    """Gives a store's examples the labels in the files, and leaves out those that have none.

    Args:
      matches: The examples that the store serves, with their stored rows.
      paths: Corrected files in the benchmark's own format, or the review page's exports. For
        yes/no questions, a table of ids and labels, or a COCO-format instances file, will also do.
      manifest: The store's manifest.

    Returns:
      The examples that the files label, in the store's order, and the manifest's settings for
      them. Their `labels` has the names of the `files`, a `digest` of the labels used, and how many
      examples were `changed` and `left_out`.
    """
    index = _Index([example for example, _ in matches], manifest)
    given: dict[str, Example] = {}
    are_exports = all(map(_is_export, paths))
    rows, origin = _read(paths, manifest, index, are_exports)
    for row in rows:
        for example in index.find(row):
            if _labels(first := given.setdefault(example.id, row)) != _labels(row):
                raise RoleBreakError(
                    f"{row.origin}: {first.origin} has another label for {quoted(example.id)}."
                )
    if not given:
        raise RoleBreakError(
            f"{some_of(paths)} has a label for none of the {len(matches):,} stored examples, whose "
            f"ids are such as {some_of((quoted(example.id) for example, _ in matches[:3]))}."
        )

    if manifest.scored_unit is MENTION and are_exports:
        # The page exports no caption that has no labelled mention, but CHAIR counts those too.
        given = {e.id: e for e, stored in matches if stored.categories <= e.unsure} | given

    corrected, changed = [], 0
    for example, stored in matches:
        if (label := given.get(example.id)) is None:
            continue
        if not stored.has_spans_of(label):
            raise RoleBreakError(
                f"{label.origin}: the store has no features for one of these spans. Run `rolebreak "
                "extract` with this file in the same workdir, which computes only what is new."
            )
        changed += _labels(label) != _labels(example)
        fields = "truth", "objects", "unsure", "spans", "answers"
        new = {name: getattr(label, name) for name in fields}
        corrected.append((dataclasses.replace(example, **new), stored))
    content = json.dumps([[example.id, _labels(example)] for example, _ in corrected])
    record = {
        "files": sorted(storage.as_path(path).name for path in paths),
        "digest": hashlib.sha256(content.encode()).hexdigest()[:16],
        "changed": changed,
        "left_out": len(matches) - len(corrected),
    }
    # The files replace all the stored labels, so only they say whether a model made them.
    settings = manifest.settings | {"labels": record, MODEL_LABELLED: origin.get(MODEL_LABELLED)}
    if not settings[MODEL_LABELLED]:
        del settings[MODEL_LABELLED]
    return corrected, settings


def _labels(example: Example) -> list[Any]:
    spans = sorted((span.start, span.end, span.hallucinated) for span in example.spans)
    seldom = *sorted(example.unsure), *example.answers
    return [example.truth, sorted(example.objects or ()), spans, *seldom]


class _Index:
    """Finds the stored examples that a row of a labels file is about."""

    def __init__(self, examples: Sequence[Example], manifest: Manifest) -> None:
        self.examples, self._benchmark = examples, manifest.benchmark
        self.by_id, self._by_input = collections.defaultdict(list), collections.defaultdict(list)
        for example in examples:
            self._by_input[model_input(example)].append(example)
            # The readers put the subset before a file's own id, as in "random:7".
            parts = example.id.split(":")
            for start in range(len(parts)):
                self.by_id[":".join(parts[start:])].append(example)

    def find(self, label: Example) -> list[Example]:
        """The examples with the label's id or, in a renumbered file, with its image and prompt."""
        own_id = label.id.rpartition(":")[2] if label.prompt else label.id
        same_id = self.by_id.get(label.id) or self.by_id.get(own_id, [])
        named = [e for e in same_id if _agree(e.subset, label.subset)]
        # Some files have no ids. The readers then number the rows, which says nothing about them.
        numbered = self._benchmark == "mhaldetect" or "row-" in label.id
        if numbered and any(not (e.prompt or e.category) for e in named):
            raise RoleBreakError(
                f"{label.origin}: the row has no id, and this store is from a release that did not "
                "record its prompts. Run `rolebreak extract` with this file in the same workdir."
            )
        found = [example for example in named if _same_question(example, label)]
        if not found and label.prompt:
            alike = self._by_input.get(model_input(label), [])
            found = [example for example in alike if _agree(example.subset, label.subset)]
        if not found and named and not numbered:
            raise RoleBreakError(
                f"{label.origin}: the id {quoted(label.id)} is stored for another image or prompt "
                f"({quoted(named[0].image_id)}, {quoted(named[0].prompt or named[0].category)}). "
                "These labels seem to be for other data."
            )
        if len({e.subset for e in found}) > 1 or (len(found) > 1 and not label.prompt):
            raise RoleBreakError(
                f"{label.origin}: the row could be any of {some_of(quoted(e.id) for e in found)}. "
                "Add a 'subset' column, or write the id in full."
            )
        return found


def _agree(first: str, second: str) -> bool:
    """An empty value is unknown, and agrees with any other."""
    return not first or not second or first == second


def _same_question(stored: Example, label: Example) -> bool:
    return (
        _agree(image_key(stored.image_id), image_key(label.image_id))
        and _agree(stored.prompt, label.prompt)
        and bool(stored.prompt or _agree(stored.category, label.category))
        and stored.response == label.response
    )


def _read(
    paths: Sequence[str], manifest: Manifest, index: _Index, are_exports: bool
) -> tuple[Sequence[Example], Mapping[str, object]]:
    """The files' labels as examples, and the settings that say where they came from.

    What a file does not say about an example is empty.
    """
    unit = manifest.scored_unit
    if unit is MENTION and are_exports:
        marked = load_benchmark("custom", paths)
        lexicon = Lexicon(manifest.synonyms)
        return [
            o for row in marked.examples for o in _objects_of(row, lexicon, index)
        ], marked.settings
    if unit is MENTION:
        lexicon, prompt = Lexicon(manifest.synonyms), index.examples[0].prompt
        return coco.read_coco(paths, lexicon, prompt=prompt, num_images=sys.maxsize, seed=0)
    if unit is ANSWER and not are_exports and any(map(is_instances_file, paths)):
        found = read_annotations(paths)
        truths = _truths_from_instances(found, index.examples, manifest.benchmark)
        return list(truths), found.settings()
    instruction = manifest.settings.get("answer_instruction", "")
    prompt = manifest.settings.get("caption_prompt", CAPTION_PROMPT)
    try:
        name = "custom" if are_exports or manifest.benchmark == UNLABELLED else manifest.benchmark
        benchmark = load_benchmark(
            name, paths, answer_instruction=instruction, caption_prompt=prompt
        )
    except RoleBreakError:
        if unit is not ANSWER or not all(map(_has_no_questions, paths)):
            raise
        return [label for path in paths for label in _truths_by_id(path, index)], {}
    benchmark = in_stored_form(benchmark, manifest)
    if benchmark.unit is not unit:
        raise RoleBreakError(
            f"{some_of(paths)} labels each {benchmark.unit.stored_name}, but the store has a row "
            f"for each {manifest.unit}."
        )
    return benchmark.examples, benchmark.settings


def _is_export(path: str) -> bool:
    """Whether it comes from the review page, whose rows all have a key of their own."""
    with contextlib.suppress(RoleBreakError):
        return not is_instances_file(path) and "rolebreak_marked" in read_records(path)[0].fields
    return False


def _objects_of(marked: Example, lexicon: Lexicon, index: _Index) -> Iterator[Example]:
    """Turns a caption's marked words into what its image shows, which is what labels a mention."""
    is_wrong = {(span.start, span.end): span.hallucinated for span in marked.spans}
    mentions, verdicts = lexicon.find(marked.response or ""), dict[str, bool]()
    for mention in mentions:
        wrong = is_wrong.get((mention.start, mention.end))
        if wrong is not None and verdicts.setdefault(mention.category, wrong) != wrong:
            raise RoleBreakError(
                f"{marked.origin}: one {mention.category} is marked right and another wrong, but "
                "this store has one label for each object of an image."
            )
    unmarked = {mention.category for mention in mentions} - verdicts.keys()
    present = {name for name, wrong in verdicts.items() if not wrong}
    for stored in index.find(dataclasses.replace(marked, response=None)):
        yield dataclasses.replace(
            stored,
            origin=marked.origin,
            objects=(stored.objects or frozenset()).difference(verdicts) | present,
            unsure=stored.unsure.difference(verdicts) | unmarked,
        )


def _has_no_questions(path: str) -> bool:
    return not any(r.find("question", "prompt", "query", "text") for r in read_records(path))


def _truths_by_id(path: str, index: _Index) -> Iterator[Example]:
    """Reads a table of ids and labels, such as AMBER's annotations.json."""
    name, subsets = storage.as_path(path).stem.lower(), {e.subset for e in index.examples}
    in_name = [subset for subset in subsets if subset and subset.lower() in name]
    spelling = {subset.lower(): subset for subset in subsets}
    for row in read_records(path):
        # A row that is not stored need not be a yes/no question, so its label is not read.
        if (id := row.identifier("id", "question_id")) in index.by_id:
            subset = row.text("subset", default=in_name[0] if len(in_name) == 1 else "")
            yield Example(
                id=id,
                image_id=image_name(row, "image") if row.find("image") else "",
                prompt="",
                origin=row.origin,
                subset=spelling.get(subset.lower(), subset),
                truth=row.boolean(row.require("label", "truth", "answer")),
            )


def _truths_from_instances(
    found: Annotations, examples: Sequence[Example], benchmark: str
) -> Iterator[Example]:
    """Answers each stored "Is there a ...?" whose image and category the files are sure of."""
    categories = {name.lower() for name in found.categories}
    ids = {image_key(image_name(row)): id for id, row in found.images.items()}
    for example in examples:
        id = ids.get(image_key(example.image_id))
        if id is None or example.category not in categories:
            continue
        asks = example.prompt.startswith(existence_question(example.category))
        if asks or (not example.prompt and benchmark == "pope"):
            truth = example.category in {name.lower() for name in found.objects.get(id, ())}
            if truth or found.ruled_out(id, {example.category}):
                yield dataclasses.replace(example, truth=truth, origin=found.images[id].origin)
