"""Yes/no questions: POPE, AMBER and a user's own."""

import collections
import re
from collections.abc import Sequence

from rolebreak_jax.data.benchmarks.example import Example, LeftOut
from rolebreak_jax.data.formats import records
from rolebreak_jax.data.formats.evidence import image_name
from rolebreak_jax.data.formats.records import Record
from rolebreak_jax.data.formats.tables import Table
from rolebreak_jax.data.prompts import ANSWER_INSTRUCTION as ANSWER_INSTRUCTION
from rolebreak_jax.data.prompts import plain_prompt, question_prompt

_POPE_SUBSETS = ("random", "popular", "adversarial")
# AMBER gives true and false relations a type each; apart, each would hold one answer only.
_AMBER_KINDS = {
    "discriminative-hallucination": "existence",
    "discriminative-attribute-state": "state",
    "discriminative-attribute-number": "number",
    "discriminative-attribute-action": "action",
    "discriminative-relation": "relation",
}
# "imange" is a typo in an early release of POPE.
_EXISTENCE = re.compile(
    r"Is there an? (.{1,60}?) in (?:the|this) (?:image|imange|picture|photo)\b", re.IGNORECASE
)


def read_pope(tables: Sequence[Table], instruction: str) -> list[Example]:
    examples = []
    counts: collections.Counter[str] = collections.Counter()
    for table in tables:
        if table.records and not any(row.find(*records.TRUTH) for row in table.records):
            raise table.records[0].error(
                "there is no 'label', here or in any other row. LLaVA's llava_pope_test.jsonl has "
                "only questions: give coco_pope_random.json, coco_pope_popular.json and "
                "coco_pope_adversarial.json from github.com/RUCAIBox/POPE instead."
            )
        named = [subset for subset in _POPE_SUBSETS if subset in table.name.lower()]
        fallback = named[0] if len(named) == 1 else table.name if len(tables) > 1 else ""
        for row in table.records:
            subset = row.text("subset", "category", default=fallback).lower()
            if not row.find("subset") and subset not in _POPE_SUBSETS and len(named) == 1:
                subset = fallback  # This file's `category` is something else, such as the object.
            counts[subset] += 1
            number = row.identifier("question_id", "id", default=str(counts[subset]))
            examples.append(question(row, qualified(subset, number), instruction, subset=subset))
    # One order of subsets, however the files or splits were listed.
    rank = {subset: index for index, subset in enumerate(_POPE_SUBSETS)}
    return sorted(examples, key=lambda e: (rank.get(e.subset, len(rank)), e.subset))


def read_amber(tables: Sequence[Table], instruction: str) -> tuple[list[Example], LeftOut]:
    queries: list[Record] = []
    answers: dict[str, Record] = {}
    for table in tables:
        has_queries = any(row.find(*records.PROMPT) for row in table.records)
        if has_queries:
            queries += table.records
        if not has_queries or any(row.find(*records.TRUTH) for row in table.records):
            for row in table.records:
                row.require(*records.TRUTH)
                if (first := answers.setdefault(row.identifier(*records.ID), row)) is not row:
                    raise row.error(f"its id is also that of {first.origin}.")
    if not queries or not answers:
        missing = "annotations.json" if queries else "query/query_all.json"
        first = queries[0] if queries else next(iter(answers.values()))
        raise first.error(
            f"there is no {'truth' if queries else 'query'!r}. AMBER comes in two files, and "
            f"{missing} was not given. Use --annotations=query/query_all.json,annotations.json."
        )

    examples, left_out = [], []
    for row in queries:
        number = row.identifier(*records.ID)
        if (answer := answers.get(number)) is None:
            raise row.error(f"the annotations have no answer with id {number!r}.")
        kind = answer.text("type").lower()
        if kind == "generative":
            left_out.append((image_name(row), "generative queries"))
        else:
            kind = _AMBER_KINDS.get(kind, kind)
            examples.append(question(row, number, instruction, kind=kind, answer=answer))
    return examples, left_out


def question(
    row: Record,
    id: str,
    instruction: str,
    *,
    subset: str = "",
    kind: str = "",
    category: str = "",
    answer: Record | None = None,
) -> Example:
    text = row.text(*records.PROMPT)
    asked = _EXISTENCE.match(plain_prompt(text))
    return Example(
        id=id,
        image_id=image_name(row),
        prompt=question_prompt(text, instruction),
        origin=row.origin,
        subset=subset,
        kind=kind,
        category=category or (asked[1].lower() if asked else ""),
        truth=(answer or row).boolean(*records.TRUTH),
    )


def qualified(*parts: str) -> str:
    return ":".join(filter(None, parts))
