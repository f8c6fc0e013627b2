"""Finds a row's evidence: its image or, for a text model, the passage that takes its place.

An image lies in a folder, or in the file itself: in base64, in a `data:` address or in a column.
"""

import base64
import dataclasses
import functools
import hashlib
import posixpath
import re
import threading
import unicodedata
import zlib
from collections.abc import Callable, Mapping
from typing import Any

from etils import epath
from PIL import Image

from rolebreak_jax.data.formats import files, records
from rolebreak_jax.data.formats.files import from_system, is_json, parse_json, to_system
from rolebreak_jax.data.formats.images import (
    has_image_suffix,
    looks_like_image,
    open_image,
    verify_image,
)
from rolebreak_jax.data.formats.records import USUAL, read_records
from rolebreak_jax.errors import RoleBreakError, quoted, some_of
from rolebreak_jax.storage import PathLike, as_path

# Gives an image that a row brought along: a file's bytes, or the file's full path.
Fetch = Callable[[], bytes | str]

_LONGEST_PATH, _LONGEST_NAME = 4096, 255  # What file systems allow.
# Label Studio, Roboflow and Objects365 give each image a name of its own, and their files' paths
# are those of another machine or leave a folder out.
_UNIQUE_NAME = re.compile(r"\A(?!\d{8})[0-9a-f]{8}(?:-|__)|\.rf\.\w{16}|\Aobjects365_v\d_\d{8}\.")
_DEEPEST_FOLDER = 5
_COCO_NAME = re.compile(r"(?:COCO_(?:train|val|test)201[45]_)?([0-9]{12})(?:\.jpg)?", re.IGNORECASE)


def image_name(record: records.Record, *columns: str) -> str:
    """The name of the row's image, with forward slashes on every system."""
    name = (
        record.identifier(*(columns or USUAL["image"])).replace("\\", "/").removeprefix("file://")
    )
    too_long = len(name) > _LONGEST_PATH or max(map(len, name.split("/"))) > _LONGEST_NAME
    if too_long and "://" not in name[:10]:
        raise record.error(f"{quoted(name)} is neither an image's name nor one in base64.")
    if re.search(r"[\x00-\x1f\x7f]", name):
        raise record.error(f"the image name {quoted(name)} has a control character.")
    if is_coco_name(name) and "." not in name:
        name += ".jpg"  # The hub's copy of POPE leaves the suffix off.
    return name if "://" in name else posixpath.normpath(name)


def is_coco_name(name: str) -> bool:
    return bool(_COCO_NAME.fullmatch(name))


def image_key(name: str) -> str:
    """A key that two spellings of one name share, such as COCO's names of 2014 and of 2017."""
    folder, base = posixpath.split(unicodedata.normalize("NFC", name))
    coco = _COCO_NAME.fullmatch(base)
    return posixpath.join(folder, f"{coco[1]}.jpg" if coco else base)


def photograph_key(name: str) -> str:
    """A looser `image_key`, for other datasets' names: "139" and "val/000000000139.jpg" agree."""
    stem = posixpath.splitext(posixpath.basename(image_key(name)))[0]
    return stem.lstrip("0") if stem.isdecimal() else stem


class Images:
    """Opens images by name, from a folder or from the rows that hold them. Safe across threads."""

    def __init__(self, folder: PathLike | None, own: Mapping[str, Fetch] | None = None) -> None:
        self._folder = None if folder is None else as_path(folder)
        if self._folder is not None and not self._folder.is_dir():
            raise RoleBreakError(f"There is no folder of images at {folder}.")
        self._own = own or {}
        self._indexes: dict[epath.Path, dict[str, list[epath.Path]]] = {}
        self._inner: dict[epath.Path, list[epath.Path]] = {}
        self._lock = threading.Lock()

    def __call__(self, name: str) -> Image.Image:
        source = self._locate(name)
        return open_image(source, name=name if isinstance(source, bytes) else None)

    def verify(self, name: str) -> None:
        source = self._locate(name)
        verify_image(source, name=name if isinstance(source, bytes) else None)

    def has(self, name: str) -> bool:
        """Whether the name leads to a file, which may still be unreadable."""
        try:
            self._locate(name)
        except RoleBreakError:
            return False
        return True

    def stamp(self, name: str) -> str:
        """A checksum of the image's file, or "" if it cannot be read."""
        try:
            source = self._locate(name)
            content = source if isinstance(source, bytes) else files.read_bytes(source)
        except RoleBreakError:
            return ""
        return f"{zlib.crc32(content)} {len(content)}"

    def _locate(self, name: str) -> PathLike | bytes:
        if name in self._own:
            source = self._own[name]()
            # A full path from another machine may still be found in the folder.
            if isinstance(source, bytes) or self._folder is None or _exists(as_path(source)):
                return source
        if "://" in name:
            # Nothing is downloaded, but benchmarks ship their images under these same base names.
            copy = self._folder / posixpath.basename(name) if self._folder else None
            if copy is not None and has_image_suffix(name) and _exists(copy):
                return copy
            raise RoleBreakError(f"{name} is an address. Download the image and name its file.")
        if self._folder is None:
            raise RoleBreakError(f"{name} is not in the dataset. Give its folder with --images.")
        name = to_system(name)
        path = as_path(name) if name.startswith("~/") else self._folder / name
        if _exists(path):
            return path
        index = self._index(path.parent)
        # COCO's own tools call an image by its bare number.
        matches = index.get(_loose_key(path.name)) or index.get(_loose_key(path.name.zfill(12)), [])
        matches = matches or self._in_an_export(name)
        # COCO's names are unique across its folders, so any copy will do.
        if len(matches) > 1 and not is_coco_name(path.name):
            raise RoleBreakError(f"{path} could be any of {some_of(m.name for m in matches)}.")
        if not matches:
            raise RoleBreakError(f"{path} is missing.")
        return matches[0]

    def _in_an_export(self, name: str) -> list[epath.Path]:
        """Looks further for an image, but only where no other picture could have its name."""
        assert self._folder is not None
        folders, base = [self._folder], posixpath.basename(name)
        # Eight digits may be a date, so they count only in a path that is Label Studio's.
        is_upload = re.search(r"(?:\Aimages|upload)/(?:\d+/)?\d{8}(?:-|__)", name)
        if not (is_upload or _UNIQUE_NAME.search(base)):
            # CVAT's names start from images/SUBSET.
            subsets = [f for f in self._subfolders(self._folder / "images") if _exists(f / name)]
            return [folder / name for folder in subsets]
        for _ in range(_DEEPEST_FOLDER):
            if found := [
                file for f in folders for file in self._index(f).get(_loose_key(base), [])
            ]:
                return found
            folders = [inner for folder in folders for inner in self._subfolders(folder)]
        return []

    def _subfolders(self, folder: epath.Path) -> list[epath.Path]:
        if folder not in self._inner:
            entries = (entry for entry in _list(folder) if not has_image_suffix(entry.name))
            self._inner[folder] = [entry for entry in entries if entry.is_dir()]
        return self._inner[folder]

    def _index(self, folder: epath.Path) -> dict[str, list[epath.Path]]:
        with self._lock:
            if folder not in self._indexes:
                index: dict[str, list[epath.Path]] = {}
                for entry in _list(folder):
                    # COCO's 2017 release spreads val2014 over train2017/ and val2017/.
                    is_split = re.fullmatch(r"(train|val|test)201[457]", entry.name)
                    for file in _list(entry) if is_split else [entry]:
                        for key in _keys(file.name):
                            index.setdefault(key, []).append(file)
                self._indexes[folder] = index
            return self._indexes[folder]


class Passages:
    """Passages by image name, from a JSON object or from rows with `image` and `context`."""

    def __init__(self, path: PathLike, own: Mapping[str, str] | None = None) -> None:
        """Reads the passages from `path`, unless the rows of that file brought their `own`."""
        self._path = path
        self._passages: dict[str, str] = {}
        for name, passage in _read_passages(path) if own is None else own.items():
            if self._passages.setdefault(image_key(name), passage) != passage:
                raise RoleBreakError(f"{path} has two different passages for {name}.")

    def get(self, name: str) -> str | None:
        return self._passages.get(image_key(name))

    def __call__(self, name: str) -> str:
        if passage := self.get(name):
            return passage
        raise RoleBreakError(f"{self._path} has no passage for {name}.")


def _read_passages(path: PathLike) -> list[tuple[str, str]]:
    text = files.read_text(path)
    values = parse_json(text, path) if is_json(text, path) else []
    if len(values) != 1 or not isinstance(values[0], dict) or "context" in values[0]:
        return [(image_name(row), row.text("context")) for row in read_records(path)]
    rows = [
        records.Record({"image": name, "passage": passage}, f"{path}, {quoted(name)}")
        for name, passage in values[0].items()
    ]
    return [(image_name(row), row.text("passage", default="")) for row in rows]


def _loose_key(name: str) -> str:
    return image_key(from_system(name)).casefold()


def _keys(file_name: str) -> set[str]:
    """What a row may call an image file: its name in any case, with or without the suffix."""
    stem = posixpath.splitext(file_name)[0]
    return {_loose_key(file_name), _loose_key(stem)} if has_image_suffix(file_name) else set()


def _exists(path: epath.Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):
        return False


def _list(folder: epath.Path) -> list[epath.Path]:
    try:
        return sorted(folder.iterdir(), key=str)
    except OSError:
        return []


_BASE64 = re.compile(r"\s*(data:[^,]{0,100};base64,)?([A-Za-z0-9+/]{32}[^.]*)")


@dataclasses.dataclass(frozen=True)
class StoredImage:
    """An image inside a file or dataset. It is not decoded until it is fetched."""

    fetch: Fetch
    path: str | None  # The name of the file that it came from, if that was recorded.


def is_embedded(value: Any) -> bool:
    """Whether a field holds an image itself, and not its name."""
    if not isinstance(value, str):
        return isinstance(value, StoredImage | bytes)
    # A file's name may use base64's alphabet too, but does not decode to an image's first bytes.
    found = _BASE64.fullmatch(value[:200])
    return bool(found and (found[1] or looks_like_image(base64.b64decode(found[2][:32]))))


def stored_image(value: Any, origin: str) -> StoredImage:
    """The image in a field for which `is_embedded` holds."""
    if isinstance(value, StoredImage):
        return value
    return StoredImage(functools.partial(_decode, value, origin), None)


def _decode(value: str | bytes, origin: str) -> bytes:
    if isinstance(value, bytes):
        return value
    try:
        # Python ignores spare padding, and some programs write none.
        return base64.b64decode(value[value.find(",", 0, 200) + 1 :] + "==")
    except ValueError as error:
        raise RoleBreakError(f"{origin}: the image's base64 is damaged or cut short.") from error


class ImageNames:
    """Names embedded images, so that rows share a name only if they share the image."""

    def __init__(self) -> None:
        # Only base names are stored, and files may each count from 0. So each name belongs to the
        # first image that had it, and any other image with that name is called by its hash.
        self._owners: dict[str, str] = {}

    def name(self, image: StoredImage, written: str) -> str:
        """The name that the row gives it, or its stored file's, or else a hash of its bytes."""
        if is_coco_name(written):  # Those are unique, which saves reading all of POPE.
            return written
        source = image.fetch()
        if isinstance(source, str):
            return source
        hashed = f"image-{hashlib.sha256(source).hexdigest()[:16]}"
        name = written or re.split(r"[/\\]", image.path or "")[-1].strip()
        return name if name and self._owners.setdefault(name, hashed) == hashed else hashed
