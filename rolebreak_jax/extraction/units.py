"""Turns a trace and its labelled character spans into rows of the feature store."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from rolebreak_jax.data.benchmarks.example import Example, Span
from rolebreak_jax.engine.turns import Trace
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.extraction.rows import Rows

SCORED_TOKENS = ("last", "first", "mean")
ANSWERS = {"Yes": True, "No": False}

Row = dict[str, Any]


def token_range(offsets: np.ndarray, start: int, end: int) -> range:
    """The tokens that hold any of the characters `start:end`. Offsets are [T, 2]."""
    # A token with only part of a character has an empty range, at that character's start.
    inside = np.flatnonzero(
        (offsets[:, 0] < end) & ((offsets[:, 1] > start) | (offsets[:, 0] >= start))
    )
    if not len(inside):
        raise RoleBreakError(f"No token holds characters {start} to {end} of the response.")
    return range(inside[0], inside[-1] + 1)


def at_unit(values: np.ndarray, tokens: range, scored_token: str) -> np.ndarray:
    """Reduces a response's values [T, ...] to those that represent one unit [...]."""
    if scored_token == "mean":
        return values[tokens.start : tokens.stop].mean(0, dtype=np.float32).astype(values.dtype)
    return values[tokens[0 if scored_token == "first" else -1]].copy()


def unit_rows(
    example: Example,
    trace: Trace,
    spans: Sequence[Span],
    scored_token: str,
    channels: Sequence[str],
) -> list[Row]:
    """One row for each span: the columns of `Rows`, and the channels."""
    readings, length = trace._readings, len(trace.logprobs)
    ids = trace.token_ids[len(trace.token_ids) - length :]
    prompt_counts = np.bincount(trace.sources, minlength=4)[:3]
    per_token = {name: readings[name] for name in (*channels, "next_entropies")}
    per_token |= {name: getattr(trace, name) for name in ("allocations", "logprobs", "entropies")}
    is_answer = example.truth is not None
    rows = []
    for order, span in enumerate(spans):
        tokens = token_range(trace.offsets, span.start, span.end)
        first, last = tokens[0], tokens[-1]
        scored = first if scored_token == "first" else last
        # A mention repeats its category. Other units have none, so they repeat their token.
        same, place = ids == ids[scored], scored
        if example.objects is not None:
            same, place = np.array([other.category == span.category for other in spans]), order
        row: Row = {
            name: at_unit(values, tokens, scored_token) for name, values in per_token.items()
        }
        row |= {
            "ids": f"{example.id}/{trace.text if is_answer else order}",
            "example_ids": example.id,
            "image_ids": example.image_id,
            "subsets": example.subset,
            "kinds": example.kind,
            "categories": span.category or example.category,
            "texts": trace.text[span.start : span.end],
            "labels": span.hallucinated,
            "answers": ANSWERS[trace.text] if is_answer else -1,
            "starts": span.start,
            "ends": span.end,
            "token_ids": ids[scored],
            "positions": scored,
            "first_positions": first,
            "last_positions": last,
            "response_lengths": length,
            "orders": order,
            "repeats": same[:place].sum(),
            "occurrences": same.sum(),
            "source_counts": [*prompt_counts, scored + 1],
            "span_logprobs": trace.logprobs[first : last + 1].sum(),
            "cumulative_logprobs": trace.logprobs[: last + 1].sum(),
            "first_logprobs": trace.logprobs[first],
            "first_entropies": trace.entropies[first],
            "first_top_logprobs": readings["top_logprobs"][first].copy(),
            "first_logprob_variances": readings["logprob_variances"][first],
        }
        rows.append(row)
    return rows


def gather(
    rows: Sequence[Row], heads: Sequence[int], channel_shapes: dict[str, list[int]]
) -> tuple[Rows, dict[str, np.ndarray]]:
    """Stacks N rows into columns and channels [N, ...]. N may be 0, and `heads` is [L, H]."""
    shapes = {field.name: field.metadata["shape"] for field in dataclasses.fields(Rows)}
    shapes |= {"allocations": (*heads, 4)} | channel_shapes
    columns = {
        name: np.array([row[name] for row in rows]).reshape(len(rows), *shape)
        for name, shape in shapes.items()
    }
    channels = {name: columns.pop(name) for name in channel_shapes}
    return Rows(**columns), channels
