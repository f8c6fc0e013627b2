"""Lists the pictures in a folder."""

import dataclasses
import os

from rolebreak_jax.data.formats.files import InputFile
from rolebreak_jax.data.formats.images import has_image_suffix, looks_like_image
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.storage import PathLike, as_path

# Pictures that cannot be decoded here. They are listed, so that each gets an error.
OTHER_PICTURES = (
    *(".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2"),
    *(".jxl", ".psd", ".svg", ".eps", ".tga", ".exr"),
)


@dataclasses.dataclass(frozen=True)
class Listing:
    pictures: list[str]  # Their names, in order.
    others: dict[str, str]  # For the path of each other entry, what such entries are called.


def list_pictures(source: str) -> Listing:
    """What a folder holds. The listing of anything else than a folder is empty."""
    folder, listing = as_path(source), Listing([], {})
    try:
        entries = list(folder.iterdir()) if folder.is_dir() else []
    except OSError as error:
        raise RoleBreakError(f"Cannot read {source}: {reason(error)}.") from error
    # macOS leaves a hidden "._" twin beside each file that it copies.
    for name in sorted(entry.name for entry in entries if not entry.name.startswith(".")):
        if _is_picture(path := folder / name):
            listing.pictures.append(name)
        else:
            listing.others[str(path)] = (
                "subfolders" if path.is_dir() else "files that are not images"
            )
    return listing


def _is_picture(path: PathLike) -> bool:
    """Judges by the file's suffix or, if it has none, by its first bytes."""
    if has_image_suffix(str(path)) or str(path).lower().endswith(OTHER_PICTURES):
        return not as_path(path).is_dir()
    if as_path(path).suffix or not os.path.isfile(path):
        return False
    try:
        with InputFile(path).binary() as file:
            return looks_like_image(file.read(16))
    except RoleBreakError:
        return False
