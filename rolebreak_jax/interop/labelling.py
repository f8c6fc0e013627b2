"""Turns a folder of photographs into a model-labelled instances file in COCO's format."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from rolebreak_jax import progress, storage
from rolebreak_jax.data.benchmarks.example import MODEL_LABELLED
from rolebreak_jax.data.formats import files
from rolebreak_jax.data.formats.evidence import image_key, image_name, is_coco_name
from rolebreak_jax.data.formats.files import from_system
from rolebreak_jax.data.formats.images import has_image_suffix, open_image
from rolebreak_jax.data.formats.records import Record
from rolebreak_jax.errors import RoleBreakError, reason, some_of
from rolebreak_jax.interop.object_detector import LOWEST_SCORE, Found, ObjectDetector


class Sighting(NamedTuple):
    """A photograph's upright size, and every box that the detector found in it."""

    width: int
    height: int
    boxes: list[Found]


class Sightings:
    """A JSON Lines file that only grows, with a line for each detector and photograph.

    A photograph is known by the digest of its bytes, so it may be renamed or moved.
    """

    def __init__(self, path: Path, fingerprint: str) -> None:
        self._path, self._fingerprint = path, fingerprint
        self.by_digest: dict[str, Sighting] = {}
        self._append("")  # A place that cannot be written is reported before any work is done.
        line = b"\n"
        with path.open("rb") as file:
            for line in file:
                # A line that an interruption tore is passed over, and its photograph is run again.
                with contextlib.suppress(ValueError, TypeError, KeyError):
                    entry = json.loads(line)
                    if entry["detector"] == fingerprint:
                        boxes = [Found(*box) for box in entry["boxes"]]
                        sighting = Sighting(entry["width"], entry["height"], boxes)
                        self.by_digest[entry["sha256"]] = sighting
        if not line.endswith(b"\n"):
            self._append("\n")

    def add(self, digest: str, sighting: Sighting) -> None:
        entry = {"detector": self._fingerprint, "sha256": digest} | sighting._asdict()
        self._append(json.dumps(entry) + "\n")
        self.by_digest[digest] = sighting

    def _append(self, text: str) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as file:
                file.write(text.encode())
        except OSError as error:
            raise RoleBreakError(f"Cannot write {self._path}: {reason(error)}.") from error


DETECTOR = "facebook/detr-resnet-50"
PRESENT_ABOVE, ABSENT_BELOW = 0.9, 0.5


def label_images(
    images: storage.PathLike,
    output: storage.PathLike,
    *,
    detector: str = DETECTOR,
    dtype: str = "float32",
    present_above: float = PRESENT_ABOVE,
    absent_below: float = ABSENT_BELOW,
) -> dict[str, Any]:
    """Labels every photograph in a folder and its subfolders, and writes the instances file.

    The detector's boxes are kept beside `output`. So a second call runs it only on photographs
    that are new, whatever the two thresholds.

    Args:
      images: A local folder. Files that cannot be read, and copies, are skipped with a note.
      output: The JSON file to write. It replaces only a file that this function wrote.
      detector: An object detector's hub id or folder.
      dtype: float32 or bfloat16.
      present_above: A box that scores this or more becomes an annotation.
      absent_below: A category is absent if all its boxes score less than this. One that is neither
        present nor absent is listed in the image's `unsure_category_ids`.

    Returns:
      What the file holds.
    """
    if not LOWEST_SCORE <= absent_below <= present_above <= 1:
        raise RoleBreakError(
            f"The thresholds must keep {LOWEST_SCORE} <= --absent_below <= --present_above <= 1, "
            f"but are {absent_below} and {present_above}."
        )
    if storage.is_remote(images) or storage.is_remote(output):
        raise RoleBreakError("`label` reads and writes local files only. Copy the result later.")
    folder, path = Path(images).expanduser(), Path(output).expanduser()
    _check_replaceable(path)
    names = _image_names(folder)
    model = ObjectDetector(detector, dtype)
    cache = Sightings(path.with_name(f"{path.stem}.detections.jsonl"), model.fingerprint)
    sightings, skipped = _look_at(folder, names, model, cache)
    if not sightings:
        raise RoleBreakError(f"None of the {len(names):,} images in {folder} can be used.")

    document: dict[str, Any] = {
        "info": {
            "description": f"Model-labelled by the object detector {model.name}.",
            MODEL_LABELLED: model.name,
            "fingerprint": model.fingerprint,
            "present_above": present_above,
            "absent_below": absent_below,
            "skipped": skipped,
        },
        "categories": [{"id": id, "name": name} for id, name in model.categories.items()],
        "images": [],
        "annotations": [],
    }
    for name, sighting in sightings.items():
        _add_image(document, name, sighting, present_above, absent_below)
    if not document["annotations"]:
        raise RoleBreakError(
            f"{model.name} is sure of no object in the {len(sightings):,} images. It knows only "
            f"{some_of(model.categories.values())}. Choose another --detector, or lower "
            "--present_above."
        )
    storage.write_json(path, document)
    return document


def _check_replaceable(path: Path) -> None:
    """Labels that people made must not be lost to a model's."""
    with contextlib.suppress(RoleBreakError, KeyError, TypeError):
        if not storage.exists(path) or storage.read_json(path)["info"][MODEL_LABELLED]:
            return
    raise RoleBreakError(
        f"{path} exists, and `rolebreak label` did not write it. Name a new file with --output."
    )


def _image_names(folder: Path) -> list[str]:
    """The images' paths within the folder, with forward slashes."""
    if not folder.is_dir():
        raise RoleBreakError(f"There is no folder of images at {folder}.")
    names = [path.relative_to(folder).as_posix() for path in _visible_files(folder, set())]
    images = [name for name in names if has_image_suffix(name)]
    others = [name for name in names if not has_image_suffix(name)]
    if not images:
        raise RoleBreakError(
            f"There is no image in {folder}" + (f", only {some_of(others)}." if others else ".")
        )
    if others:
        progress.note(f"Passed over, as not named like images: {some_of(others)}.")
    return images


def _visible_files(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Follows links to folders, but enters no folder twice. Thumbnails hide under a dot."""
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError as error:
        raise RoleBreakError(f"Cannot list {folder}: {reason(error)}.") from error
    yield from (entry for entry in entries if not os.path.isdir(entry))
    for entry in filter(os.path.isdir, entries):
        yield from _visible_files(entry, visited)


def _look_at(
    folder: Path, names: list[str], model: ObjectDetector, cache: Sightings
) -> tuple[dict[str, Sighting], list[str]]:
    """What the detector finds in each usable image, and a sentence for each that is skipped."""
    sightings, skipped = {}, []
    first_names: dict[str, str] = {}  # By digest, and by `image_key`.
    with progress.bar("Labelling", len(names), "images") as advance:
        for name in names:
            advance(1)
            try:
                written, content = _written_name(name), files.read_bytes(folder / name)
                digest = hashlib.sha256(content).hexdigest()
                # A copy could land in the test images while its twin is trained on.
                if twin := first_names.get(digest) or first_names.get(image_key(written)):
                    raise RoleBreakError(f"{written} repeats {twin}.")
                image = None if digest in cache.by_digest else open_image(content, name=written)
            except RoleBreakError as error:
                skipped.append(str(error))
                progress.note(f"Skipped: {error}")
                continue
            if image:
                cache.add(digest, Sighting(*image.size, model(image)))
            first_names[digest] = first_names[image_key(written)] = written
            sightings[written] = cache.by_digest[digest]
    return sightings, skipped


def _written_name(name: str) -> str:
    """The name for the file, from which the other commands must find the image again."""
    written = from_system(name)
    with contextlib.suppress(RoleBreakError):
        if written.isprintable() and image_name(Record({"image": written}, "")) == written:
            return written
    raise RoleBreakError(f"An instances file cannot name {name!a}. Rename it.")


def _add_image(
    document: dict[str, Any], name: str, sighting: Sighting, present: float, absent: float
) -> None:
    # An id stays the same when photographs are added. COCO's own keep theirs, to join its captions.
    key = image_key(name)
    digest = hashlib.sha256(key.encode()).hexdigest()
    id = int(key[:12]) if is_coco_name(key) else int(digest[:13], 16)
    sure = [found for found in sighting.boxes if found.score >= present]
    possible = {found.category_id for found in sighting.boxes if found.score >= absent}
    unsure = sorted(possible - {found.category_id for found in sure})
    size = {"width": sighting.width, "height": sighting.height}
    document["images"].append({"id": id, "file_name": name, **size, "unsure_category_ids": unsure})
    for found in sure:
        document["annotations"].append(
            {
                "id": len(document["annotations"]) + 1,
                "image_id": id,
                "category_id": found.category_id,
                "bbox": found.box,
                "area": round(found.box[2] * found.box[3], 1),
                "iscrowd": 0,
                "score": found.score,
            }
        )
