"""Yes/no questions: POPE, AMBER and a user's own."""

import collections
import re
from collections.abc import Iterator, Sequence

from rolebreak_jax.data.benchmarks.example import Example, LeftOut
from rolebreak_jax.data.formats.rows import Row
from rolebreak_jax.data.formats.table import Table
from rolebreak_jax.data.prompts import plain_prompt, question_prompt, written_prompt
from rolebreak_jax.storage import as_path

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
    """POPE's questions, in one order of subsets however the files or splits were listed."""
    for table in tables:
        if not table.has("truth"):
            raise next(iter(table)).error(
                "there is no 'label', here or in any other row. LLaVA's llava_pope_test.jsonl has "
                "only questions: give coco_pope_random.json, coco_pope_popular.json and "
                "coco_pope_adversarial.json from github.com/RUCAIBox/POPE instead."
            )
    counts: collections.Counter[str] = collections.Counter()
    placed = []
    for table in tables:
        for row, subset in _pope_subsets(table, several_tables=len(tables) > 1):
            counts[subset] += 1
            placed.append((table, row, subset, _pope_id(row) or str(counts[subset])))

    # POPE's COCO, A-OKVQA and GQA files have the same subsets and ids. Their names tell them apart.
    owners: dict[tuple[str, str], Table] = {}
    clash = any(owners.setdefault((subset, id), t) is not t for t, _, subset, id in placed)
    titles = _titles(tables) if clash else {}
    examples = []
    for table, row, subset, id in placed:
        if title := titles.get(table):
            subset = title if subset.lower() in title else f"{title}/{subset}"
        examples.append(question(row, qualified(subset, id), instruction, subset=subset))
    rank = {subset: index for index, subset in enumerate(_POPE_SUBSETS)}
    return sorted(examples, key=lambda e: (rank.get(e.subset, len(rank)), e.subset))


def _pope_subsets(table: Table, several_tables: bool) -> Iterator[tuple[Row, str]]:
    """Each row with its subset: that of a column, or else the one in the table's name."""
    named = [subset for subset in _POPE_SUBSETS if subset in table.name.lower()]
    fallback = named[0] if len(named) == 1 else table.name if several_tables else ""
    for row in table:
        subset = row.text("subset" if row.has("subset") else "category", fallback).lower()
        # VLMEvalKit lists a question once, with all the subsets that ask it.
        listed = [name.strip() for name in subset.split(",")]
        if set(listed) <= set(_POPE_SUBSETS):
            yield from ((row, name) for name in listed)
        elif not row.has("subset") and len(named) == 1:
            yield row, fallback  # This file's `category` is something else, such as the object.
        else:
            yield row, subset


def _pope_id(row: Row) -> str | None:
    # The hub's copy has an `id` of its own beside the official `question_id`.
    if "question_id" in row.columns["id"] and row.has("question_id"):
        return row.identifier("question_id")
    return row.id() if row.has("id") else None


def _titles(tables: Sequence[Table]) -> dict[Table, str]:
    """The tables' names, after their folders' where that is needed to tell them apart."""
    titles = {table: table.name.lower() for table in tables}
    if len(set(titles.values())) == len(tables):
        return titles
    return {t: f"{as_path(t.source).parent.name.lower()}/{name}" for t, name in titles.items()}


def read_amber(tables: Sequence[Table], instruction: str) -> tuple[list[Example], LeftOut]:
    """AMBER's yes/no queries, from tables in which they are already joined to their answers."""
    for table in tables:
        if not (table.has("prompt") and table.has("truth")):
            has_queries = table.has("prompt")
            missing = "annotations.json" if has_queries else "query/query_all.json"
            raise next(iter(table)).error(
                f"there is no {'truth' if has_queries else 'query'!r}. AMBER comes in two files, "
                f"and {missing} was not given. "
                "Use --annotations=query/query_all.json,annotations.json."
            )
    examples, left_out = [], []
    for row in (row for table in tables for row in table):
        kind = row.text("kind").lower()
        if kind == "generative":
            left_out.append((row.evidence_name(), "generative queries"))
        else:
            kind = _AMBER_KINDS.get(kind, kind)
            examples.append(question(row, row.identifier("id"), instruction, kind=kind))
    return examples, left_out


def question(
    row: Row, id: str, instruction: str, *, subset: str = "", kind: str = "", category: str = ""
) -> Example:
    """A row's yes/no question, in the form in which the model is asked it."""
    image, written = row.evidence_name(), row.prompt()
    if row.turn > 1 and not (row.column("truth") or "").endswith(".assistant"):
        raise row.error("the conversation has several questions, but one label. Give each a row.")
    return Example(
        id=id,
        image_id=image,
        prompt=question_prompt(written, instruction),
        origin=row.origin,
        subset=subset,
        kind=kind,
        category=_object_of(plain_question(row), category),
        truth=row.boolean("truth"),
        as_written={
            "prompt": written_prompt(written, instruction),
            "category": _object_of(written, category),
        },
    )


def _object_of(text: str, given: str) -> str:
    asked = _EXISTENCE.match(text)
    return given or (asked[1].lower() if asked else "")


def plain_question(row: Row) -> str:
    """A row's prompt, without image markers and the like: the model's template places the image."""
    if prompt := plain_prompt(row.prompt()):
        return prompt
    raise row.error("the question has nothing but an image marker.")


def qualified(*parts: str) -> str:
    """An id that is unique across subsets, such as "random:1"."""
    return ":".join(filter(None, parts))
