"""What each column of a file holds, judged from its first values."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

from rolebreak_jax.data.formats.embedded import StoredImage, is_embedded
from rolebreak_jax.data.formats.images import has_image_suffix
from rolebreak_jax.data.formats.records import Record, as_boolean, is_blank

_SAMPLE = 200  # Values of each column that are looked at. The rest are only counted.
_MOST_COLUMNS = 5000  # Nested objects may have new keys in every row.
_PROMPT = re.compile(
    r"\s*(<image>|(please|describe|tell|write|give|provide|generate|list|explain|name|count|answer"
    r"|identify|caption|summari[sz]e|sum up|analy[sz]e|look at|what|how many|is there|are there)\b"
    r"(?!:)|\u8bf7|\u63cf\u8ff0|[^.!\n\u3002]*[?\uff1f])",
    re.IGNORECASE,
)
# Three words, a sentence's last mark, or a few characters of a script without spaces.
_PROSE = re.compile(r"\w\W* +\S+ +\S*\w|[^\W\d][.!?]\s*$|[\u3040-\u9fff]{3}")
_YES_OR_NO = re.compile(r"\W*(yes|no)\b", re.IGNORECASE)


@dataclasses.dataclass
class Column:
    filled: int = 0  # Rows in which it is not blank.
    has_text: bool = False  # Whether any row has a string or a number in it, even an empty one.
    # How many of the sampled values are of each kind. A value may be of several.
    kinds: dict[str, int] = dataclasses.field(default_factory=dict)

    def some(self, *kinds: str) -> bool:
        return any(kind in self.kinds for kind in kinds)

    def mostly(self, kind: str) -> bool:
        return 2 * self.kinds.get(kind, 0) > min(self.filled, _SAMPLE)


@dataclasses.dataclass
class Survey:
    rows: int
    columns: dict[str, Column]
    answers_as_labelled: int = 0  # Rows whose `answer` and `label` say the same yes or no.


def survey(records: Iterable[Record]) -> Survey:
    found = Survey(0, {})
    for record in records:
        found.rows += 1
        answer, label = (as_boolean(record.fields.get(name)) for name in ("answer", "label"))
        found.answers_as_labelled += answer is not None and answer == label
        for name, value in record.fields.items():
            if (column := found.columns.get(name)) is None:
                if "." in name and len(found.columns) >= _MOST_COLUMNS:
                    continue
                column = found.columns[name] = Column()
            blank = is_blank(value)
            column.filled += not blank
            column.has_text |= isinstance(value, str if blank else str | int | float)
            if not blank and column.filled <= _SAMPLE:
                for kind in _kinds(value):
                    column.kinds[kind] = column.kinds.get(kind, 0) + 1
    return found


def _kinds(value: Any) -> list[str]:
    if is_embedded(value):
        return ["embedded", "stored"] if isinstance(value, StoredImage) else ["embedded"]
    if isinstance(value, list | dict):
        return ["list" if isinstance(value, list) else "object"]
    kinds = ["boolean"] if as_boolean(value) is not None else []
    if not isinstance(value, str):
        return kinds
    if has_image_suffix(value):
        return ["image"]
    patterns = {"prompt": _PROMPT.match, "prose": _PROSE.search, "yes or no": _YES_OR_NO.match}
    return [*kinds, "string", *(kind for kind, test in patterns.items() if test(value[:500]))]
