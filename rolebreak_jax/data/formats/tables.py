"""The one reader of users' rows, for `detect`, `check` and `extract`.

`read_tables` reads each file's records (`records.py`, `hub_datasets.py`), gives its columns their
roles (`columns.py`), and joins the files that complete each other. A `Table` is one file or split.
It can be read any number of times, and is not held in memory.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rolebreak_jax.data.formats import evidence, hub_datasets
from rolebreak_jax.data.formats.columns import Layout, Survey, choose_layout, survey
from rolebreak_jax.data.formats.evidence import ImageNames, is_embedded, stored_image
from rolebreak_jax.data.formats.files import InputFile
from rolebreak_jax.data.formats.records import (
    USUAL,
    Columns,
    Record,
    flatten,
    is_blank,
    parse_columns,
    stream_records,
    tidy,
)
from rolebreak_jax.errors import RoleBreakError, quoted, some_of
from rolebreak_jax.storage import as_path
from rolebreak_jax.text.prompts import question_prompt


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row:
    """The methods take a role. Any other name is taken as that of a column."""

    record: Record
    columns: Columns
    number: int  # The record's place in its file, from 1.
    turn: int  # The exchange's place in the record's conversation, from 1.
    image_names: ImageNames
    partner: "Row | None" = None  # The row of another file that supplies what this one lacks.

    @property
    def origin(self) -> str:
        return self.record.origin

    def error(self, problem: str) -> RoleBreakError:
        return self.record.error(problem)

    def column(self, role: str) -> str | None:
        """The column that gives this row its value for the role, if any does."""
        own = self.record.find(*self._names(role))
        return own or (self.partner.column(role) if self.partner else None)

    def has(self, role: str) -> bool:
        return self.column(role) is not None

    def require(self, *roles: str) -> None:
        """It is an error if the row has none of the roles."""
        if any(map(self.has, roles)):
            return
        fields = self.record.fields
        if empty := [name for role in roles for name in self._names(role) if name in fields]:
            raise self.error(f"{empty[0]!r} is empty.")
        usual = (repr(USUAL.get(role, (role,))[0]) for role in roles)
        plain = [name for name, value in fields.items() if not isinstance(value, dict | list)]
        raise self.error(
            f"there is no {' or '.join(usual)}. The row has: "
            f"{some_of(map(repr, plain), 12) or 'nothing'}. If one of them is the {roles[0]}, "
            f"give --columns={roles[0]}=NAME. If another file has it, give both files."
        )

    def value(self, role: str) -> Any:
        record, names = self._source(role)
        return record.fields[record.require(*names)]

    def verbatim(self, role: str) -> str:
        record, names = self._source(role)
        return record.verbatim(*names)

    def text(self, role: str, default: str | None = None) -> str:
        return default if default is not None and not self.has(role) else tidy(self.verbatim(role))

    def identifier(self, role: str) -> str:
        record, names = self._source(role)
        return record.identifier(record.require(*names))

    def boolean(self, role: str) -> bool:
        record, names = self._source(role)
        return record.boolean(*names)

    def id(self) -> str:
        """The row's id, or else its number. A conversation's later exchanges add their own."""
        own = self.identifier("id") if self.has("id") else f"row-{self.number}"
        return own if self.turn == 1 else f"{own}:turn-{self.turn}"

    def response(self) -> str | None:
        """The response exactly as it is written, or None if the model is to write one."""
        names = self.columns["response"]
        name = next((name for name in names if name in self.record.fields), None)
        value = None if name is None else self.record.fields[name]
        if name is not None and not is_blank(value):
            return self.record.verbatim(name)
        if isinstance(value, str):
            return value
        # A gap in `response` is how our own format asks for one. In another tool's column, it
        # means that the model gave nothing.
        return "" if names and (name or names[0]) != "response" else None

    @functools.cached_property
    def image(self) -> tuple[str, evidence.Fetch | None]:
        """The image's name, and the way to its bytes if the file holds them."""
        record, names = self._source("image")
        value = self.value("image")
        if isinstance(value, list):
            raise self.error(f"the row has {len(value)} images, and only one can be used.")
        if not is_embedded(value):
            return evidence.image_name(record, *names), None
        image = stored_image(value, record.origin)
        naming = [name for name in names if not is_embedded(record.fields.get(name))]
        written = evidence.image_name(record, *naming) if record.find(*naming) else ""
        return self.image_names.name(image, written), image.fetch

    def has_evidence(self) -> bool:
        return self.has("image") or self.has("context")

    def evidence_name(self) -> str:
        """The name of the row's image or, if it has none, of its passage."""
        self.require("image", "context")
        return self.image[0] if self.has("image") else self.passage_name()

    def passage_name(self) -> str:
        return f"passage-{hashlib.sha256(self.passage().encode()).hexdigest()[:16]}"

    def passage(self) -> str:
        """The text that stands in for an image."""
        value = self.value("context")
        if isinstance(value, dict):  # RAGTruth's retrieved passages, or its structured data.
            return tidy(str(value.get("passages", value)))
        return self.text("context")

    def prompt(self, default: str | None = None) -> str:
        text = self.text("prompt", default)
        # RAGTruth's prompts quote their passage, which the model is shown anyway.
        if self.column("context") == "source_info":
            return text.replace(self.passage(), "").strip() or text
        return text

    def _names(self, role: str) -> tuple[str, ...]:
        return self.columns.get(role, (role,))

    def _source(self, role: str) -> tuple[Record, tuple[str, ...]]:
        """The record that has a value for the role, and that record's columns for it."""
        if self.record.find(*(names := self._names(role))):
            return self.record, names
        self.require(role)
        assert self.partner is not None
        return self.partner._source(role)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Table:
    source: str  # The file or dataset, as the user named it.
    name: str  # A file's stem or a dataset's split, which may name a subset.
    survey: Survey
    layout: Layout
    read: Callable[[], Iterator[Row]]
    notes: set[str]  # What was assumed in reading it, to tell the user.
    partners: Sequence["Table"] = ()  # The files that it is joined to.

    def __iter__(self) -> Iterator[Row]:
        return self.read()

    def filled(self, role: str) -> list[str]:
        """This file's own columns for a role that have a value in some row."""
        found = self.survey.columns
        names = [name for name in self.layout.columns[role] if name in found]
        return [n for n in names if found[n].filled or (role == "response" and found[n].has_text)]

    def has(self, *roles: str) -> bool:
        """Whether this file, or one that it is joined to, has any of the roles."""
        return any(table.filled(role) for table in (self, *self.partners) for role in roles)

    def settle(self, *roles: str) -> None:
        """Refuses the file if it is in doubt which column plays one of these roles."""
        for role in roles:
            if role in self.layout.doubts and not any(table.has(role) for table in self.partners):
                raise RoleBreakError(f"{self.source}: {self.layout.doubts[role]}")


# The columns by which two files may be joined, the preferred one first.
_KEYS = ("question_id", "custom_id", "source_id", "id", "doc_id", "index", "image_id")


def join(tables: Sequence[Table], needs: Sequence[Sequence[str]], by_id: bool) -> list[Table]:
    """The tables as they are if each is complete; otherwise those that lead, completed by the rest.

    Args:
      tables: One for each file.
      needs: A complete table has one role from each of these groups.
      by_id: Whether `--columns` names the id, which is then the key.
    """

    def is_complete(table: Table) -> bool:
        return all(table.has(*roles) for roles in needs)

    # There is a row for each response or, where there are none, for each question.
    for roles in (("response",), ("prompt",)):
        leading = [table for table in tables if table.has(*roles) and not is_complete(table)]
        others = [table for table in tables if table not in leading]
        if leading and others and not any(table.has(*roles) for table in others):
            break
    else:
        return list(tables)
    keys = [name for name in _KEYS if all(name in table.survey.columns for table in tables)]
    if by_id or not keys:
        if not all(table.has("id") for table in tables):
            return list(tables)
        keys = []
    lookup = _Lookup(others, keys[0] if keys else None)
    return [lookup.complete(table) for table in leading]


class _Lookup:
    """The rows of the files that are looked up, which are held in memory."""

    def __init__(self, tables: Sequence[Table], key: str | None) -> None:
        self._tables, self._key = tables, key
        self._rows: dict[str, Row] = {}
        for row in (row for table in tables for row in table):
            if (first := self._rows.setdefault(self._id(row), row)) is not row:
                raise row.error(f"its id is also that of {first.origin}.")

    def complete(self, table: Table) -> Table:
        def read() -> Iterator[Row]:
            used = set()
            for row in table:
                used.add(id := self._id(row))
                yield dataclasses.replace(row, partner=self._partner(row, id))
            if table.has("response") and len(used) < len(self._rows):
                table.notes.add(f"It answers {len(used):,} of the {len(self._rows):,} questions.")

        sources = some_of(other.source for other in self._tables)
        table.notes.add(f"It is joined to {sources} by {self._key or 'id'!r}.")
        return dataclasses.replace(table, read=read, partners=self._tables)

    def _id(self, row: Row) -> str:
        return row.record.identifier(self._key) if self._key else row.identifier("id")

    def _partner(self, row: Row, id: str) -> Row:
        if (partner := self._rows.get(id)) is None:
            sources = some_of(table.source for table in self._tables)
            what = "question" if row.columns["response"] else "answer"
            raise row.error(f"{sources} has no {what} with id {quoted(id)}.")
        # Every subset of a benchmark counts from 1, so the ids of a wrong file would match too.
        if row.has("prompt") and partner.has("prompt"):
            own, other = (question_prompt(r.text("prompt"), "").lower() for r in (row, partner))
            if own not in other and other not in own:
                raise row.error(
                    f"its prompt is {quoted(own)}, but that of {partner.origin}, which has the "
                    f"same id, is {quoted(other)}. Give the questions that these answers belong to."
                )
        return partner


WITHOUT_HISTORY = "Each exchange of a conversation is read without those before."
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
        return survey(flat for record in self.records() for flat in flatten(record))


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
    return join(tables, needs, by_id=bool(named.get("id")))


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
            for turn, flat in enumerate(flatten(record), 1):
                if turn == 2:
                    part.notes.add(WITHOUT_HISTORY)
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
