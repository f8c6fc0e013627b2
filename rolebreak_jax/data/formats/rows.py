"""A record whose values are asked for by role, such as "prompt", whatever their columns' names."""

import dataclasses
import functools
import hashlib
from typing import Any

from rolebreak_jax.data.formats import embedded, evidence
from rolebreak_jax.data.formats.names import USUAL, Columns
from rolebreak_jax.data.formats.records import Record, is_blank, tidy
from rolebreak_jax.errors import RoleBreakError, some_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row:
    """The methods take a role. Any other name is taken as that of a column."""

    record: Record
    columns: Columns
    number: int  # The record's place in its file, from 1.
    turn: int  # The exchange's place in the record's conversation, from 1.
    image_names: embedded.ImageNames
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
        if not embedded.is_embedded(value):
            return evidence.image_name(record, *names), None
        image = embedded.stored_image(value, record.origin)
        naming = [name for name in names if not embedded.is_embedded(record.fields.get(name))]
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
