"""What batch detection is asked to score: folders of images, and files of rows."""

import collections
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence

from PIL import Image

from rolebreak_jax.data.formats import hub_datasets, records
from rolebreak_jax.data.formats.evidence import Images, image_name
from rolebreak_jax.data.formats.files import from_system
from rolebreak_jax.data.formats.folders import OTHER_PICTURES, list_pictures
from rolebreak_jax.data.formats.images import IMAGE_SUFFIXES
from rolebreak_jax.data.formats.tables import WITHOUT_HISTORY, Row, Table, describe, read_tables
from rolebreak_jax.data.history import History, read_history
from rolebreak_jax.errors import RoleBreakError, quoted, some_of
from rolebreak_jax.storage import PathLike, as_path


@dataclasses.dataclass(frozen=True, kw_only=True)
class InputRow:
    """One prompt about one image or passage, with the response to score if one is given."""

    id: str  # As the input gives it, so it may repeat.
    image_id: str  # The image's name, or a hash of the passage.
    prompt: str
    response: str | None  # None to generate one.
    origin: str  # File and row, for messages.
    # Opens the RGB image, or gives the passage. Safe across threads.
    evidence: Callable[[], Image.Image | str] = dataclasses.field(compare=False, repr=False)
    place: str = ""  # Where the image is. Rows with equal `place` and `image_id` share it.
    # Gives a checksum of the image, without decoding it.
    stamp: Callable[[], str] = dataclasses.field(default=str, compare=False, repr=False)
    history: History | None = None  # If given, the model gets this in place of image and prompt.


class Inputs:
    """The rows of some inputs, in order. Each iteration reads the files again, row by row.

    Every row is validated and counted on construction, so that a bad file is refused before a
    model is loaded. No image is decoded until its row's `evidence` is called.

    Attributes:
      to_generate: How many of the rows have no response.
      notes: Sentences on which columns were taken for what.
      left_out: Sentences that count the files and rows that cannot be used.
    """

    def __init__(
        self,
        inputs: PathLike | Sequence[PathLike],
        *,
        prompt: str,
        images: str | None = None,
        columns: Sequence[str] = (),
        history: bool = False,
    ) -> None:
        """Reads and validates the inputs.

        Args:
          inputs: Folders of images, or else files and datasets. Files that complete each other
            are joined by id.
          prompt: For the rows that have none of their own.
          images: Where the rows' relative paths start. By default, at their file's folder.
          columns: Which column is which, as in "response=caption".
          history: Whether a conversation's row keeps its system text and its earlier turns.
        """
        sources = list(map(str, [inputs] if isinstance(inputs, str | os.PathLike) else inputs))
        self._prompt = records.tidy(records.checked_text(prompt, "--prompt"))
        self._images, self._folder = images, functools.cache(Images)
        self._keeps_history = history
        self._skipped: dict[str, dict[str, None]] = collections.defaultdict(dict)
        listings = {source: self._list_images(source) for source in sources}
        self._listings = {folder: names for folder, names in listings.items() if names}
        files = [source for source in sources if source not in self._listings]
        self._tables = read_tables(files, columns) if files else []
        if self._listings and files:
            raise RoleBreakError("--input takes folders of images or files of rows, but not both.")
        if self._listings and not self._prompt:
            raise RoleBreakError("--prompt is empty, and a folder of images has no prompts.")
        for table in self._tables:
            table.settle("response", "prompt")
            self._check_image_column(table)

        counts = collections.Counter(row.response is None for row in self)
        self._length, self.to_generate = counts.total(), counts[True]
        self.notes = describe(self._tables, ("image", "context", "prompt", "response", "truth"))
        if history:
            self.notes = [note.replace(f" {WITHOUT_HISTORY}", "") for note in self.notes]
        if not all(table.has("prompt") for table in self._tables):
            self.notes.append(
                f"Rows without a prompt get that of --prompt, {quoted(self._prompt)}."
            )
        if self._tables and self.to_generate:
            self.notes.append(
                f"{self.to_generate:,} of the {self._length:,} rows have no response, so the model "
                "writes one. If a column holds it, give --columns=response=NAME."
            )
        self.left_out = [
            f"Left out: {len(places):,} {what} ({some_of(places, 3)})."
            for what, places in self._skipped.items()
        ]

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[InputRow]:
        for folder, names in self._listings.items():
            yield from (self._from_folder(folder, name) for name in names)
        for table in self._tables:
            has_evidence, place = table.has("image", "context"), self._place(table)
            for row in table:
                if has_evidence and not row.has_evidence():
                    self._skipped["rows without an image"][row.origin] = None
                else:
                    yield self._from_row(row, place)

    def _list_images(self, source: str) -> list[str]:
        """The names of the pictures in a folder. It is empty for a file or a dataset."""
        listing = list_pictures(source)
        if not listing.pictures:
            if not as_path(source).is_dir() or hub_datasets.holds_dataset(source):
                return []
            raise RoleBreakError(f"{source} has no images ({', '.join(IMAGE_SUFFIXES)}).")
        for path, what in listing.others.items():
            self._skipped[what][path] = None
        return listing.pictures

    def _place(self, table: Table) -> str:
        if self._images:
            return self._images
        holder = next((t for t in (table, *table.partners) if t.filled("image")), table)
        path = as_path(holder.source)
        return str(path if path.is_dir() else path.parent if path.exists() else ".")

    def _check_image_column(self, table: Table) -> None:
        """Refuses a file whose chosen column finds none of the first images, if another does."""
        names, images = table.filled("image"), self._folder(self._place(table))
        columns = [table.survey.columns[name] for name in names]
        if len(names) < 2 or any(column.some("embedded", "list", "object") for column in columns):
            return
        rows = [row.record for row in itertools.islice(table, 20)]
        filled = [name for name in names if any(row.find(name) for row in rows)]
        for name in filled:
            if any(images.stamp(image_name(row, name)) for row in rows if row.find(name)):
                if all(not row.find(name) or row.find(*names) != name for row in rows):
                    raise RoleBreakError(
                        f"{table.source}: the images cannot be found by {filled[0]!r}, but can by "
                        f"{name!r}. Give --columns=image={name}."
                    )
                return

    def _from_folder(self, folder: str, name: str) -> InputRow:
        images, shown = self._folder(folder), from_system(name)
        return InputRow(
            id=shown,
            image_id=shown,
            prompt=self._prompt,
            response=None,
            origin=str(as_path(folder) / name),
            evidence=functools.partial(_open_picture, images, name),
            place=folder,
            stamp=functools.partial(images.stamp, name),
        )

    def _from_row(self, row: Row, place: str) -> InputRow:
        row.require("image", "context")
        make_row = functools.partial(
            InputRow,
            id=row.id(),
            prompt=row.prompt(self._prompt or None),
            response=row.response(),
            origin=row.origin,
        )
        if row.has("context"):
            if row.column("image") == "image":
                raise row.error(
                    "the row has both 'image' and 'context'. Give --columns=context= to use the "
                    "image, or --columns=image= to use the passage."
                )
            passage = functools.partial(str, row.passage())
            return make_row(image_id=row.passage_name(), evidence=passage)
        try:
            if self._keeps_history and (history := read_history(row, self._folder(place))):
                last = history.pictures[-1]
                evidence = functools.partial(last.source, last.name)
                return make_row(
                    image_id=last.name, evidence=evidence, stamp=history.stamp, history=history
                )
            name, fetch = row.image
        except RoleBreakError as error:  # A row whose image is unusable costs no other row.
            problem = str(error).removeprefix(f"{row.origin}: ")
            return make_row(image_id="", evidence=functools.partial(_fail, problem), place=problem)
        images = Images(self._images, {name: fetch}) if fetch else self._folder(place)
        return make_row(
            image_id=name,
            evidence=functools.partial(images, name),
            place="" if fetch else place,
            stamp=functools.partial(images.stamp, name),
        )


def _open_picture(images: Images, name: str) -> Image.Image:
    # A camera's raw file may pass for a TIFF, of which only a thumbnail would be read.
    if name.lower().endswith(OTHER_PICTURES):
        _fail(f"{name} is in a format that cannot be read. Export it as JPEG or PNG.")
    return images(name)


def _fail(problem: str) -> Image.Image:
    raise RoleBreakError(problem)
