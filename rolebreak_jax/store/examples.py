"""The examples that a shard holds, and their rows under other labels.

What the model measures depends on the image, the prompt and the response, and never on a label.
So stored rows can serve any example that has the same three, whatever its labels and its id.
"""

import collections
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rolebreak_jax.data.benchmarks.example import Example
from rolebreak_jax.data.formats.evidence import image_key
from rolebreak_jax.store.format import Rows
from rolebreak_jax.store.shards import Shard
from rolebreak_jax.units import Span, Unit

# The columns that `stored_examples` reads.
COLUMNS = (
    *("example_ids", "image_ids", "subsets", "kinds", "categories"),
    *("labels", "texts", "starts", "ends"),
)
_LABEL_COLUMNS = (
    *("ids", "example_ids", "image_ids", "subsets", "kinds", "categories"),
    *("labels", "orders"),
)


@dataclasses.dataclass(frozen=True)
class StoredExample:
    """An example as it was extracted, and where its rows are."""

    example: Example  # Its prompt is empty for yes/no questions in the oldest stores.
    shard: int
    rows: Sequence[int]  # Within the shard.
    categories: frozenset[str]  # Those of its rows.

    def has_spans_of(self, example: Example) -> bool:
        return set(map(_offsets, example.spans)) <= set(map(_offsets, self.example.spans))


# An example with the labels to use, and the stored example whose rows serve it.
Match = tuple[Example, StoredExample]


def model_input(example: Example) -> tuple[str, str, str | None]:
    """All that the model is given for an example."""
    return image_key(example.image_id), example.prompt, example.response


class ExampleIndex:
    """Stored examples, looked up by what the model was given."""

    def __init__(self, examples: Iterable[StoredExample]) -> None:
        self._by_input = collections.defaultdict(list)
        for stored in examples:
            self._by_input[model_input(stored.example)].append(stored)

    def find(self, example: Example) -> StoredExample | None:
        """A stored example with all the rows that `example` needs, if possible of the same id."""
        alike = [s for s in self._by_input.get(model_input(example), ()) if s.has_spans_of(example)]
        return min(alike, key=lambda stored: stored.example.id != example.id, default=None)


def stored_examples(shard: Shard, unit: Unit) -> list[StoredExample]:
    """Rebuilds the examples of a shard that was read with at least `COLUMNS`."""
    columns = {name: shard.columns[name].tolist() for name in COLUMNS}
    responses = {response.example_id: response for response in shard.responses}
    # A caption that mentions no object has a response, but no row.
    rows_of: dict[str, list[int]] = {id: [] for id in responses}
    for row, id in enumerate(columns["example_ids"]):
        rows_of.setdefault(id, []).append(row)

    examples = []
    for id, rows in rows_of.items():
        first = {name: values[rows[0]] for name, values in columns.items()} if rows else {}
        response = responses.get(id)  # A yes/no question has none.
        spans, texts = [_span(columns, row) for row in rows], [columns["texts"][r] for r in rows]
        fields: dict[str, Any] = unit.labels_of(spans, texts, response) | {
            "image_id": response.image_id if response else first["image_ids"],
            "prompt": response.prompt if response else shard.prompts.get(id, ""),
        }
        groups: dict[str, Any] = {
            "subset": first.get("subsets", ""),
            "kind": first.get("kinds", ""),
        }
        example = Example(id=id, origin=f"shard {shard.index}", **groups, **fields)
        categories = frozenset(span.category for span in spans)
        examples.append(StoredExample(example, shard.index, rows, categories))
    return examples


def relabelled_rows(
    matches: Sequence[Match], unit: Unit, columns: Mapping[str, Any], starts: Mapping[int, int]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Chooses the rows that serve the examples, and works out their labels and names.

    Args:
      matches: The examples, in the order that their rows should have.
      unit: The store's unit.
      columns: The columns of all the shards, one shard after another.
      starts: For each shard, the place of its first row in `columns`.

    Returns:
      The places [N] of the chosen rows in `columns`, and the columns [N] that the examples decide.
    """
    places, rows = [], []
    for example, stored in matches:
        own = (starts[stored.shard] + row for row in stored.rows)
        texts = {place: str(columns["texts"][place]) for place in own}
        spans = {p: unit.label(example, _span(columns, p), text) for p, text in texts.items()}
        labelled = [(place, span) for place, span in spans.items() if span]
        for order, (place, span) in enumerate(labelled):
            if span.category not in example.unsure:
                places.append(place)
                rows.append(label_columns(example, unit, span, texts[place], order))
    types = {field.name: field.metadata["dtype"] for field in dataclasses.fields(Rows)}
    return np.array(places, int), {
        name: np.array([row[name] for row in rows], types[name]) for name in _LABEL_COLUMNS
    }


def label_columns(
    example: Example, unit: Unit, span: Span, text: str, order: int
) -> dict[str, Any]:
    """The values of a row that come from its example and its label, and not from the model."""
    # A question's two answers are two responses, each with one unit.
    name, order = (text, 0) if unit.is_short_answer else (str(order), order)
    names = f"{example.id}/{name}", example.id, example.image_id, example.subset, example.kind
    values = *names, span.category or example.category, span.hallucinated, order
    return dict(zip(_LABEL_COLUMNS, values, strict=True))


def _offsets(span: Span) -> tuple[int, int]:
    return span.start, span.end


def _span(columns: Mapping[str, Any], row: int) -> Span:
    return Span(
        start=int(columns["starts"][row]),
        end=int(columns["ends"][row]),
        hallucinated=bool(columns["labels"][row]),
        category=str(columns["categories"][row]),
    )
