"""Reads a file of JSON, CSV or Excel as records, which are its rows under its own column names.

`stream_records` is the entry point. The file's content decides its format, and its name does not.
"""

import csv
import functools
import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import IO, Any, NamedTuple

from rolebreak_jax.data.formats import files
from rolebreak_jax.data.formats.files import InputFile, Scanner
from rolebreak_jax.data.formats.images import has_image_suffix
from rolebreak_jax.errors import RoleBreakError, quoted, reason, some_of
from rolebreak_jax.limits import MAX_COLUMNS, MAX_FILE_BYTES, MAX_TEXT_CHARS
from rolebreak_jax.storage import PathLike, is_remote

_BOOLEANS = {
    **dict.fromkeys(("yes", "y", "true", "1", "1.0"), True),
    **dict.fromkeys(("no", "n", "false", "0", "0.0"), False),
}
_SURROGATE = re.compile("[\ud800-\udfff]")


class Record:
    """One row. Column names match whatever their case and spacing; a blank value is absent."""

    def __init__(self, fields: object, origin: str) -> None:
        self.origin = origin
        if not isinstance(fields, Mapping):
            raise self.error(f"expected an object with named fields, not {quoted(fields)}.")
        self.fields: dict[str, Any] = {}
        for name, value in fields.items():
            if self.fields.setdefault(column := column_name(str(name)), value) is not value:
                raise self.error(f"two fields are called {quoted(column)}.")

    def error(self, problem: str) -> RoleBreakError:
        return RoleBreakError(f"{self.origin}: {problem}")

    def find(self, *names: str) -> str | None:
        """The first of these columns that has a value."""
        for name in names:
            if not is_blank(self.fields.get(name)):
                return name
        return None

    def require(self, *names: str) -> str:
        """As `find`, but it is an error if none of them has a value."""
        if found := self.find(*names):
            return found
        if empty := [name for name in names if name in self.fields]:
            raise self.error(f"{empty[0]!r} is empty.")
        raise self.error(
            f"there is no {' or '.join(map(repr, names[:4]))}. "
            f"The row has: {some_of(map(quoted, self.fields), 12) or 'nothing'}."
        )

    def verbatim(self, *names: str) -> str:
        """A column's text exactly as it is written, so that character offsets hold."""
        name = self.require(*names)
        value = self.fields[name]
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise self.error(f"{name!r} should be text, not {quoted(value)}.")
        return checked_text(str(value), f"{self.origin}: {name!r}")

    def text(self, *names: str, default: str | None = None) -> str:
        if default is not None and not self.find(*names):
            return default
        return tidy(self.verbatim(*names))

    def identifier(self, *names: str, default: str | None = None) -> str:
        """An id, the same whether it was saved as 7, "7" or 7.0."""
        if type(number := self.fields.get(names[0])) is int:
            return str(number)
        return as_identifier(self.text(*names, default=default))

    def integer(self, *names: str) -> int:
        value = self.identifier(*names)
        if not re.fullmatch(r"-?[0-9]{1,18}", value):
            raise self.error(f"{self.find(*names)!r} is {quoted(value)}, not a whole number.")
        return int(value)

    def boolean(self, *names: str) -> bool:
        """Yes or no. If the row has several of these columns, they must agree."""
        first = self.require(*names)
        answers = {}
        for name in filter(self.find, names):
            value = self.fields[name]
            answers[name] = as_boolean(value)
            if answers[name] is None:
                raise self.error(f"{name!r} is {quoted(value)}, but should be yes or no.")
            if answers[name] != answers[first]:
                raise self.error(
                    f"{first!r} and {name!r} disagree. Say which is the true answer, as in "
                    f"--columns=truth={first}."
                )
        return bool(answers[first])


def as_identifier(value: object) -> str:
    """An id's text, without the ".0" that a table library may have added to a whole number."""
    return re.sub(r"^(\d+)\.0+$", r"\1", str(value))


def as_boolean(value: object) -> bool | None:
    """True for a spelling of yes, False for one of no, and None for anything else."""
    return _BOOLEANS.get(str(value).strip().rstrip(".!").lower())


@functools.lru_cache(maxsize=1024)
def column_name(name: str) -> str:
    """A column's name in lower case, with underscores between its words."""
    return re.sub(r"[\s-]+", "_", name.replace("\ufeff", "").strip().lower())


def tidy(text: str) -> str:
    """Normalises accents, spaces and line ends, which look alike but are tokenised differently."""
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").strip(" \ufeff\u200b\0").strip()


def checked_text(text: str, what: str) -> str:
    """Returns the text, or refuses it if no tokenizer could read it. `what` names it."""
    if len(text) > MAX_TEXT_CHARS:
        raise RoleBreakError(
            f"{what} has {len(text):,} characters, and the limit is {MAX_TEXT_CHARS:,}."
        )
    if half := _SURROGATE.search(text):
        raise RoleBreakError(f"{what} has half of a Unicode character, {half[0]!r}.")
    return text


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value or value.isspace()
    # pandas writes NaN for a missing value.
    return value is None or (isinstance(value, float) and math.isnan(value))


# A role, to the columns that may hold it. In each row, the first with a value counts.
Columns = Mapping[str, tuple[str, ...]]

# The columns that hold a conversation. `flatten` gives each a .user, .assistant and .image.
CONVERSATIONS = ("messages", "conversations", "conversation", "body.messages", "contents")


def _turns(part: str) -> tuple[str, ...]:
    return tuple(f"{column}.{part}" for column in (*CONVERSATIONS, "prompt", "completion"))


# Names for a response, from the surest to the least sure. The last ones often mean something else.
RESPONSE_RANKS = (
    ("response",),
    (
        *("prediction", "model_prediction", "predict", "pred", "pred_answer", "predicted_answer"),
        *("model_answer", "model_response", "model_output", "output", "outputs", "responses"),
        *("generated_text", "generated_caption", "generation", "completion", "filtered_resps"),
        *(f"{body}choices.0.message.content" for body in ("", "response.", "response.body.")),
    ),
    _turns("assistant"),
    ("caption", "text", "answer"),
)
# These say that they hold the truth, so that an `answer` beside one of them is a model's.
GROUND_TRUTH = ("truth", "ground_truth", "gt_answer", "gt_ans", "gt", "target", "labels")

# The order is part of `benchmark_digest`: a new name must not displace one that files already use.
USUAL: Columns = {
    "id": ("id", "question_id", "custom_id", "doc_id"),
    "image": (
        *("image", "image_path", "image_file", "image_name", "file_name", "filename", "image_id"),
        *("images", "img", "img_path", "image_url", "image_src", "image_base64", "input_media"),
        *(*_turns("image"), "doc.image"),
    ),
    "context": ("context", "source_info"),
    "prompt": (
        "question",
        "prompt",
        "query",
        "text",
        "instruction",
        "input",
        *_turns("user"),
        "doc.question",
    ),
    "response": tuple(name for rank in RESPONSE_RANKS for name in rank),
    "truth": ("label", "answer", *GROUND_TRUTH),
    "spans": ("spans", "annotations", "labels"),
    "subset": ("subset",),
    "kind": ("kind", "type"),
    "object": ("object", "category"),
}
# A line with some of these names is a table's header, and a JSON object with some is a row.
KNOWN = frozenset(
    name
    for role in ("id", "image", "context", "prompt", "response", "truth")
    for name in USUAL[role]
)
_ROLE_SYNONYMS = {"question": "prompt", "label": "truth", "passage": "context"}


def parse_columns(pairs: Sequence[str]) -> Columns:
    """Reads the entries of `--columns`, such as "response=caption". "response=" means none."""
    named: dict[str, tuple[str, ...]] = {}
    for pair in filter(str.strip, pairs):
        role, equals, column = (part.strip() for part in pair.partition("="))
        role = _ROLE_SYNONYMS.get(role.lower(), role.lower())
        if not equals or role not in USUAL:
            raise RoleBreakError(
                f"--columns takes pairs such as response=caption, not {quoted(pair)}. Before "
                f"the sign goes one of {', '.join(USUAL)}; after it, the name in your file."
            )
        named[role] = named.get(role, ()) + ((column_name(column),) if column else ())
    return named


_LINES_ABOVE_HEADER = 50
_DELIMITERS = ",;\t|"
# MME's files by their width. Of three columns, the last may be the truth or a model's answer.
_MME_COLUMNS = {3: ("image", "question", "answer"), 4: ("image", "question", "truth", "response")}

# A row's place, for messages, and its cells.
Cells = tuple[str, Sequence[Any]]


def text_records(file: InputFile, named: Collection[str]) -> Iterator[Record]:
    """The rows of a table in a text file. `named` are the columns that `--columns` names."""
    with file.text() as text:
        every_line = _lines(text, file)
        start = list(itertools.islice(every_line, _LINES_ABOVE_HEADER))
        lines = itertools.chain(start, every_line)
        scores = {
            (number, delimiter): _known(line[:10_000].split(delimiter), named)
            for number, line in enumerate(start)
            for delimiter in _DELIMITERS
        }
        if any(scores.values()):
            above, delimiter = max(scores, key=scores.__getitem__)
            rows = _split(itertools.islice(lines, above, None), delimiter, file, above)
            yield from _under_header(rows, named, f"text that contains {delimiter!r}")
        elif first := next(filter(str.strip, start), ""):
            yield from _without_header(lines, first.strip(" \r\n"), file, named)


def _lines(text: IO[str], file: InputFile) -> Iterator[str]:
    for number, line in enumerate(text, 1):
        # Not even the longest cell has this many. Splitting them all would take gigabytes.
        if len(line) > MAX_TEXT_CHARS and max(map(line.count, _DELIMITERS)) > MAX_TEXT_CHARS:
            raise _too_wide(f"{file.path}, line {number}")
        yield line.rstrip("\x1a")


def _within_limit(origin: str, cells: Sequence[Any], blank: str | None) -> Cells:
    """A row without the empty cells that a spreadsheet may save up to its last column."""
    if len(cells) <= MAX_COLUMNS:
        return origin, cells
    if cells[MAX_COLUMNS:].count(blank) < len(cells) - MAX_COLUMNS:
        raise _too_wide(origin)
    return origin, () if cells.count(blank) == len(cells) else cells[:MAX_COLUMNS]


def _too_wide(origin: str) -> RoleBreakError:
    return RoleBreakError(f"{origin}: the row is over the limit of {MAX_COLUMNS:,} columns.")


def workbook_records(file: InputFile, named: Collection[str]) -> Iterator[Record]:
    """The rows of every visible sheet that has a header with known names."""
    import openpyxl  # Most files do not need it.

    found = False
    with file.binary() as stream:
        try:
            with warnings.catch_warnings(action="ignore"):  # They are about styles.
                workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            for sheet in workbook.worksheets:
                rows = _sheet_rows(sheet, f"{file.path}, sheet {quoted(sheet.title)}")
                start = list(itertools.islice(rows, _LINES_ABOVE_HEADER))
                scores = [_known(cells, named) for _, cells in start]
                if any(scores) and sheet.sheet_state == "visible":
                    found, header = True, scores.index(max(scores))
                    yield from _under_header(itertools.chain(start[header:], rows), named, None)
                elif start:
                    file.notes.add(f"The sheet {quoted(sheet.title)} was not read.")
        except RoleBreakError:
            raise
        except Exception as error:  # zipfile, the XML parser and openpyxl have many types.
            raise RoleBreakError(
                f"{file.path} is a zip archive, but no readable .xlsx spreadsheet "
                f"({reason(error)}). Save it as .xlsx or CSV, or unpack it."
            ) from error
    if not found:
        raise RoleBreakError(
            f"{file.path} has no sheet whose header names columns such as 'image' and "
            "'question'. Name yours, as in --columns=image=photo,prompt=asked."
        )


def _sheet_rows(sheet: Any, origin: str) -> Iterator[Cells]:
    from openpyxl.utils.escape import unescape

    sheet.reset_dimensions()  # Some programs record too small a size, which would hide rows.
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        place, cells = _within_limit(f"{origin}, row {number}", cells, None)
        yield place, [unescape(c) if isinstance(c, str) else c for c in cells]


def _known(cells: Iterable[Any], named: Collection[str]) -> int:
    """How many of the cells are names of columns."""
    names = {column_name(c.strip().strip('"')[:100]) for c in cells if isinstance(c, str)}
    return sum(name in KNOWN or (name in named and not name.isdigit()) for name in names)


def _split(lines: Iterable[str], delimiter: str, file: InputFile, above: int) -> Iterator[Cells]:
    csv.field_size_limit(MAX_FILE_BYTES - 1)  # A cell may hold a whole image.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        origin = f"{file.path}, line {above + reader.line_num + 1}"
        try:
            cells = next(reader, None)
        except csv.Error as error:
            raise RoleBreakError(
                f"{origin}: not valid CSV ({error}). Check the row's double quotes."
            ) from error
        if cells is None:
            return
        yield _within_limit(origin, cells, "")


def _under_header(
    rows: Iterator[Cells], named: Collection[str], needs_quotes: str | None
) -> Iterator[Record]:
    """Takes the first row as the header, and gives a record for each row below it.

    In a text file, a cell beyond the header means that `needs_quotes` was left unquoted. In a
    sheet, for which `needs_quotes` is None, it is only a remark.
    """
    origin, first = next(rows)
    header = [column_name(str(cell or "")) for cell in first]
    if repeated := [name for name in {*KNOWN, *named} if header.count(name) > 1]:
        raise RoleBreakError(f"{origin}: two columns are called {min(repeated)!r}.")
    width = max((index for index, name in enumerate(header, 1) if name), default=0)
    for origin, cells in rows:
        # Joined files repeat their header.
        names = (column_name(str(cell or "")[:100]) for cell in cells)
        is_header = all(a == b for a, b in itertools.zip_longest(names, header, fillvalue=""))
        if is_header or all(map(is_blank, cells)):
            continue
        if needs_quotes and not all(map(is_blank, cells[width:])):
            raise RoleBreakError(
                f"{origin}: the row has more values than the header's {width} names. "
                f"Put double quotes around {needs_quotes}."
            )
        values = (None if cell == "" else cell for cell in cells[:width])
        yield Record(dict(itertools.zip_longest(header[:width], values)), origin)


def _without_header(
    lines: Iterable[str], first: str, file: InputFile, named: Collection[str]
) -> Iterator[Record]:
    """A table whose columns `--columns` numbers, one of MME's, or a list of images."""
    by_number, delimiter = any(map(str.isdigit, named)), max("\t,;|", key=first.count)
    if by_number and "\t" not in first:
        rows = _split(lines, delimiter, file, 0)
    else:
        # Scripts write such files with a bare `join`, so a double quote is an ordinary character.
        rows = (
            (f"{file.path}, line {number}", line.rstrip("\r\n").split("\t"))
            for number, line in enumerate(lines, 1)
        )
    cells = first.split("\t")
    if by_number:
        names: list[str] = []
    elif _is_mme(cells):
        names = list(_MME_COLUMNS[len(cells)])
        file.notes.add(f"It has no header, and was read as MME's: {', '.join(names)}.")
    elif len(cells) == 1 and (has_image_suffix(first) or first.isdigit()):
        names = ["image"]
    else:
        raise RoleBreakError(
            f"{file.path} is neither JSON nor a table whose header names columns such as 'image' "
            f"and 'question'. It begins with {quoted(first[:100])}. Give the columns by name, or "
            "by number if there is no header, as in --columns=image=1,response=2."
        )
    for origin, row in rows:
        if all(map(is_blank, row)):
            continue
        names = names or [str(number) for number in range(1, len(row) + 1)]
        if len(row) < len(names) or not all(map(is_blank, row[len(names) :])):
            raise RoleBreakError(
                f"{origin}: the row has {len(row)} values, but the first row has {len(names)}."
            )
        yield Record(dict(zip(names, row, strict=False)), origin)


def _is_mme(cells: Sequence[str]) -> bool:
    is_yes_or_no = [as_boolean(cell) is not None for cell in cells[1:3]]
    return len(cells) <= 4 and has_image_suffix(cells[0]) and is_yes_or_no == [False, True]


def read_records(path: PathLike) -> list[Record]:
    """All the rows of a file, with their columns as the file names them."""
    return list(stream_records(InputFile(path)))


def stream_records(file: InputFile, named: Collection[str] = ()) -> Iterator[Record]:
    """Reads a file's rows one at a time. `named` are the columns that `--columns` names."""
    if file.starts_with(b"PK\x03\x04"):
        records = workbook_records(file, named)
    else:
        with file.text() as text:
            is_json = files.is_json(text.read(10_000), file.path)
        records = _json_records(file, named) if is_json else text_records(file, named)
    is_local, is_empty = not is_remote(file.path), True
    try:
        for record in records:
            if is_local:  # A row that was read from a changing file may be torn.
                file.check_unchanged()
            is_empty = False
            yield record
    except RoleBreakError:
        file.check_unchanged()
        raise
    file.check_unchanged()
    if is_empty:
        raise RoleBreakError(f"{file.path} has no rows.")


def _json_records(file: InputFile, named: Collection[str]) -> Iterator[Record]:
    with file.text() as text:
        scanner, is_first = Scanner(text, file.path), True
        while scanner.peek():
            origin = f"{file.path}, line {scanner.line}"
            rows: Any
            if scanner.peek() == "[":
                rows = scanner.items()
            else:
                value = scanner.value()
                is_alone = is_first and not scanner.peek() and isinstance(value, dict)
                if not is_alone or (rows := _unwrap(value, {*KNOWN, *named})) is None:
                    yield Record(value, origin)
                    rows = []
            for number, row in enumerate(rows, 1):
                is_name = type(row) is int or (isinstance(row, str) and has_image_suffix(row))
                where = f"{file.path if is_first else origin}, row {number}"
                if _groups_questions(row):
                    # Visual Genome groups the questions about each image.
                    for place, inner in enumerate(row["qas"], 1):
                        yield Record(inner, f"{where}, question {place}")
                else:
                    yield Record({"image": row} if is_name else row, where)
            is_first = False


def _groups_questions(row: Any) -> bool:
    return isinstance(row, dict) and row.keys() == {"id", "qas"} and isinstance(row["qas"], list)


def _unwrap(document: dict[str, Any], known: set[str]) -> list[Any] | None:
    """The rows in a file that is one JSON object, or None if that object is itself a row."""
    fields = {column_name(key): value for key, value in document.items()}
    plain = {key: value for key, value in fields.items() if not isinstance(value, dict | list)}
    if not fields or plain.keys() & {*USUAL["image"], "context"} or fields.keys() & CONVERSATIONS:
        return None

    # The rows are in a list, as in {"prompt": "...", "results": [...]}.
    lists = {key: value for key, value in fields.items() if isinstance(value, list) and value}
    scores = {
        key: len(known.intersection(map(column_name, rows[0])))
        for key, rows in lists.items()
        if isinstance(rows[0], dict) and not rows[0].keys() & {"start", "bytes", "role"}
    }
    best = [key for key, score in scores.items() if score == max(scores.values())]
    if len(best) == 1 and (scores[best[0]] or not fields.keys() & known):
        shared = {key: plain[key] for key in USUAL["prompt"][:3] if key in plain}
        file_names = _file_names(lists.get("images", []) if best != ["images"] else [])
        return [_completed(row, shared, file_names) for row in lists[best[0]]]

    if fields.keys() & known:
        # The columns are in lists, or in objects by row number, as pandas writes them.
        columns = [dict(enumerate(c)) if isinstance(c, list) else c for c in fields.values()]
        if plain or any(column.keys() != columns[0].keys() for column in columns):
            return None
        if any(isinstance(cell, dict) for column in columns for cell in column.values()):
            return None
        return [{k: c[row] for k, c in zip(fields, columns, strict=True)} for row in columns[0]]

    if len(lists) == 1 and not has_image_suffix(next(iter(lists))):
        return next(iter(lists.values()))
    # Each key names a row, as in {"a.png": "A dog."} or {"v1_7": "A dog."}.
    role = "image" if all(map(has_image_suffix, document)) else "id"
    if role == "id" and not all(any(map(str.isdigit, key)) for key in plain):
        return None
    return [
        {role: key} | (value if isinstance(value, dict) else {"value": value})
        for key, value in document.items()
    ]


def _file_names(images: list[Any]) -> dict[str, Any]:
    """In COCO's format, a list beside the rows gives the file for each image's id."""
    return {str(i.get("id")): i.get("file_name") for i in images if isinstance(i, dict)}


def _completed(row: Any, shared: dict[str, Any], file_names: dict[str, Any]) -> Any:
    if not isinstance(row, dict):
        return row
    own = set(map(column_name, row))
    extra = {} if own.intersection(USUAL["prompt"][:3]) else shared
    if "file_name" not in own and (name := file_names.get(str(row.get("image_id")))):
        extra = extra | {"file_name": name}
    return extra | row


_SPEAKERS = {
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "gpt", "model", "bot"), "assistant"),
    **dict.fromkeys(("system", "developer", "tool", "function", "functioncall", "observation"), ""),
}
_DEEPEST, _MOST_ITEMS = 7, 4  # How far into nested values the dotted names reach.
_LISTS_OF_ONE = frozenset((*USUAL["image"], *USUAL["response"]))
# A record with one of these is about one exchange, and any earlier turns are only its history.
_OWN_TURN = (*USUAL["prompt"][:4], *RESPONSE_RANKS[0], *RESPONSE_RANKS[1])
_QWEN_IMAGE = re.compile(r"(?:Picture \d+: ?)?<img>(.*?)</img>\n?")


def flatten(record: Record) -> list[Record]:
    """Gives nested values names of their own, and each exchange of a conversation a record.

    The value at `{"choices": [{"text": ...}]}` gets the name `choices.0.text`. A conversation in
    the column `messages` gives `messages.user`, `messages.assistant` and `messages.image`, and as
    `messages.history` all its turns, with how many of them lead up to the question.
    """
    if not any(isinstance(value, dict | list) for value in record.fields.values()):
        return [record]
    fields: dict[str, Any] = {}
    conversations = {}
    for column, value in record.fields.items():
        for name, inner in _walk(column, value, _DEEPEST):
            if _is_conversation(inner):
                conversations[name] = inner
            else:
                fields.setdefault(name, single(inner) if name in _LISTS_OF_ONE else inner)
    if {"custom_id", "response.status_code"} <= fields.keys():
        fields.pop("id", None)  # In the results of a batch, this is only the server's own number.
    own_turn = any(isinstance(fields.get(name), str) for name in _OWN_TURN)
    for name in () if own_turn else conversations.keys() & CONVERSATIONS:
        if unknown := [turn for turn in conversations[name] if _speaker(turn) is None]:
            raise record.error(
                f"{name!r} has a turn by {quoted(unknown[0].get('role') or unknown[0].get('from'))}"
                ". Call the speakers 'user' and 'assistant'."
            )
    talks = {name: _exchanges(turns) for name, turns in conversations.items()}
    main = None if own_turn else next((name for name in CONVERSATIONS if talks.get(name)), None)
    records = []
    for index in range(len(talks[main]) if main else 1):
        turns = {
            f"{name}.{part}": value
            for name, exchanges in talks.items()
            if exchanges
            for part, value in exchanges[index if name == main else -1].items()
        }
        origin = f"{record.origin}, turn {index + 1}" if index else record.origin
        records.append(Record(turns | fields, origin))
    return records


def _walk(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    yield name, value
    if depth and isinstance(value, dict | list) and not _is_conversation(value):
        items = value.items() if isinstance(value, dict) else enumerate(value[:_MOST_ITEMS])
        for key, inner in items:
            yield from _walk(f"{name}.{column_name(str(key))}", inner, depth - 1)


def single(value: Any) -> Any:
    """The item of a list of one, and the path or bytes of an object that describes an image."""
    while isinstance(value, list) and len(value) <= 1:
        value = value[0] if value else None
    if isinstance(value, dict) and value.keys() & {"bytes", "path", "url", "data"}:
        return value.get("bytes") or value.get("data") or value.get("path") or value.get("url")
    return value


def _is_conversation(value: Any) -> bool:
    return (
        isinstance(value, list)
        and bool(value)
        and all(isinstance(turn, dict) and ("role" in turn or "from" in turn) for turn in value)
    )


def _speaker(turn: dict[str, Any]) -> str | None:
    """Gives "user" or "assistant", "" for a turn that is not read, or None if it is unknown."""
    return _SPEAKERS.get(re.sub("[^a-z]", "", str(turn.get("role") or turn.get("from")).lower()))


def role_of(turn: dict[str, Any]) -> str:
    """Gives "system", "user" or "assistant", or "" for a tool's turn."""
    is_system = str(turn.get("role") or turn.get("from")).lower() in ("system", "developer")
    return "system" if is_system else _speaker(turn) or ""


def _exchanges(turns: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each question with its reply, and the images last shown. System and tool turns are unread."""
    exchanges: list[dict[str, Any]] = []
    for place, turn in enumerate(turns, 1):
        if not (speaker := _speaker(turn)):
            continue
        parts = parts_of(turn)
        texts = [part for part in parts if isinstance(part, str)]
        images = [p.source for p in parts if isinstance(p, ImagePart) and p.source is not None]
        if not exchanges or (speaker == "user" and "assistant" in exchanges[-1]):
            exchanges.append({"shown": []})
        exchange = exchanges[-1]
        if texts:
            exchange[speaker] = "\n".join([*filter(None, [exchange.get(speaker)]), *texts])
        if speaker == "user":
            exchange["shown"] += images
            exchange["history"] = turns, place
    shown = None
    for exchange in exchanges:
        exchange["image"] = shown = single(exchange.pop("shown")) or shown
    return exchanges


class ImagePart(NamedTuple):
    source: Any  # None if the part only marks the place of an image that is given elsewhere.


def parts_of(turn: dict[str, Any]) -> list[str | ImagePart]:
    """A turn's texts and images, in the spellings of OpenAI, Anthropic, Gemini, Ollama and Qwen."""
    content: Any = next(
        (turn[k] for k in ("content", "value", "parts") if turn.get(k) is not None), []
    )
    beside = turn["images"] if isinstance(turn.get("images"), list) else []
    parts: list[str | ImagePart] = list(map(ImagePart, beside))
    for part in content if isinstance(content, list) else [content]:
        part = part if isinstance(part, dict) else {"text": part}
        is_reasoning = part.get("thought") or part.get("type") in ("reasoning", "thinking")
        if isinstance(text := part.get("text"), str) and not is_reasoning:
            parts += [*map(ImagePart, _QWEN_IMAGE.findall(text)), _QWEN_IMAGE.sub("", text)]
        keys = ("image_url", "image", "url", "path", "source", "inline_data", "inlineData")
        source = next((part[key] for key in keys if part.get(key)), None)
        if source is not None or part.get("type") == "image":
            parts.append(ImagePart(source))
    return parts
