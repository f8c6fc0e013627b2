"""Finds the images of a paper's list among those of a COCO-format file."""

import collections
import posixpath
import re
from collections.abc import Mapping, Sequence

from rolebreak_jax.data.formats.evidence import image_key, image_name, is_coco_name
from rolebreak_jax.data.formats.files import quoted
from rolebreak_jax.data.formats.records import Record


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
