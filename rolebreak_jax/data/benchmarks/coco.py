"""COCO-Caption: a seeded sample of images, each with the objects that CHAIR holds it to show."""

import collections
import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

from absl import logging

from rolebreak_jax.data.benchmarks.chair import Lexicon
from rolebreak_jax.data.benchmarks.example import Example
from rolebreak_jax.data.formats import files, records
from rolebreak_jax.data.formats.evidence import image_key, image_name
from rolebreak_jax.data.formats.records import Record
from rolebreak_jax.errors import RoleBreakError, some_of

# Outlines are nine tenths of an instances file, and several times that once parsed.
_UNUSED = ("segmentation", "bbox", "area", "iscrowd", "coco_url", "flickr_url", "date_captured")


@dataclasses.dataclass
class _Annotations:
    """What the files say, by COCO's image id."""

    images: dict[str, Record] = dataclasses.field(default_factory=dict)
    instances: dict[str, set[str]] = dataclasses.field(default_factory=dict)
    captions: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    caption_files: list[str] = dataclasses.field(default_factory=list)


def read_coco(
    paths: Sequence[str], lexicon: Lexicon, *, prompt: str, num_images: int, seed: int
) -> tuple[list[Example], bool]:
    """The examples, and whether reference captions went into their ground truth."""
    found = _Annotations()
    for path in paths:
        _read_file(path, lexicon, found)
    if not found.images:
        raise RoleBreakError(
            f"There are no object annotations in {some_of(paths)}. COCO-Caption needs an "
            "instances file, such as instances_val2014.json, beside the captions."
        )
    # Ranking by hash gives the same sample for any order of the file and any version of NumPy.
    ranked = sorted(found.images, key=lambda id: hashlib.sha256(f"{seed}:{id}".encode()).digest())
    sample = ranked[:num_images]
    _report_captions(found, sample)

    examples = []
    for id in sample:
        captions = found.captions.get(id, [])
        named = {mention.category for caption in captions for mention in lexicon.find(caption)}
        examples.append(
            Example(
                id=id,
                image_id=image_name(found.images[id]),
                prompt=prompt,
                origin=found.images[id].origin,
                objects=frozenset(found.instances.get(id, set()) | named),
            )
        )
    return examples, bool(found.captions)


def _report_captions(found: _Annotations, sample: Sequence[str]) -> None:
    without = sum(id not in found.captions for id in sample)
    if not found.captions:
        logging.warning(
            "No captions file was given, so only instance annotations count as present. CHAIR "
            "also counts the objects in the reference captions: add captions_val2014.json or the "
            "like to --annotations, or more mentions will be labelled hallucinated."
        )
    elif without == len(sample):
        raise RoleBreakError(
            f"{some_of(found.caption_files)} has no caption for any of the {without:,} images. "
            "Give the captions and the instances of the same split."
        )
    elif without:
        logging.warning("%d of the %d images have no reference caption.", without, len(sample))


def _read_file(path: str, lexicon: Lexicon, found: _Annotations) -> None:
    text = files.read_text(path)
    values = files.parse_json(text, path, drop=_UNUSED) if records.is_json(text, path) else []
    del text
    if len(values) != 1 or not isinstance(values[0][1], dict):
        raise RoleBreakError(
            f"{path} is not in COCO's format: one JSON object with 'images' and 'annotations'."
        )
    document = Record(values[0][1], path)

    category_ids: dict[str, dict[str, str]] = collections.defaultdict(dict)
    has_captions = False
    for row in _rows(document, "annotations"):
        image = row.identifier("image_id")
        if "caption" in row.fields:
            found.captions.setdefault(image, []).append(row.text("caption", default=""))
            has_captions = True
        else:
            category_ids[image].setdefault(row.identifier("category_id"), row.origin)
    if has_captions:
        found.caption_files.append(path)
    if not category_ids:
        if not has_captions:
            raise RoleBreakError(f"{path} has no annotations.")
        return

    listed = set()
    for row in _rows(document, "images"):
        listed.add(id := row.identifier("id"))
        first = found.images.setdefault(id, row)
        if first is not row and image_key(image_name(first)) != image_key(image_name(row)):
            raise row.error(f"its id is also that of another image, {first.origin}.")
    categories = _categories(document, lexicon)
    for image, origins in category_ids.items():
        for id, origin in origins.items():
            if image not in listed:
                raise RoleBreakError(f"{origin}: image {image!r} is not among the 'images'.")
            if id not in categories:
                raise RoleBreakError(f"{origin}: category {id!r} is not among the 'categories'.")
            found.instances.setdefault(image, set()).add(categories[id])


def _categories(document: Record, lexicon: Lexicon) -> dict[str, str]:
    """Category ids to the lexicon's names for them."""
    names = {}
    for row in _rows(document, "categories"):
        if row.fields.get("keypoints"):
            raise document.error("this is a keypoints file. Give the instances file instead.")
        names[row.identifier("id")] = row.text("name").replace("_", " ")
    if unknown := [name for name in names.values() if not lexicon.category(name)]:
        problem = (
            f"the lexicon has no words for {some_of(map(files.quoted, unknown))}. "
            "Give a list that covers them with --synonyms."
        )
        if len(unknown) == len(names):
            raise document.error(problem)
        logging.warning("%s: %s", document.origin, problem)
    return {id: lexicon.category(name) or name for id, name in names.items()}


def _rows(document: Record, name: str) -> Iterator[Record]:
    rows: Any = document.fields[document.require(name)]
    if not isinstance(rows, list):
        raise document.error(f"{name!r} should be a list, not {files.quoted(rows)}.")
    for number, row in enumerate(rows, 1):
        yield Record(row, f"{document.origin}, {name} row {number}")
