"""What COCO-format files are read for: the COCO-Caption benchmark, and photographs to train on."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Iterable, Sequence

from absl import logging

from rolebreak_jax.data.benchmarks.category_names import meaning
from rolebreak_jax.data.benchmarks.coco_files import Annotations, Box, read_annotations
from rolebreak_jax.data.benchmarks.example import Example
from rolebreak_jax.data.formats import files
from rolebreak_jax.data.formats.evidence import image_name
from rolebreak_jax.errors import RoleBreakError, quoted, some_of
from rolebreak_jax.storage import PathLike
from rolebreak_jax.text.mentions import Lexicon, Mention


@dataclasses.dataclass(frozen=True)
class Photograph:
    """One image of a COCO-format dataset, with its objects and its reference captions."""

    id: str  # COCO's image id.
    name: str  # The name of the image's file.
    boxes: tuple[Box, ...]
    captions: tuple[str, ...]


def read_photographs(paths: Sequence[PathLike]) -> list[Photograph]:
    """Reads every image that the instances files list, with its boxes and captions.

    Args:
      paths: Instances files and, optionally, captions files, in any order. A list of images
        among them keeps only those images.

    Returns:
      The photographs, sorted by id (as numbers, where the ids are numbers). Category names are
      in lower case, with spaces for underscores. Blank captions are left out.
    """
    found = read_annotations([os.fspath(path) for path in paths], boxes=True)
    ids = found.listed or list(found.images)
    _check_same_split(found, ids)
    return [
        Photograph(
            id=id,
            name=image_name(found.images[id]),
            boxes=tuple(found.boxes.get(id, ())),
            captions=tuple(filter(None, found.captions.get(id, ()))),
        )
        for id in sorted(ids, key=lambda id: (len(id) if id.isdigit() else 0, id))
    ]


def read_coco(
    paths: Sequence[str], lexicon: Lexicon, *, prompt: str, num_images: int, seed: int
) -> tuple[list[Example], dict[str, object]]:
    """Samples images to caption, each with the objects that CHAIR counts as present in it.

    Args:
      paths: Instances files and, optionally, captions files, in any order. A list of images
        among them replaces the sample.
      lexicon: Maps category names, and the words of reference captions, to CHAIR's categories.
      prompt: What the model is asked about each image.
      num_images: The size of the sample.
      seed: The seed of the sample.

    Returns:
      One example for each image, and the settings that say where the ground truth came from.
    """
    found = read_annotations(paths, check_names=functools.partial(_check_lexicon, lexicon))
    sample = found.listed or shuffled(found.images, seed)[:num_images]
    _report_captions(found, sample)
    examples = []
    for id in sample:
        present = _present_objects(found, id, lexicon)
        doubted, shown = found.unsure.get(id, set()), found.objects.get(id, set())
        alike = (meaning(name, lexicon).resembles for name in doubted | shown)
        unexamined = _unexamined(found.examined[id], lexicon)
        unsure = _categories(doubted, lexicon).union(unexamined, *alike)
        examples.append(
            Example(
                id=id,
                image_id=image_name(found.images[id]),
                prompt=prompt,
                origin=found.images[id].origin,
                objects=present,
                unsure=unsure - present,
            )
        )
    return examples, {"reference_captions": bool(found.captions)} | found.settings()


def label_notes(examples: Sequence[Example], lexicon: Lexicon) -> list[str]:
    """Sentences on what mentions will be labelled, where that is not what a user would expect."""
    not_absent = [example.unsure | (example.objects or set()) for example in examples]
    doubted = frozenset().union(*(example.unsure for example in examples))
    notes = []
    if never := doubted.intersection(lexicon.names, *not_absent):
        notes.append(
            f"The annotations cannot show that {len(never)} of the lexicon's {len(lexicon.names)} "
            f"objects are absent ({some_of(sorted(never), 3)}). A mention of one gets no label, "
            "unless the image is known to have it."
        )
    empty = sum(not example.objects for example in examples)
    if 2 * empty > len(examples):
        notes.append(
            f"Implausible: {empty:,} of the {len(examples):,} images have no object, so every "
            "labelled mention in their captions will count as hallucinated. If they were never "
            "annotated, take them out of the file."
        )
    return notes


def shuffled(names: Iterable[str], seed: object) -> list[str]:
    """A seeded order that depends neither on the order given nor on the version of NumPy."""
    return sorted(names, key=lambda name: hashlib.sha256(f"{seed}:{name}".encode()).digest())


def _present_objects(found: Annotations, id: str, lexicon: Lexicon) -> frozenset[str]:
    """CHAIR's ground truth: the annotated categories, and those that reference captions name."""
    annotated = _categories(found.objects.get(id, ()), lexicon)
    mentions = [mention for text in found.captions.get(id, ()) for mention in lexicon.find(text)]
    return annotated | {mention.category for mention in mentions}


def _categories(names: Iterable[str], lexicon: Lexicon) -> frozenset[str]:
    return frozenset().union(*(meaning(name, lexicon).shows or {name} for name in names))


@functools.lru_cache(maxsize=8)  # Most files' images share one set.
def _unexamined(examined: frozenset[str], lexicon: Lexicon) -> frozenset[str]:
    """The lexicon's categories that nobody looked for, and which so cannot count as absent."""
    return lexicon.names.difference(*(meaning(name, lexicon).covers for name in examined))


def _check_lexicon(lexicon: Lexicon, path: str, names: list[str]) -> None:
    if unknown := [name for name in names if not meaning(name, lexicon).shows]:
        problem = (
            f"{path}: the lexicon has no words for {some_of(map(quoted, unknown))}. "
            "Give a list that covers them with --synonyms."
        )
        if len(unknown) == len(names):
            raise RoleBreakError(problem)
        logging.warning("%s", problem)


def _check_same_split(found: Annotations, ids: Sequence[str]) -> None:
    if found.captions and not any(id in found.captions for id in ids):
        raise RoleBreakError(
            f"{some_of(found.caption_files)} has no caption for any of the {len(ids):,} images. "
            "Give the captions and the instances of the same split."
        )


def _report_captions(found: Annotations, sample: Sequence[str]) -> None:
    _check_same_split(found, sample)
    if found.labellers:
        return  # Such photographs have no reference captions to give.
    if not found.captions:
        logging.warning(
            "No captions file was given, so only instance annotations count as present. CHAIR "
            "also counts the objects in the reference captions: add captions_val2014.json or the "
            "like to the files, or more mentions will be labelled hallucinated."
        )
    elif without := sum(id not in found.captions for id in sample):
        logging.warning("%d of the %d images have no reference caption.", without, len(sample))


def find_mentions(caption: str, synonyms: PathLike | None = None) -> list[Mention]:
    """Finds the objects that a caption names, by CHAIR's rules.

    Args:
      caption: Any English text.
      synonyms: The path of a list in CHAIR's format. By default, the built-in list for COCO.

    Returns:
      Every mention in order, with its category and its character offsets.
    """
    return read_lexicon(synonyms).find(caption)


def read_lexicon(path: PathLike | None) -> Lexicon:
    """The lexicon of a synonym file or, for None, the built-in one."""
    if path is None:
        return _cached_lexicon(None, "")
    return _cached_lexicon(files.read_text(path), str(path))


@functools.lru_cache(maxsize=8)
def _cached_lexicon(text: str | None, origin: str) -> Lexicon:
    return Lexicon(text, origin=origin)
