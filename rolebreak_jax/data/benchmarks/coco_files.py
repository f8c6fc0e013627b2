"""Parses and validates files in COCO's format: objects, reference captions and lists of images."""

import collections
import dataclasses
import functools
import math
import posixpath
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from absl import logging

from rolebreak_jax.data.benchmarks.category_names import plain_name
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED
from rolebreak_jax.data.formats import files
from rolebreak_jax.data.formats.evidence import image_key, image_name, is_coco_name
from rolebreak_jax.data.formats.files import is_json, parse_json
from rolebreak_jax.data.formats.records import USUAL, Record, as_identifier
from rolebreak_jax.errors import RoleBreakError, quoted, some_of


def listed_ids(entries: Sequence[Record], images: Mapping[str, Record]) -> list[str]:
    """The ids of the listed images, each once, in the order of the list.

    Args:
      entries: The list's rows. Each `image` is an id, or a file name with or without its folder
        and suffix. COCO's names of 2014 and of 2017 mean the same image.
      images: The rows of the instances files' `images`, by id.
    """
    owners = collections.defaultdict(list)
    for id, row in images.items():
        for key in {*_spellings(image_name(row)), ("id", id), ("id", id.zfill(12))}:
            owners[key].append(id)
    ids = []
    for entry in entries:
        name = image_name(entry)
        keys = [("id", name), *_spellings(name)]
        if is_coco_name(base := posixpath.basename(name)):
            keys.append(("id", image_key(base).removesuffix(".jpg")))
        matches = next((owners[key] for key in keys if key in owners), [])
        if len(matches) != 1:
            problem = "could be several of" if matches else "is not among"
            raise entry.error(
                f"{quoted(name)} {problem} the annotated images. This file is not in COCO's "
                "format, so it was read as a list of images."
            )
        ids += matches
    return list(dict.fromkeys(ids))


def _spellings(name: str) -> list[tuple[str, str]]:
    """Keys under which two spellings of a name meet, the most exact first."""
    key = image_key(name)
    base = posixpath.basename(key).casefold()
    return [("path", key), ("file", base), ("stem", re.sub(r"\.[a-z]\w{1,3}$", "", base))]


# These fields are dropped while parsing. Outlines alone are nine tenths of an instances file.
_UNUSED = ("segmentation", "area", "iscrowd", "flickr_url", "date_captured")
_INSTANCES_SIGNS = (r'"images"\s*:\s*\[', r'"categories"\s*:\s*\[', r'"category_id"\s*:')

# This many of COCO's photographs show well over half of its categories.
_MANY_IMAGES = 50

CheckNames = Callable[[str, list[str]], None]


@dataclasses.dataclass(frozen=True)
class Box:
    """One object. Its top left corner and its size are fractions of the image's size."""

    category: str
    x: float
    y: float
    width: float
    height: float


@dataclasses.dataclass
class Annotations:
    """What a set of COCO-format files says. Unless noted, the keys are COCO's image ids."""

    # The images that the instances files list, with or without objects.
    images: dict[str, Record] = dataclasses.field(default_factory=dict)
    # The names of the categories in each image, with spaces for underscores.
    objects: dict[str, set[str]] = dataclasses.field(default_factory=dict)
    # The categories that each image may or may not show. They are neither present nor absent.
    unsure: dict[str, set[str]] = dataclasses.field(default_factory=dict)
    # The categories that each image's annotators looked for. Only those can be absent from it.
    examined: dict[str, frozenset[str]] = dataclasses.field(default_factory=dict)
    # For each model-labelled image, the name of the model.
    labellers: dict[str, str] = dataclasses.field(default_factory=dict)
    boxes: dict[str, list[Box]] = dataclasses.field(default_factory=dict)
    captions: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    # Every category name that the instances files list, whether or not an image shows it.
    categories: set[str] = dataclasses.field(default_factory=set)
    # The images whose id another file had taken. Each has its file's name as its id instead.
    renamed: list[str] = dataclasses.field(default_factory=list)
    caption_files: list[str] = dataclasses.field(default_factory=list)
    # The ids of the images that a list names, in its order. Empty if no list was given.
    listed: list[str] = dataclasses.field(default_factory=list)

    def settings(self) -> dict[str, object]:
        """What a benchmark made from these files must record about its labels."""
        names = sorted(set(self.labellers.values()))
        return {MODEL_LABELLED: ", ".join(names)} if names else {}

    def ruled_out(self, id: str, categories: set[str]) -> set[str]:
        """Those of the categories, in lower case, that an image surely does not show."""
        possible = (*self.objects.get(id, ()), *self.unsure.get(id, ()))
        return (categories & _lower(self.examined[id])) - {name.lower() for name in possible}


@functools.lru_cache(maxsize=8)  # Most files' images share one set.
def _lower(names: frozenset[str]) -> set[str]:
    return {name.lower() for name in names}


def read_annotations(
    paths: Sequence[str], *, boxes: bool = False, check_names: CheckNames | None = None
) -> Annotations:
    """Reads instances files, captions files and lists of images, in any order.

    Args:
      paths: The files. At least one of them must hold object annotations.
      boxes: Whether to keep the boxes too, which takes much more memory.
      check_names: Called with the path and the category names of each instances file.

    Returns:
      The contents of all the files, joined by image id.
    """
    found = Annotations()
    entries = []
    for path in paths:
        content = _parse(path, drop=_UNUSED if boxes else (*_UNUSED, "bbox"))
        if isinstance(content, Record):
            _read_document(content, found, boxes, check_names)
        else:
            entries += content
    if not found.images:
        raise RoleBreakError(
            f"There are no object annotations in {some_of(paths)}. This needs an instances file, "
            "such as instances_val2014.json, beside the captions."
        )
    if found.renamed and found.captions:
        raise RoleBreakError(
            f"The files use the same ids for different images ({some_of(found.renamed, 1)}), so "
            "the captions cannot be joined to them. Give the files of one split."
        )
    _join_twins(found)
    if entries:
        found.listed = listed_ids(entries, found.images)
    return found


def is_instances_file(path: str) -> bool:
    """Whether a file has the keys of an instances file. It is not parsed, which would be slow."""
    try:
        text = files.read_text(path)
    except RoleBreakError:
        return False  # It may be a dataset. If not, the reader that opens it reports the cause.
    return all(re.search(sign, text) for sign in _INSTANCES_SIGNS)


def _parse(path: str, drop: Sequence[str]) -> Record | list[Record]:
    """A COCO-format document, or the entries of a list of images (lines, or a JSON array)."""
    text = files.read_text(path)
    if not is_json(text, path):
        lines = enumerate(text.splitlines(), 1)
        entries = [Record({"image": s}, f"{path}, line {n}") for n, s in lines if s.strip()]
    else:
        values = parse_json(text, path, drop=drop)
        value = values[0] if len(values) == 1 else None
        if isinstance(value, dict):
            return Record(value, path)
        names = value if value and all(isinstance(name, str | int) for name in value) else []
        entries = [Record({"image": s}, f"{path}, row {n}") for n, s in enumerate(names, 1)]
    if not entries:
        raise RoleBreakError(
            f"{path} is not in COCO's format (one JSON object with 'images' and 'annotations'), "
            "and is not a list of image names either."
        )
    return entries


def _read_document(
    document: Record, found: Annotations, boxes: bool, check_names: CheckNames | None
) -> None:
    """Adds a file to `found`."""
    path = document.origin
    # For each image, its category ids and the first row that has each, to name in an error.
    category_ids: dict[str, dict[str, str]] = collections.defaultdict(dict)
    box_rows = []
    has_captions = False
    for row in _rows(document, "annotations"):
        image = row.identifier("image_id")
        if "caption" in row.fields:
            found.captions.setdefault(image, []).append(row.text("caption", default=""))
            has_captions = True
        else:
            category_ids[image].setdefault(row.identifier("category_id"), row.origin)
            if boxes:
                box_rows.append(row)
    if has_captions:
        found.caption_files.append(path)
    if not category_ids:
        if not has_captions:
            raise RoleBreakError(f"{path} has no annotations.")
        return

    images, id_of = _read_images(document, found)
    names = _category_names(document, {id for used in category_ids.values() for id in used})
    if check_names:
        check_names(path, list(names.values()))
    found.categories.update(names.values())
    if again := [
        id for id in images if id in found.objects and not is_coco_name(image_name(images[id]))
    ]:
        logging.warning(
            "%s annotates %d images that an earlier file does too, such as %s. Each gets the "
            "objects of both. If they are other pictures of the same name, give only one file.",
            *(path, len(again), quoted(image_name(images[again[0]]))),
        )
    for image, origins in category_ids.items():
        for id, origin in origins.items():
            if image not in id_of:
                raise RoleBreakError(f"{origin}: image {image!r} is not among the 'images'.")
            if id not in names:
                raise RoleBreakError(f"{origin}: category {id!r} is not among the 'categories'.")
            found.objects.setdefault(id_of[image], set()).add(names[id])
    for row in box_rows:
        image, name = id_of[row.identifier("image_id")], names[row.identifier("category_id")]
        found.boxes.setdefault(image, []).append(_box(row, name.lower(), images[image]))
    used = {names[id] for ids in category_ids.values() for id in ids}
    _read_doubts(document, images, names, used, found)


def _read_doubts(
    document: Record,
    images: dict[str, Record],
    names: dict[str, str],
    used: set[str],
    found: Annotations,
) -> None:
    """Reads what LVIS and `rolebreak label` add to COCO's format: which absences are sure."""
    info = document.fields.get("info")
    if isinstance(info, dict) and (labeller := info.get(MODEL_LABELLED)):
        name = labeller if isinstance(labeller, str) else "an unnamed model"
        found.labellers |= dict.fromkeys(images, name)

    def listed(row: Record, field: str) -> frozenset[str]:
        ids = row.fields.get(field) or []
        if not isinstance(ids, list) or any(as_identifier(id) not in names for id in ids):
            raise row.error(f"{field!r} should list ids of the 'categories', not {quoted(ids)}.")
        return frozenset(names[as_identifier(id)] for id in ids)

    every = frozenset(names.values())
    # A file that was filtered to a few categories often still lists all the others.
    is_filtered = len(images) >= _MANY_IMAGES and 2 * len(used) < len(every)
    if is_filtered and found.labellers.keys().isdisjoint(images):
        every = frozenset(used)
    # LVIS checks each image for only a few of its categories.
    is_federated = any("neg_category_ids" in row.fields for row in images.values())
    for id, row in images.items():
        if unsure := listed(row, "unsure_category_ids"):
            found.unsure.setdefault(id, set()).update(unsure)
        examined = listed(row, "neg_category_ids") if is_federated else every
        found.examined[id] = found.examined[id] | examined if id in found.examined else examined


def _read_images(document: Record, found: Annotations) -> tuple[dict[str, Record], dict[str, str]]:
    """Adds the file's images to `found`. Returns them by id, and that id for each of its own."""
    images: dict[str, Record] = {}
    id_of: dict[str, str] = {}
    for row in _rows(document, "images"):
        if not row.find(*USUAL["image"]) and row.find("coco_url"):
            row.fields["file_name"] = posixpath.basename(row.text("coco_url"))  # As in LVIS.
        id = own = row.identifier("id")
        first = found.images.get(id_of.get(own, own), row)
        if first is not row and image_key(image_name(first)) != image_key(image_name(row)):
            if own in id_of:
                raise row.error(f"its id is also that of another image, {first.origin}.")
            # Roboflow and CVAT number the images of each split from the start.
            found.renamed.append(id := image_name(row))
        images[id_of.setdefault(own, id)] = row
        _check_same_size(found.images.setdefault(id_of[own], row), row)
    return images, id_of


def _check_same_size(first: Record, second: Record) -> None:
    sizes = [(row.fields.get("width"), row.fields.get("height")) for row in (first, second)]
    shapes = [w / h for w, h in sizes if _is_number(w) and _is_number(h) and h]
    if len(shapes) == 2 and not math.isclose(*shapes, rel_tol=0.05):
        raise second.error(
            f"it has the name of {first.origin}, but another shape. Give one split at a time."
        )


def _join_twins(found: Annotations) -> None:
    """Makes one image of a picture that a file lists under two ids, each with some objects."""
    first_ids: dict[str, str] = {}
    for id, row in list(found.images.items()):
        name = image_key(image_name(row))
        if (first := first_ids.setdefault(name, id)) == id:
            continue
        documents = {r.origin.rpartition(", images row")[0] for r in (row, found.images[first])}
        if len(documents) > 1 and not is_coco_name(posixpath.basename(name)):
            raise row.error(
                f"{quoted(name)} has the id {id} here, and {first} in "
                f"{found.images[first].origin}, so they may be two pictures. Give only one file."
            )
        _check_same_size(found.images[first], found.images.pop(id))
        found.examined[first] |= found.examined.pop(id)
        for sets in (found.objects, found.unsure):
            if id in sets:
                sets.setdefault(first, set()).update(sets.pop(id))
        for lists in (found.boxes, found.captions):
            if id in lists:
                lists.setdefault(first, []).extend(lists.pop(id))  # type: ignore[arg-type]


def _category_names(document: Record, used: Collection[str]) -> dict[str, str]:
    """The names by id. Roboflow lists the project itself too, as the parent of all the others."""
    rows, names = list(_rows(document, "categories")), {}
    for row in rows:
        if row.fields.get("keypoints"):
            raise document.error("this is a keypoints file. Give the instances file instead.")
        id, name = row.identifier("id"), row.text("name")
        is_root = row.fields.get("supercategory") == "none" and id not in used
        if not (is_root and any(other.fields.get("supercategory") == name for other in rows)):
            names[id] = plain_name(name)
    return names


def _box(row: Record, category: str, image: Record) -> Box:
    """Converts a `bbox` in pixels to fractions, and cuts off what lies outside the image."""
    pixels = row.fields[row.require("bbox")]
    is_box = isinstance(pixels, list) and len(pixels) == 4 and all(map(_is_number, pixels))
    if not is_box or min(pixels[2:]) < 0:
        raise row.error(f"'bbox' should be [x, y, width, height], not {quoted(pixels)}.")
    x, y, width, height = pixels
    across, down = image.integer("width"), image.integer("height")
    if min(across, down) < 1:
        raise image.error(f"an image cannot be {across} by {down} pixels.")
    left, right = (min(max(edge / across, 0.0), 1.0) for edge in (x, x + width))
    top, bottom = (min(max(edge / down, 0.0), 1.0) for edge in (y, y + height))
    return Box(category, left, top, right - left, bottom - top)


def _is_number(value: object) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _rows(document: Record, name: str) -> Iterator[Record]:
    rows: Any = document.fields[document.require(name)]
    if not isinstance(rows, list):
        raise document.error(f"{name!r} should be a list, not {quoted(rows)}.")
    for number, row in enumerate(rows, 1):
        yield Record(row, f"{document.origin}, {name} row {number}")
