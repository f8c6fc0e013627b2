"""Records from rows of cells: CSV and its relatives, lists of images, and Excel workbooks."""

import csv
import itertools
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from rolebreak_jax.data.formats.files import MAX_FILE_BYTES, InputFile, quoted
from rolebreak_jax.data.formats.images import has_image_suffix
from rolebreak_jax.data.formats.names import KNOWN
from rolebreak_jax.data.formats.records import Record, as_boolean, column_name, is_blank
from rolebreak_jax.errors import RoleBreakError, reason

_LINES_ABOVE_HEADER = 50
_DELIMITERS = ",;\t|"
# MME's files by their width. Of three columns, the last may be the truth or a model's answer.
_MME_COLUMNS = {3: ("image", "question", "answer"), 4: ("image", "question", "truth", "response")}

# A row's place, for messages, and its cells.
Cells = tuple[str, Sequence[Any]]


def text_records(file: InputFile, named: Collection[str]) -> Iterator[Record]:
    """The rows of a table in a text file. `named` are the columns that `--columns` names."""
    with file.text() as text:
        every_line = (line.rstrip("\x1a") for line in text)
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
        yield f"{origin}, row {number}", [unescape(c) if isinstance(c, str) else c for c in cells]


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
        yield origin, cells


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
