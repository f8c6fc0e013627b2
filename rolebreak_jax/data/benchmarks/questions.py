"""Yes/no questions: POPE's, AMBER's, a user's own, and those that we write in POPE's manner."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from absl import logging

from rolebreak_jax.data.benchmarks.coco import shuffled
from rolebreak_jax.data.benchmarks.coco_files import read_annotations
from rolebreak_jax.data.benchmarks.example import Example, LeftOut
from rolebreak_jax.data.formats.evidence import image_name
from rolebreak_jax.data.formats.tables import Row, Table
from rolebreak_jax.errors import RoleBreakError, some_of
from rolebreak_jax.storage import as_path
from rolebreak_jax.text.prompts import plain_prompt, question_prompt, written_prompt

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


# Builds POPE's three subsets of yes/no questions from any COCO-format instances file.
#
# The rules are those of Li et al., 2023, "Evaluating Object Hallucination in Large Vision-Language
# Models". An image is asked about three categories that it shows and three that it does not. The
# subsets share the present categories, and differ in how they choose the absent ones.

SUBSETS = ("random", "popular", "adversarial")
_PAIRS = 3  # An image has this many questions with each answer, in each subset.
_TOO_FEW = f"images without {_PAIRS} present and {_PAIRS} absent categories"


class _Frequencies:
    """How many images show each category, and how many show each pair of categories."""

    def __init__(self, images: Iterable[set[str]]) -> None:
        self.alone: collections.Counter[str] = collections.Counter()
        self.together: collections.Counter[tuple[str, ...]] = collections.Counter()
        for present in images:
            self.alone.update(present)
            self.together.update(itertools.permutations(present, 2))

    def hardest(self, subset: str, partner: str, absent: Sequence[str]) -> str:
        """The absent category that `subset` asks about after the present category `partner`.

        `absent` is in a random order, and a tie goes to the first in it.
        """
        if subset == "popular":
            return max(absent, key=lambda name: self.alone[name])
        if subset == "adversarial":
            return max(absent, key=lambda name: self.together[partner, name])
        return absent[0]


def sample_pope(
    paths: Sequence[str], instruction: str, *, num_images: int, seed: int, fewest: int = _PAIRS
) -> tuple[list[Example], LeftOut, dict[str, object]]:
    """Samples images, and asks each of them six questions in each of POPE's subsets.

    Frequencies are counted over all the images in the files, so an image's questions do not
    depend on the size of the sample. A category that no image shows is never asked about,
    because it may simply not have been labelled. Nor is an image asked about a category that its
    labeller was unsure of.

    Args:
      paths: Instances files. Captions files among them are validated, but change nothing. A list
        of images among them replaces the sample.
      instruction: Follows each question on a new line, unless it is empty.
      num_images: The size of the sample. If fewer images qualify, all of them are used.
      seed: The seed of every random choice.
      fewest: An image must show this many categories. With under three, it gets fewer questions.

    Returns:
      The questions, one subset after another; the images that could not be asked about; and the
      settings that say where the answers came from.
    """
    found = read_annotations(paths)
    shown = {id: {name.lower() for name in found.objects.get(id, ())} for id in found.images}
    frequencies = _Frequencies(shown.values())
    categories = set(frequencies.alone)
    candidates = found.listed or shuffled(found.images, seed)
    fits = {
        id: len(shown[id]) >= fewest and len(found.ruled_out(id, categories)) >= _PAIRS
        for id in candidates
    }
    sample = [id for id in candidates if fits[id]][: None if found.listed else num_images]
    if not sample:
        raise RoleBreakError(
            f"POPE asks about images that show at least {fewest} categories and lack at least "
            f"{_PAIRS}, and there is no such image in {some_of(paths)}. The annotations use "
            f"{len(categories)} categories in all."
        )
    if not found.listed and len(sample) < num_images:
        logging.info("Only %d images qualify for POPE, so all of them are used.", len(sample))

    examples = []
    for subset, id in itertools.product(SUBSETS, sample):
        absent = shuffled(found.ruled_out(id, categories), f"{seed}:{id}")
        for present in shuffled(shown[id], f"{seed}:{id}")[:_PAIRS]:
            absent.remove(missing := frequencies.hardest(subset, present, absent))
            examples += [
                Example(
                    # The id names the question, so it means the same in every sample.
                    id=qualified(subset, id, category),
                    image_id=image_name(found.images[id]),
                    prompt=question_prompt(existence_question(category), instruction),
                    origin=found.images[id].origin,
                    subset=subset,
                    category=category,
                    truth=truth,
                )
                for category, truth in ((present, True), (missing, False))
            ]
    unfit = [id for id in found.listed if not fits[id]]
    return examples, [(image_name(found.images[id]), _TOO_FEW) for id in unfit], found.settings()


def existence_question(category: str) -> str:
    """POPE's wording. The first letter alone chooses the article, so it does ask for "a skis"."""
    return f"Is there {'an' if category[0] in 'aeiou' else 'a'} {category} in the image?"
