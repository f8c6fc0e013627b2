"""The one reader of users' rows, for `detect`, `check` and `extract`.

A file's records (`record_files`, `hub_datasets`) are flattened (`nesting`) and surveyed (`survey`),
its columns get their roles (`columns`), and files that complete each other are joined (`joins`).
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rolebreak_jax.data.formats import hub_datasets, joins, nesting
from rolebreak_jax.data.formats.columns import Layout, choose_layout
from rolebreak_jax.data.formats.embedded import ImageNames, is_embedded
from rolebreak_jax.data.formats.files import InputFile
from rolebreak_jax.data.formats.names import Columns, parse_columns
from rolebreak_jax.data.formats.record_files import stream_records
from rolebreak_jax.data.formats.records import Record
from rolebreak_jax.data.formats.rows import Row
from rolebreak_jax.data.formats.survey import Survey, survey
from rolebreak_jax.data.formats.table import Table
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.storage import as_path

EVIDENCE = ("image", "context")


@dataclasses.dataclass(frozen=True, eq=False)
class _Part:
    """A file or a split, before its columns have roles."""

    source: str
    name: str
    records: Callable[[], Iterator[Record]]
    notes: set[str]

    @functools.cached_property
    def survey(self) -> Survey:
        return survey(flat for record in self.records() for flat in nesting.flatten(record))


def read_tables(
    sources: Sequence[str],
    columns: Sequence[str] = (),
    needs: Sequence[Sequence[str]] = (EVIDENCE,),
) -> list[Table]:
    """Reads files and datasets through once, and says which column is which. No row is kept.

    Args:
      sources: Files, or `datasets` datasets.
      columns: The entries of `--columns`, such as "response=caption".
      needs: Groups of roles. A file that lacks all of some group is joined to the other files.

    Returns:
      A table for each file and each split of a dataset, except those that only complete another.
    """
    named = parse_columns(columns)
    wanted = {name for names in named.values() for name in names}
    parts = [part for source in sources for part in _parts(source, wanted)]
    present = {name: None for part in parts for name in part.survey.columns}
    if absent := [name for name in sorted(wanted) if not _spellings(name, "*") & present.keys()]:
        raise RoleBreakError(
            f"--columns names {absent[0]!r}, which is not in {some_of(sources)}. The columns are: "
            f"{some_of(map(repr, present), 20)}."
        )
    image_names = ImageNames()
    tables = [_table(part, _named_in(part.survey, named), image_names) for part in parts]
    # Both files of a pair may have the named column, as LLaVA's have `text`. The response is then
    # in the file without the images, and the prompt in the other.
    for role, with_images in (("response", False), ("prompt", True)):
        holders = [table for table in tables if named.get(role) and table.has(role)]
        if len({table.has(*EVIDENCE) for table in holders}) == 2:
            for index, (part, table) in enumerate(zip(parts, tables, strict=True)):
                if table.has(*EVIDENCE) != with_images:
                    rest = {r: names for r, names in named.items() if r != role}
                    tables[index] = _table(part, _named_in(part.survey, rest), image_names)
    for table in tables:
        table.settle("image")
    return joins.join(tables, needs, by_id=bool(named.get("id")))


def describe(tables: Sequence[Table], roles: Sequence[str]) -> list[str]:
    """Sentences that say which columns were taken for the roles, one for all files read alike."""
    alike: dict[str, list[str]] = {}
    for table in tables:
        taken = []
        for role in roles:
            holder = next((t for t in (table, *table.partners) if t.filled(role)), None)
            if holder is not None:
                place = "" if holder is table else f" of {holder.source}"
                taken.append(f"{role} from {' or '.join(map(repr, holder.filled(role)))}{place}")
        notes = sorted({note for part in (table, *table.partners) for note in part.notes})
        alike.setdefault(" ".join([f"{', '.join(taken)}.", *notes]), []).append(table.source)
    return [f"{some_of(dict.fromkeys(sources), 3)}: {text}" for text, sources in alike.items()]


def _parts(source: str, named: set[str]) -> list[_Part]:
    stem = as_path(source).stem
    if not hub_datasets.is_dataset(source):
        file = InputFile(source)
        return [_Part(source, stem, functools.partial(stream_records, file, named), file.notes)]
    splits = {name: split for name, split in hub_datasets.load_splits(source).items() if len(split)}
    if not splits:
        raise RoleBreakError(f"{source} has no rows.")
    return [
        _Part(
            source,
            name or stem,
            functools.partial(
                hub_datasets.dataset_records, split, f"{source}, split {name}" if name else source
            ),
            set(),
        )
        for name, split in splits.items()
    ]


def _spellings(name: str, role: str) -> set[str]:
    """A column's name, and those of the parts that play the role if it holds a conversation."""
    parts = {"prompt": "user", "response": "assistant", "image": "image"}
    return {name, *(f"{name}.{part}" for key, part in parts.items() if role in (key, "*"))}


def _named_in(found: Survey, named: Columns) -> Columns:
    """The part of `--columns` that applies to one file. Its other roles go by usual names."""
    own = {}
    for role, names in named.items():
        # A list of one value, such as ["a.png"], stands for that value.
        candidates = [
            spelling
            for name in names
            for spelling in ([f"{name}.0"] if _is_list_of_one(found, name, role) else [])
            or sorted(_spellings(name, role))
        ]
        if (present := tuple(n for n in candidates if n in found.columns)) or not names:
            own[role] = present
    return own


def _is_list_of_one(found: Survey, name: str, role: str) -> bool:
    first = found.columns.get(f"{name}.0")
    is_plain = first is not None and first.has_text and found.columns[name].some("list")
    return role != "spans" and is_plain and f"{name}.1" not in found.columns


def _table(part: _Part, named: Columns, image_names: ImageNames) -> Table:
    layout = choose_layout(part.survey, named)
    shared = _shared_images(part, layout)

    def read() -> Iterator[Row]:
        for number, record in enumerate(part.records(), 1):
            if shared and (key := _reference(record)) in shared:
                record.fields["image"] = shared[key]
            for turn, flat in enumerate(nesting.flatten(record), 1):
                if turn == 2:
                    part.notes.add("Each exchange of a conversation is read without those before.")
                yield Row(
                    record=flat,
                    columns=layout.columns,
                    number=number,
                    turn=turn,
                    image_names=image_names,
                )

    return Table(
        source=part.source,
        name=part.name,
        survey=part.survey,
        layout=layout,
        read=read,
        notes=part.notes,
    )


def _shared_images(part: _Part, layout: Layout) -> dict[str | None, Any]:
    """VLMEvalKit stores an image once. Other rows give the `index` of the row that holds it."""
    found = part.survey.columns
    if "index" not in found or "image" not in layout.columns["image"]:
        return {}
    if not found["image"].some("embedded") or found["image"].some("stored"):
        return {}
    wanted = set(map(_reference, part.records())) - {None}
    return {
        record.identifier("index"): record.fields["image"]
        for record in (part.records() if wanted else ())
        if record.identifier("index", default="") in wanted and not _reference(record)
    }


def _reference(record: Record) -> str | None:
    is_name = record.find("image") and not is_embedded(record.fields["image"])
    return record.identifier("image") if is_name else None
