"""The benchmarks for single words: open questions, pairs of captions, and photographs alone."""

import dataclasses
import difflib
import re
from collections.abc import Iterator, Sequence

from rolebreak_jax.data.benchmarks.example import Example, LeftOut
from rolebreak_jax.data.benchmarks.questions import plain_question, qualified
from rolebreak_jax.data.formats.files import from_system
from rolebreak_jax.data.formats.folders import list_pictures
from rolebreak_jax.data.formats.records import GROUND_TRUTH, Columns, tidy
from rolebreak_jax.data.formats.tables import Row, Table
from rolebreak_jax.errors import RoleBreakError, quoted
from rolebreak_jax.text.agreement import normal_words
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.prompts import question_prompt
from rolebreak_jax.units import WORD, Span

_ANSWER_COLUMNS = ("answers", "direct_answers", *GROUND_TRUTH, "answer", "label")
_QUESTION_KINDS = {
    "colour": re.compile(r"what (?:is the |are the )?colou?rs?\b", re.IGNORECASE),
    "count": re.compile(r"how many\b", re.IGNORECASE),
}
_TRUE_COLUMNS = ("caption", "positive_caption", "true_caption")
_FALSE_COLUMNS = ("negative_caption", "false_caption")
# Where less of two captions is the same, nothing shows which of the differences is the false one.
_LEAST_SHARED = 0.5


def read_photographs(folder: str | None, prompt: str) -> tuple[list[Example], LeftOut]:
    """An example for each picture in a folder, which has no caption and no labels yet."""
    if not (folder and (names := (listing := list_pictures(folder)).pictures)):
        raise RoleBreakError("--benchmark=unlabelled needs a folder of photographs, as --images.")
    examples = [
        Example(id=name, image_id=name, prompt=prompt, origin=folder)
        for name in map(from_system, names)
    ]
    return examples, [("", what) for what in listing.others.values()]


def read_vqa(
    tables: Sequence[Table], instruction: str, named: Columns
) -> tuple[list[Example], LeftOut]:
    """Open questions with people's answers. `named` has the columns that `--columns` names."""
    examples, left_out = [], []
    for index, table in enumerate(tables, 1):
        for row in table:
            image, question = row.evidence_name(), plain_question(row)
            answers = _answers(row, named.get("truth") or _ANSWER_COLUMNS)
            if 2 * sum(normal_words(a) in (("yes",), ("no",)) for a in answers) > len(answers):
                left_out.append((image, "yes/no questions, which --benchmark=custom reads"))
                continue
            kinds = (kind for kind, start in _QUESTION_KINDS.items() if start.match(question))
            id = row.identifier("qa_id") if row.has("qa_id") else row.id()
            example = Example(
                id=qualified(str(index) if len(tables) > 1 else "", id),
                image_id=image,
                prompt=question_prompt(question, instruction),
                origin=row.origin,
                kind=row.text("kind", next(kinds, "other")),
                answers=answers,
                unsure=frozenset([WORD.DISPUTED]),
            )
            examples.append(example)
    return examples, left_out


def _answers(row: Row, columns: Sequence[str]) -> tuple[str, ...]:
    """People's answers: one text, or a list of texts or of VQA's objects."""
    records = [each.record for each in (row, row.partner) if each]
    values = [record.fields[name] for name in columns for record in records if record.find(name)]
    if not values:
        raise row.error(
            "there is no 'answer' or 'answers'. Give VQA's annotations file beside its questions, "
            "or name the column, as in --columns=truth=gold."
        )
    value = values[0]
    if isinstance(value, str) and value.lstrip().startswith("["):
        raise row.error(f"{quoted(value)} is a list inside a text. Give lists in a JSON file.")
    listed = value if isinstance(value, list) else [value]
    answers = [each.get("answer") if isinstance(each, dict) else each for each in listed]
    if not answers or any(type(answer) not in (str, int, float) for answer in answers):
        raise row.error(f"the answers should be a text or a list of texts, not {quoted(value)}.")
    # A table library may have saved the count 2 as 2.0.
    return tuple(re.sub(r"^(\d+)\.0$", r"\1", tidy(str(answer))) for answer in answers)


def read_pairs(
    tables: Sequence[Table], prompt: str, named: Columns
) -> tuple[list[Example], LeftOut]:
    """Both captions of each pair, with labels on the claims in which they differ."""
    examples, left_out, lexicon = [], [], Lexicon()
    for index, table in enumerate(tables, 1):
        for row in table:
            image = row.evidence_name()
            true = row.record.text(*named.get("response") or _TRUE_COLUMNS)
            false = row.record.text(*_FALSE_COLUMNS)
            sides = list(_differences(true, false, lexicon))
            if not any(spans for _, spans in sides):
                left_out.append((image, "pairs that differ in no claim, or in most of their words"))
            for (caption, spans), name in zip(sides, ("true", "false"), strict=False):
                example = Example(
                    id=qualified(str(index) if len(tables) > 1 else "", f"{row.id()}-{name}"),
                    image_id=image,
                    prompt=row.prompt(prompt),
                    origin=row.origin,
                    kind=row.text("kind", table.name),
                    response=caption,
                    spans=spans,
                )
                examples += [example] if spans else []
    return examples, left_out


def _differences(true: str, false: str, lexicon: Lexicon) -> Iterator[tuple[str, tuple[Span, ...]]]:
    """Yields each caption with the claims that the other lacks in that place."""
    words = [list(re.finditer(r"[^\W_]+", caption)) for caption in (true, false)]
    first, second = ([word[0].lower() for word in side] for side in words)
    matcher = difflib.SequenceMatcher(None, first, second, autojunk=False)
    if matcher.ratio() < _LEAST_SHARED:
        return
    for side, caption in enumerate((true, false)):
        blocks = matcher.get_matching_blocks()
        shared = {block[side] + offset for block in blocks for offset in range(block.size)}
        changed = [word.start() for i, word in enumerate(words[side]) if i not in shared]
        yield (
            caption,
            tuple(
                dataclasses.replace(claim, hallucinated=bool(side))
                for claim in WORD.find(caption, lexicon, finished=True)
                if not claim.denied and any(claim.start <= at < claim.end for at in changed)
            ),
        )
