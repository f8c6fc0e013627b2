"""The examples that a shard holds, and their rows under other labels.

What the model measures depends on the image, the prompt and the response, and never on a label.
So stored rows can serve any example that has the same three, whatever its labels and its id.
"""

import collections
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rolebreak_jax.data.benchmarks.example import Example, Span
from rolebreak_jax.data.formats.evidence import image_key
from rolebreak_jax.extraction.store import Shard

# The columns that `stored_examples` reads.
COLUMNS = (
    *("example_ids", "image_ids", "subsets", "kinds", "categories"),
    *("labels", "answers", "starts", "ends"),
)


@dataclasses.dataclass(frozen=True)
class Stored:
    """An example as it was extracted, and where its rows are."""

    example: Example  # Its prompt is empty for yes/no questions from the first release.
    shard: int
    rows: Sequence[int]  # Within the shard. For labelled spans, they pair with `example.spans`.

    def has_spans_of(self, example: Example) -> bool:
        return set(map(_offsets, example.spans)) <= set(map(_offsets, self.example.spans))


# An example with the labels to use, and the stored example whose rows serve it.
Match = tuple[Example, Stored]


def model_input(example: Example) -> tuple[str, str, str | None]:
    """All that the model is given for an example."""
    return image_key(example.image_id), example.prompt, example.response


class Holdings:
    """Stored examples, looked up by what the model was given."""

    def __init__(self, examples: Iterable[Stored]) -> None:
        self._by_input = collections.defaultdict(list)
        for stored in examples:
            self._by_input[model_input(stored.example)].append(stored)

    def find(self, example: Example) -> Stored | None:
        """A stored example with all the rows that `example` needs, if possible of the same id."""
        alike = [s for s in self._by_input.get(model_input(example), ()) if s.has_spans_of(example)]
        return min(alike, key=lambda stored: stored.example.id != example.id, default=None)


def stored_examples(shard: Shard, unit: str) -> list[Stored]:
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
        fields: dict[str, Any]
        if unit == "answer":
            fields = {"image_id": first["image_ids"], "prompt": shard.prompts.get(id, "")}
            fields["truth"] = first["answers"] != first["labels"]
            fields["category"] = first["categories"]
        else:
            response = responses[id]
            fields = {"image_id": response.image_id, "prompt": response.prompt}
            if unit == "mention":
                fields["objects"] = frozenset(response.objects or ())
            else:
                fields["response"] = response.text
                fields["spans"] = tuple(_span(columns, row) for row in rows)
        groups = {"subset": first.get("subsets", ""), "kind": first.get("kinds", "")}
        example = Example(id=id, origin=f"shard {shard.index}", **groups, **fields)
        examples.append(Stored(example, shard.index, rows))
    return examples


def relabelled_rows(
    matches: Sequence[Match], columns: Mapping[str, np.ndarray], starts: Mapping[int, int]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Chooses the rows that serve the examples, and works out their labels and names.

    Args:
      matches: The examples, in the order that their rows should have.
      columns: The columns of all the shards, one shard after another.
      starts: For each shard, the place of its first row in `columns`.

    Returns:
      The places [N] of the chosen rows in `columns`, and the columns [N] that the examples decide.
    """
    texts = ("ids", "example_ids", "image_ids", "subsets", "kinds", "categories")
    types: dict[str, Any] = dict.fromkeys(texts, str) | {"labels": np.int32, "orders": np.int32}
    places, values = [], []
    for example, stored in matches:
        own = [starts[stored.shard] + row for row in stored.rows]
        for order, (place, wrong, category) in enumerate(_units(example, stored, own, columns)):
            if category in example.unsure:
                continue
            is_answer = example.truth is not None
            id = f"{example.id}/{columns['texts'][place] if is_answer else order}"
            names = id, example.id, example.image_id, example.subset, example.kind, category
            places.append(place)
            values.append((*names, wrong, 0 if is_answer else order))
    return np.array(places, int), {
        name: np.array([row[index] for row in values], dtype)
        for index, (name, dtype) in enumerate(types.items())
    }


def _units(
    example: Example, stored: Stored, places: Sequence[int], columns: Mapping[str, np.ndarray]
) -> list[tuple[int, bool, str]]:
    """For each of the example's units: its row, whether it is hallucinated, and its category."""
    if example.truth is not None:
        return [(p, bool(columns["answers"][p]) != example.truth, example.category) for p in places]
    if example.objects is not None:
        named = [(place, str(columns["categories"][place])) for place in places]
        return [(place, name not in example.objects, name) for place, name in named]
    place_of = dict(zip(map(_offsets, stored.example.spans), places, strict=True))
    spans = sorted(example.spans, key=_offsets)
    return [(place_of[_offsets(s)], s.hallucinated, s.category or example.category) for s in spans]


def _offsets(span: Span) -> tuple[int, int]:
    return span.start, span.end


def _span(columns: Mapping[str, list[Any]], row: int) -> Span:
    return Span(
        start=columns["starts"][row],
        end=columns["ends"][row],
        hallucinated=bool(columns["labels"][row]),
        category=columns["categories"][row],
    )
