"""Responses with labelled character spans: M-HalDetect, RAGTruth and a user's own."""

import re
from collections.abc import Sequence

from absl import logging

from rolebreak_jax.data.benchmarks.example import Example, LeftOut
from rolebreak_jax.data.benchmarks.questions import plain_question
from rolebreak_jax.data.formats import records
from rolebreak_jax.data.formats.records import Record
from rolebreak_jax.data.formats.tables import Row, Table
from rolebreak_jax.errors import quoted
from rolebreak_jax.text.sentences import find_sentences
from rolebreak_jax.units import Span

_HALLUCINATED = {
    **dict.fromkeys(("inaccurate", "hallucinated", "hallucination", "1"), True),
    **dict.fromkeys(("accurate", "faithful", "0"), False),
}
_UNSCORED = ("analysis", "unsure")


def read_mhaldetect(tables: Sequence[Table]) -> tuple[list[Example], LeftOut]:
    """M-HalDetect's responses, numbered through all the tables, since they have no ids."""
    examples = []
    left_out: LeftOut = []
    for number, row in enumerate((row for table in tables for row in table), 1):
        parts = (part.strip() for part in row.prompt().split("<image>"))
        written = "\n".join(filter(None, parts))
        examples += labelled_response(row, str(number), left_out, written=written)
    return examples, left_out


def labelled_response(
    row: Row, id: str, left_out: LeftOut, *, subset: str = "", kind: str = "", written: str = ""
) -> list[Example]:
    """The row's example, or none if it has no span to score. The rest is added to `left_out`.

    `written` is the prompt under version 1 of the text rules, if that was not the row's own.
    """
    image, prompt, response = row.evidence_name(), plain_question(row), row.verbatim("response")
    entries = _span_records(row)
    # RAGTruth's `labels` mark only the hallucinations, and all the rest is faithful.
    only_errors = row.column("spans") == "labels" and all(e.find("label_type") for e in entries)
    labels: dict[tuple[int, int], Span] = {}
    for entry in entries:
        start, end = _offsets(entry, response)
        label = only_errors or _label(entry)
        if isinstance(label, str):
            left_out.append((image, label))
        elif start == end:
            left_out.append((image, "blank spans"))
        else:
            category = entry.text("label_type" if only_errors else "category", default="")
            span = Span(start=start, end=end, hallucinated=label, category=category)
            if (first := labels.setdefault((start, end), span)).hallucinated != label:
                raise entry.error(f"{start}:{end} is labelled both faithful and hallucinated.")
            if first is not span:
                left_out.append((image, "repeated spans"))
    if only_errors:
        labels |= {(s.start, s.end): s for s in _unmarked_sentences(response, sorted(labels))}
    if not labels:
        left_out.append((image, "responses without a span to score"))
        return []
    example = Example(
        id=id,
        image_id=image,
        prompt=prompt,
        origin=row.origin,
        subset=subset,
        kind=kind,
        response=response,
        spans=tuple(labels[offsets] for offsets in sorted(labels)),
        as_written={"prompt": written or row.prompt()},
    )
    return [example]


def _unmarked_sentences(response: str, marked: Sequence[tuple[int, int]]) -> list[Span]:
    """A faithful span for each sentence, or part of one, that lies outside the marked ranges."""
    spans, position = [], 0
    for start, end in (*marked, (len(response), len(response))):
        for first, last in find_sentences(response[position:start]):
            spans.append(Span(start=position + first, end=position + last, hallucinated=False))
        position = max(position, end)
    return spans


def _span_records(row: Row) -> list[Record]:
    if not row.has("spans") and any(name in row.record.fields for name in row.columns["spans"]):
        return []
    name, spans = row.column("spans"), row.value("spans")
    # `datasets` may store a list of objects as an object of lists.
    if isinstance(spans, dict) and all(isinstance(values, list) for values in spans.values()):
        if len({len(values) for values in spans.values()}) > 1:
            raise row.error(f"the lists in {name!r} differ in length.")
        columns = zip(*spans.values(), strict=True)
        spans = [dict(zip(spans, values, strict=True)) for values in columns]
    if not isinstance(spans, list):
        raise row.error(
            f"{name!r} should be a list of objects with 'start', 'end' and 'label', in a JSON "
            f"Lines file, not {quoted(spans)}."
        )
    return [Record(span, f"{row.origin}, span {number}") for number, span in enumerate(spans, 1)]


def _offsets(span: Record, response: str) -> tuple[int, int]:
    """A span's start and end, checked against the response, without white space at its edges."""
    start, end = span.integer("start"), span.integer("end")
    if not 0 <= start <= end <= len(response):
        raise span.error(
            f"{start}:{end} is not a range within the response's {len(response)} characters."
        )
    covered = response[start:end]
    if span.find("text") and (text := span.text("text")) != records.tidy(covered):
        raise span.error(
            f"characters {start}:{end} of the response are {quoted(covered)}, but the span's text "
            f"is {quoted(text)}. Offsets count Unicode characters from 0, and exclude the end."
        )
    if not span.find("text") and any(_inside_word(response, at) for at in (start, end)):
        logging.log_first_n(
            logging.WARNING,
            "%s: %s cuts a word. Offsets count Unicode characters from 0, and exclude the end.",
            5,
            span.origin,
            quoted(covered),
        )
    # A trailing space belongs to the next word's token, which would then be the one scored.
    start += len(covered) - len(covered.lstrip())
    return start, start + len(covered.strip())


def _inside_word(text: str, offset: int) -> bool:
    """Whether the offset falls between two Latin letters. Other scripts may have no spaces."""
    return offset > 0 and bool(re.match("[A-Za-z]{2}", text[offset - 1 : offset + 1]))


def _label(span: Record) -> bool | str:
    """Whether the span is hallucinated, or the label under which it is left out."""
    if span.require("hallucinated", "label") == "hallucinated":
        return span.boolean("hallucinated")
    label = str(span.fields["label"]).strip().lower().removesuffix(".0").rstrip(".")
    if label in _UNSCORED:
        return label.upper()
    if label not in _HALLUCINATED:
        # True and yes could mean either "correct" or "hallucinated".
        raise span.error(
            f"the label {quoted(span.fields['label'])} is unclear. Write 'hallucinated' or "
            "'faithful', or set a field called 'hallucinated' to true or false."
        )
    return _HALLUCINATED[label]
