"""Joins files that complete each other, such as LLaVA's answers and its questions, by their ids."""

import dataclasses
from collections.abc import Iterator, Sequence

from rolebreak_jax.data.formats.files import quoted
from rolebreak_jax.data.formats.rows import Row
from rolebreak_jax.data.formats.table import Table
from rolebreak_jax.data.prompts import question_prompt
from rolebreak_jax.errors import some_of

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
