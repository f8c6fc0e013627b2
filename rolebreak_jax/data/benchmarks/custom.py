"""A user's own yes/no questions or labelled responses."""

from collections.abc import Sequence

from rolebreak_jax.data.benchmarks import questions, responses
from rolebreak_jax.data.benchmarks.example import Example, LeftOut, Unit
from rolebreak_jax.data.formats.rows import Row
from rolebreak_jax.data.formats.table import Table


def read_custom(tables: Sequence[Table], instruction: str) -> tuple[Unit, list[Example], LeftOut]:
    """Labelled responses if any table has a response with spans, and otherwise questions."""
    with_spans = [table for table in tables if table.has("spans")]
    for table in with_spans:
        if not table.has("truth"):
            table.settle("response")
    has_spans = any(table.has("response") for table in with_spans)
    if not has_spans and tables[0].has("response") and not tables[0].has("truth"):
        raise next(iter(tables[0])).error(
            "a response needs 'spans', and a yes/no question needs 'label'. The row has neither. "
            "If they go by other names, give --columns=spans=NAME or --columns=truth=NAME."
        )
    examples = []
    left_out: LeftOut = []
    spellings: dict[tuple[str, str], str] = {}

    def group(row: Row, role: str) -> str:
        """The row's subset or kind. Names that differ only in case get the first one's spelling."""
        name = row.text(role, "")
        return spellings.setdefault((role, " ".join(name.casefold().split())), name)

    for index, table in enumerate(tables, 1):
        # Files and splits often number their rows from 1 each.
        prefix = str(index) if len(tables) > 1 else ""
        rows = list(table)
        subsets = [group(row, "subset") for row in rows]
        for row, subset, number in zip(rows, subsets, _ids(rows, subsets), strict=True):
            id, kind = questions.qualified(prefix, subset, number), group(row, "kind")
            if has_spans:
                examples += responses.labelled_response(row, id, left_out, subset=subset, kind=kind)
            else:
                groups = {"subset": subset, "kind": kind, "category": row.text("object", "")}
                examples.append(questions.question(row, id, instruction, **groups))
    return "span" if has_spans else "answer", examples, left_out


def _ids(rows: Sequence[Row], subsets: Sequence[str]) -> list[str]:
    """The rows' ids. If they repeat, each is put after the row's other ids and categories.

    HallusionBench, for one, counts its questions from 0 for each `set_id` and `figure_id`.
    """
    ids = [row.id() for row in rows]
    if len(set(zip(subsets, ids, strict=True))) == len(rows):
        return ids
    scopes = [
        name
        for name in rows[0].record.fields
        if name.endswith(("_id", "category")) and name != rows[0].column("id")
    ]
    return [
        questions.qualified(*(row.record.identifier(name, default="") for name in scopes), id)
        for row, id in zip(rows, ids, strict=True)
    ]
