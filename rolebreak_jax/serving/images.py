"""Decodes requests' images, and remembers the latest so that a conversation's is encoded once.

The engine keeps an image's embeddings for as long as its `PreparedImage` exists.
"""

import collections
import hashlib
import threading

from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.engine.turns import prepare_image
from rolebreak_jax.models.conversation import PreparedImage
from rolebreak_jax.models.families.family import Family

MOST_PIXELS = 52_000_000  # Enough for a phone's photograph of 50 megapixels.
IMAGES_KEPT = 64


class RecentImages:
    """The images that were used last, by their files' contents. Safe across threads."""

    def __init__(self, family: Family):
        self._family, self._lock = family, threading.Lock()
        self._kept = collections.OrderedDict[bytes, PreparedImage]()

    def prepare(self, file: bytes) -> PreparedImage:
        key = hashlib.sha256(file).digest()
        if (image := self._kept.get(key)) is None:
            image = prepare_image(self._family, open_image(file, most_pixels=MOST_PIXELS))
        with self._lock:
            # Of two threads that decode one image at once, both return the first one's object.
            image = self._kept.setdefault(key, image)
            self._kept.move_to_end(key)
            if len(self._kept) > IMAGES_KEPT:
                self._kept.popitem(last=False)
        return image
