"""Surveys what each of a file's columns holds, and decides which column plays which role.

Most names say it themselves. Three do not: `text` is the question in POPE's files and the answer in
LLaVA's, `answer` is the truth in a dataset and the model's in a results file, and `caption` may be
a reference. The other columns and the values settle most cases. The rest become doubts, which stop
any command that needs the role, with the `--columns` that would settle them.
"""

import dataclasses
import re
import shlex
from collections.abc import Iterable, Sequence
from typing import Any

from rolebreak_jax.data.formats.evidence import StoredImage, is_embedded
from rolebreak_jax.data.formats.images import has_image_suffix
from rolebreak_jax.data.formats.records import (
    GROUND_TRUTH,
    RESPONSE_RANKS,
    USUAL,
    Columns,
    Record,
    as_boolean,
    is_blank,
)

_SAMPLE = 200  # Values of each column that are looked at. The rest are only counted.
_MOST_COLUMNS = 5000  # Nested objects may have new keys in every row.
_PROMPT = re.compile(
    r"\s*(<image>|(please|describe|tell|write|give|provide|generate|list|explain|name|count|answer"
    r"|identify|caption|summari[sz]e|sum up|analy[sz]e|look at|what|how many|is there|are there)\b"
    r"(?!:)|\u8bf7|\u63cf\u8ff0|[^.!\n\u3002]*[?\uff1f])",
    re.IGNORECASE,
)
# Three words, a sentence's last mark, or a few characters of a script without spaces.
_PROSE = re.compile(r"\w\W* +\S+ +\S*\w|[^\W\d][.!?]\s*$|[\u3040-\u9fff]{3}")
_YES_OR_NO = re.compile(r"\W*(yes|no)\b", re.IGNORECASE)


@dataclasses.dataclass
class Column:
    filled: int = 0  # Rows in which it is not blank.
    has_text: bool = False  # Whether any row has a string or a number in it, even an empty one.
    # How many of the sampled values are of each kind. A value may be of several.
    kinds: dict[str, int] = dataclasses.field(default_factory=dict)

    def some(self, *kinds: str) -> bool:
        return any(kind in self.kinds for kind in kinds)

    def mostly(self, kind: str) -> bool:
        return 2 * self.kinds.get(kind, 0) > min(self.filled, _SAMPLE)


@dataclasses.dataclass
class Survey:
    rows: int
    columns: dict[str, Column]
    answers_as_labelled: int = 0  # Rows whose `answer` and `label` say the same yes or no.


def survey(records: Iterable[Record]) -> Survey:
    found = Survey(0, {})
    for record in records:
        found.rows += 1
        answer, label = (as_boolean(record.fields.get(name)) for name in ("answer", "label"))
        found.answers_as_labelled += answer is not None and answer == label
        for name, value in record.fields.items():
            if (column := found.columns.get(name)) is None:
                if "." in name and len(found.columns) >= _MOST_COLUMNS:
                    continue
                column = found.columns[name] = Column()
            blank = is_blank(value)
            column.filled += not blank
            column.has_text |= isinstance(value, str if blank else str | int | float)
            if not blank and column.filled <= _SAMPLE:
                for kind in _kinds(value):
                    column.kinds[kind] = column.kinds.get(kind, 0) + 1
    return found


def _kinds(value: Any) -> list[str]:
    if is_embedded(value):
        return ["embedded", "stored"] if isinstance(value, StoredImage) else ["embedded"]
    if isinstance(value, list | dict):
        return ["list" if isinstance(value, list) else "object"]
    kinds = ["boolean"] if as_boolean(value) is not None else []
    if not isinstance(value, str):
        return kinds
    if has_image_suffix(value):
        return ["image"]
    patterns = {"prompt": _PROMPT.match, "prose": _PROSE.search, "yes or no": _YES_OR_NO.match}
    return [*kinds, "string", *(kind for kind, test in patterns.items() if test(value[:500]))]


_RESPONSE_LIKE = re.compile(r"answer|resp|pred|output|caption|generat|result|repl|descri|complet")
_PROMPT_LIKE = re.compile(r"prompt|question|query|instruction")
# Names of references and of bookkeeping, which hold no response whatever their values look like.
_NOT_A_RESPONSE = re.compile(
    r"(^|[_.])(gt|ground|gold|ref|references?|labels?|notes?|comments?|remarks?|hint|system|error"
    r"|source|licen[cs]e|title|author|date|time|(sub)?category|topic|task|split|spans|denied)([_.]|$)"
    r"|(^|[_.])(id|name|type|path|file|url|hash|reason|format)$"
)


@dataclasses.dataclass(frozen=True)
class Layout:
    columns: Columns  # For every role, the columns of this file that play it. There may be none.
    doubts: dict[str, str]  # For a role that could not be settled, what to tell the user.


def choose_layout(found: Survey, named: Columns) -> Layout:
    """Gives each role its columns: those in `named`, from `--columns`, or else the usual ones."""
    taken = {name for names in named.values() for name in names}
    free = {name: column for name, column in found.columns.items() if name not in taken}
    columns = {role: [name for name in names if name in free] for role, names in USUAL.items()}
    # A dataset's column of images may have any name.
    stored = [name for name, column in free.items() if column.some("stored")]
    if stored and "image" not in named:
        others = [name for name in columns["image"] if name not in stored]
        columns["image"] = ["image"] if "image" in stored else stored
        columns["image"] += [name for name in ("image_source", *others) if name in free]
    columns["prompt"] = [
        name for name in columns["prompt"] if name != "input" or free[name].some("prompt", "prose")
    ]
    columns["spans"] = [n for n in columns["spans"] if n != "labels" or free[n].some("list")]
    columns["truth"] = _truth(columns["truth"], free)
    columns |= {role: list(names) for role, names in named.items()}

    doubts = {}
    if len(stored) > 1 and "image" not in (*stored, *named):
        doubts["image"] = f"it has several columns of images. {_choose('image', stored)}."
    if "response" not in named:
        columns["response"], doubt = _response(found, free, columns, "truth" in named)
        doubts |= {"response": doubt} if doubt else {}
        if columns["response"][:1] == ["text"]:
            columns["prompt"] = [name for name in columns["prompt"] if name != "text"]
    if "prompt" not in named and not any(_filled(found, columns["prompt"])):
        asking = [
            name
            for name in _unread(free, columns)
            if free[name].mostly("prompt")
            or (_PROMPT_LIKE.search(name) and free[name].some("prose"))
        ]
        if asking:
            doubts["prompt"] = _doubt("prompt", asking, "to use --prompt for every row")
    if "prompt" not in named and columns["prompt"][:2] == ["instruction", "input"]:
        doubts["prompt"] = _doubt("prompt", ["instruction", "input"], "to use --prompt instead")
    return Layout({role: tuple(names) for role, names in columns.items()}, doubts)


def _truth(names: list[str], free: dict[str, Column]) -> list[str]:
    # A `target` or the like that never says yes or no is something else, such as an object's name.
    names = [
        name
        for name in names
        if name in ("label", "answer", "truth") or free[name].some("boolean", "yes or no")
    ]
    if any(free[name].filled for name in names if name in GROUND_TRUTH):
        return [name for name in names if name != "answer"]
    return names


def _response(
    found: Survey, free: dict[str, Column], columns: dict[str, list[str]], truth_is_named: bool
) -> tuple[list[str], str | None]:
    """The columns that hold the response, or else none and perhaps a doubt."""
    has_image = any(_filled(found, columns["image"] + columns["context"]))
    other_prompts = sum(_filled(found, [name for name in columns["prompt"] if name != "text"]))
    truths = [n for n in USUAL["truth"] if n != "answer" and n in free and free[n].filled]
    yes_no_truths = [name for name in truths if free[name].some("boolean", "yes or no")]
    if "answer" in free and free["answer"].mostly("boolean"):
        # An object's name is not the truth of a yes or no. And a `label` that always agrees with
        # the `answer` may be the same truth twice.
        repeats = found.answers_as_labelled == found.rows
        truths = [name for name in yes_no_truths if name != "label" or not repeats]
    other_truth = truth_is_named or bool(truths)
    ranks = [
        [name for name in rank if name in free and free[name].has_text] for rank in RESPONSE_RANKS
    ]
    ranks[1] = [name for name in ranks[1] if not free[name].mostly("image")]
    # Beside a yes/no question and its truth, a `caption` that never answers describes the image.
    unsure = [
        name
        for name in ranks[-1]
        if name == "caption" and yes_no_truths and other_prompts
        if not free[name].some("yes or no")
    ]
    if "text" in ranks[-1]:
        text = free["text"]
        beside_prompt = other_prompts + text.filled > found.rows or not text.filled
        if not beside_prompt and text.mostly("prompt"):
            ranks[-1].remove("text")
        elif text.mostly("prompt") or (has_image and not beside_prompt):
            unsure.append("text")
    if "answer" in ranks[-1] and not other_truth:
        # A file that holds its own images is a dataset, whose yes or no is the truth.
        is_dataset = any(free[name].some("embedded") for name in columns["image"] if name in free)
        if is_dataset and free["answer"].mostly("boolean"):
            ranks[-1].remove("answer")
        else:
            unsure.append("answer")

    best = next((rank for rank in ranks if rank), [])
    unread = _unread(free, columns | {"response": best})
    named_like_one = [name for name in unread if _RESPONSE_LIKE.search(name)]
    reads_like_one = [
        name
        for name in unread
        if free[name].some("prose", "yes or no") and not free[name].mostly("prompt")
    ]
    if not best:
        rivals = [name for name in named_like_one if free[name].some("string")] + reads_like_one
        rivals += [name for name in ["response"] if name in free and free[name].filled]
    elif best in ranks[2:]:
        # A `caption` or a conversation's reply may be the reference for what stands beside it.
        rivals = [name for name in named_like_one if name in reads_like_one]
    else:
        rivals = []
    if len(best) == 1 and best[0] not in unsure and not rivals:
        # Files that were joined end to end may each have their own name for it.
        return list(dict.fromkeys([*best, *ranks[0], *ranks[1], *ranks[2]])), None
    if not best and not rivals:
        return [], None
    return [], _doubt("response", [*best, *rivals], "to have the model write its own")


def _filled(found: Survey, names: Sequence[str]) -> list[int]:
    return [found.columns[name].filled for name in names if name in found.columns]


def _unread(free: dict[str, Column], columns: dict[str, list[str]]) -> list[str]:
    """The columns that have no role, are part of none that has, and are not plainly bookkeeping."""
    read = {name for names in columns.values() for name in names}
    return [
        name
        for name in free
        if name not in read
        and name.partition(".")[0] not in read
        and not _NOT_A_RESPONSE.search(name)
        # A column called `model` or `base_model` holds either a model's name or what it said.
        and not (name.endswith("model") and not free[name].some("prose", "yes or no"))
    ]


def _doubt(role: str, candidates: Sequence[str], without: str) -> str:
    names = list(dict.fromkeys(candidates))[:4]
    return (
        f"{' or '.join(map(repr, names))} may hold the {role}. {_choose(role, names)}, or "
        f"--columns={role}= {without}."
    )


def _choose(role: str, names: Sequence[str]) -> str:
    return "Give " + " or ".join(shlex.quote(f"--columns={role}={name}") for name in names)
