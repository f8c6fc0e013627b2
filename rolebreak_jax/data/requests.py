"""What batch detection is asked to score: a folder of images, or a file of rows."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable

from PIL import Image

from rolebreak_jax.data.formats import records
from rolebreak_jax.data.formats.evidence import IMAGE_SUFFIXES, Images, image_name
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.storage import PathLike, as_path


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    id: str  # Unique within its file or folder.
    image_id: str  # Equal for requests about the same image or passage.
    prompt: str
    response: str | None  # None to generate one.
    origin: str  # File and row, for messages.
    # Opens the RGB image, or gives the passage. Safe across threads.
    evidence: Callable[[], Image.Image | str] = dataclasses.field(compare=False, repr=False)


def read_requests(path: PathLike, *, images: str | None = None, prompt: str) -> list[Request]:
    """Requests in order. `prompt` serves those without their own; no image is opened yet."""
    prompt = records.tidy(records.checked_text(prompt, "--prompt"))
    if as_path(path).is_dir():
        return _from_folder(path, prompt)
    rows = records.read_records(path)
    folder = Images(images or as_path(path).parent)
    requests: dict[str, Request] = {}
    for number, row in enumerate(rows, 1):
        id = row.identifier(*records.ID, default=f"row-{number}")
        request = _from_row(row, id, prompt, folder)
        if (first := requests.setdefault(id, request)) is not request:
            raise row.error(f"the id {id!r} is also that of {first.origin}.")
    return list(requests.values())


def _from_folder(path: PathLike, prompt: str) -> list[Request]:
    if not prompt:
        raise RoleBreakError("--prompt is empty, and a folder of images has no prompts of its own.")
    folder = Images(path)
    try:
        entries = sorted(as_path(path).iterdir(), key=lambda entry: entry.name)
    except OSError as error:
        raise RoleBreakError(f"Cannot read {path}: {error.strerror or error}.") from error
    requests = [
        Request(
            id=entry.name,
            image_id=entry.name,
            prompt=prompt,
            response=None,
            origin=str(entry),
            evidence=functools.partial(folder, entry.name),
        )
        for entry in entries
        # macOS leaves a hidden "._" twin beside each file that it copies.
        if entry.suffix.lower() in IMAGE_SUFFIXES and not entry.name.startswith(".")
    ]
    if not requests:
        raise RoleBreakError(f"{path} has no images ({', '.join(IMAGE_SUFFIXES)}).")
    return requests


def _from_row(row: records.Record, id: str, prompt: str, folder: Images) -> Request:
    evidence: Callable[[], Image.Image | str]
    if row.find("context"):
        if row.find("image"):
            raise row.error("the row has both 'image' and 'context'. Keep one.")
        passage = row.text("context")
        image_id = f"passage-{hashlib.sha256(passage.encode()).hexdigest()[:16]}"
        evidence = functools.partial(str, passage)
    else:
        row.require("image", "context", *records.IMAGE[1:])
        image_id = image_name(row)
        evidence = functools.partial(folder, image_id)
    return Request(
        id=id,
        image_id=image_id,
        prompt=row.text(*records.PROMPT, default=prompt or None),
        response=row.verbatim("response") if row.find("response") else None,
        origin=row.origin,
        evidence=evidence,
    )
