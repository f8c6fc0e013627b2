"""Images that a file holds itself: in base64, in a `data:` address, or in a dataset's column."""

import base64
import dataclasses
import functools
import hashlib
import re
from typing import Any

from rolebreak_jax.data.formats.evidence import Fetch, is_coco_name
from rolebreak_jax.data.formats.images import looks_like_image
from rolebreak_jax.errors import RoleBreakError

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
