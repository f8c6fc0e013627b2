"""One file or split, as rows that can be read any number of times without being held in memory."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

from rolebreak_jax.data.formats.columns import Layout
from rolebreak_jax.data.formats.rows import Row
from rolebreak_jax.data.formats.survey import Survey
from rolebreak_jax.errors import RoleBreakError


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
