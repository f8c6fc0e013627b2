"""A user's own yes/no questions or labelled responses."""

from collections.abc import Sequence

from rolebreak_jax.data.benchmarks import questions, responses
from rolebreak_jax.data.benchmarks.example import Example, LeftOut, Unit
from rolebreak_jax.data.formats import records
from rolebreak_jax.data.formats.tables import Table
from rolebreak_jax.data.prompts import plain_prompt


def read_custom(tables: Sequence[Table], instruction: str) -> tuple[Unit, list[Example], LeftOut]:
    rows = [row for table in tables for row in table.records]
    has_spans = any(row.find("response") and row.find(*records.SPANS) for row in rows)
    if not has_spans and rows[0].find("response") and not rows[0].find(*records.TRUTH):
        raise rows[0].error(
            "a response needs 'spans', and a yes/no question needs 'label'. The row has neither."
        )
    examples = []
    left_out: LeftOut = []
    for index, table in enumerate(tables, 1):
        # Files and splits often number their rows from 1 each.
        prefix = str(index) if len(tables) > 1 else ""
        for position, row in enumerate(table.records, 1):
            subset = row.text("subset", default="")
            kind = row.text("kind", "type", default="")
            number = row.identifier(*records.ID, default=f"row-{position}")
            id = questions.qualified(prefix, subset, number)
            if has_spans:
                prompt = plain_prompt(row.text(*records.PROMPT))
                examples += responses.labelled_response(
                    row, id, prompt, left_out, subset=subset, kind=kind
                )
            else:
                category = row.text("object", "category", default="")
                examples.append(
                    questions.question(
                        row, id, instruction, subset=subset, kind=kind, category=category
                    )
                )
    return "span" if has_spans else "answer", examples, left_out
