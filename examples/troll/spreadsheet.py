"""Reading CSV tables as spreadsheets save them, with errors that name the file and line."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

from pyomo_dw.errors import InputError
from pyomo_dw.model.files.cells import as_text, from_text
from pyomo_dw.model.files.saving import save_text

MAX_BYTES = 32 * 2**20  # over five times the tables of 80 clusters at the paper's resolution
LARGEST = 1e9  # beyond any rate or pressure, and within what a solver can scale
_HEADER_LINES = 50  # titles and notes may precede the header
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
_ERROR_VALUE = re.compile(r"#([A-Z]+/[A-Z]+|NV|\S+[!?]|##+)")  # such as #N/A and #REF!
_UNIT = re.compile(r"[^\W\d]{2}|/")  # what no number has
_MARK_NAMES = {".": "point", ",": "comma"}


class Unit(NamedTuple):
    name: str
    spellings: str  # a pattern for it in lower case, without spaces or punctuation other than /


def fold(name: str) -> str:
    """The form in which names are compared: letter case and spacing do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def read_text(path: Path) -> str:
    """The file as text, in UTF-8 or the encoding that its byte-order mark gives."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}). Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: larger than {MAX_BYTES // 2**20} MiB. Use coarser tables.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not Unicode text. Save it as UTF-8.") from None
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: dict[str, str]
    decimal: str  # the table's decimal mark; empty where nothing in the table settles it

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def number(self, column: str, signed: bool = False) -> float:
        text = written = self.cells[column]
        if (grouped := _GROUPED.fullmatch(text)) and grouped[1] != self.decimal:
            if not self.decimal and not _decimal_mark(text) and grouped[1] in _MARK_NAMES:
                raise self.error(
                    f"{column} {text!r} could have decimals or a thousands separator. "
                    "Save the table without thousands separators, or with two or four decimals."
                )
            text = text.replace(grouped[1], "")
        if not _NUMBER.fullmatch(text):
            raise self.error(f"{column} must be a number, not {written[:40]!r}.")
        if _decimal_mark(text) not in ("", self.decimal):
            mark = _MARK_NAMES[self.decimal]
            raise self.error(f"{column} is {written!r}, but this table uses a decimal {mark}.")
        value = float(text.replace(",", "."))
        if not math.fabs(value) <= LARGEST:
            raise self.error(f"{column} {written[:40]} is too large. Check its unit.")
        if value < 0 and not signed:
            raise self.error(f"{column} is negative ({written}). It must be zero or more.")
        return value


def read_rows(path: Path, names: Sequence[str], numbers: dict[str, Unit]) -> list[Row]:
    """The rows below the header that has these columns. Other columns are ignored."""
    lines, columns = read_text(path).split("\n"), [*names, *numbers]
    delimiter, header_line, header = _find_header(path, lines, columns)
    places = {column: list(map(_heading, header)).index(column) for column in columns}
    headings = {column: _clean(header[place]) for column, place in places.items()}
    _check_quotes(path, header_line, header, delimiter, len(columns))
    _check_units(Row(path, header_line, headings, ""), numbers)
    records = []
    for line, cells in _records(path, lines, header_line, delimiter):
        _check_quotes(path, line, cells, delimiter, len(columns))
        cells = [_clean(cell) for cell in cells] + [""] * (len(header) - len(cells))
        row = Row(path, line, {column: cells[place] for column, place in places.items()}, "")
        if not any(cells) or _is_comment(row, cells[0], is_extra=0 not in places.values()):
            continue
        if any(cells[len(header) :]):
            raise row.error(
                "more cells than the header has. "
                "With decimal commas, separate the cells by semicolons."
            )
        if not _is_heading(row, numbers):
            records.append((line, row.cells | {name: from_text(row.cells[name]) for name in names}))
    marks = (_decimal_mark(record[column]) for _, record in records for column in numbers)
    decimal = next(filter(None, marks), "")
    if not decimal and delimiter == ",":
        decimal = "."
    return [Row(path, line, record, decimal) for line, record in records]


def _check_quotes(path: Path, line: int, cells: list[str], delimiter: str, width: int) -> None:
    """A cell may have a line break, but not what looks like whole rows after it."""
    if any(cell.partition("\n")[2].count(delimiter) >= width - 1 for cell in cells):
        raise InputError(f'{path}, line {line}: a quote (") takes in other rows. Close it.')


def _is_comment(row: Row, first: str, is_extra: bool) -> bool:
    """`first` is the row's first cell, and `is_extra` says that its column is not one we read."""
    if not first.startswith("#") or _ERROR_VALUE.fullmatch(first):
        return False
    if is_extra and all(row.cells.values()):
        raise row.error("this could be data or a comment. Remove the # or the row.")
    return True


def _is_heading(row: Row, numbers: dict[str, Unit]) -> bool:
    """Whether the row repeats the header or holds only units. Either way they must be right."""
    cells = row.cells
    if any(_heading(cell) != column for column, cell in cells.items()):
        is_named = any(cells[column] for column in cells if column not in numbers)
        if is_named or not numbers or not all(_UNIT.search(cells[c]) for c in numbers):
            return False
        row = replace(row, cells={c: f"{c} ({cells[c].strip('()[]')})" for c in numbers})
    _check_units(row, numbers)
    return True


def _check_units(headings: Row, numbers: dict[str, Unit]) -> None:
    for column, unit in numbers.items():
        heading = headings.cells[column]
        given = re.sub(r"[^\w/]", "", "".join(re.split(r"[(\[]", fold(heading))[1:]))
        if given and not re.fullmatch(unit.spellings, given):
            raise headings.error(
                f"{heading!r} must be in {unit.name}. Convert the column, and its heading."
            )


def _decimal_mark(text: str) -> str:
    """The decimal mark that a number shows beyond doubt, if any. 1,234 shows none."""
    if grouped := _GROUPED.fullmatch(text):
        if grouped[3]:
            return grouped[3][0]
        return {".": ",", ",": "."}.get(grouped[1], "") if grouped[2] else ""
    return next((mark for mark in ".," if mark in text), "") if _NUMBER.fullmatch(text) else ""


def _heading(cell: str) -> str:
    """`Wellhead pressure (bar)` is the column `wellhead_pressure`."""
    return re.sub(r"[ _-]+", "_", re.split(r"[(\[]", fold(_clean(cell)))[0].strip("# "))


def _find_header(path: Path, lines: list[str], columns: list[str]) -> tuple[str, int, list[str]]:
    """The delimiter, the header's last line (a cell may have a line break), and its cells."""
    missing, where = columns, 1
    for start, delimiter in product(range(min(len(lines), _HEADER_LINES)), ",;\t|"):
        rest = io.StringIO("\n".join(lines[start : start + _HEADER_LINES])[:10_000])
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
        cells = next(reader, [])
        header = [_heading(cell) for cell in cells]
        absent = [column for column in columns if column not in header]
        if len(absent) < len(missing):
            missing, where = absent, start + 1
        if not absent:
            if twice := [column for column in columns if header.count(column) > 1]:
                raise InputError(f"{path}, line {where}: two columns are named {twice[0]}.")
            return delimiter, start + reader.line_num, cells
    raise InputError(
        f"{path}, line {where}: no column {missing[0]}. The header needs {', '.join(columns)}."
    )


def _records(
    path: Path, lines: list[str], skip: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Each record after the first `skip` lines, with the line on which it begins."""
    rest = (f"{line}\n" for line in lines[skip:])
    reader, line = csv.reader(rest, delimiter=delimiter, skipinitialspace=True), skip + 1
    try:
        for cells in reader:
            yield line, cells
            line = skip + 1 + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: not CSV ({error}).") from None


def _clean(cell: str) -> str:
    """Without padding, invisible characters, and typographic spaces and minus signs."""
    if cell.isascii():
        return cell.strip()
    cell = re.sub("[\u200b\ufeff]", "", cell).replace("\u2212", "-").replace("\u2019", "'")
    return " ".join(cell.split())


def write_rows(
    path: Path,
    header: Sequence[str],
    rows: Sequence[Sequence[object]],
    show: Callable[[object], object] = lambda entry: entry,
) -> None:
    """Text stays text when a spreadsheet opens the file. `show` formats all other entries."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for row in header, *rows:
        writer.writerow(as_text(entry) if isinstance(entry, str) else show(entry) for entry in row)
    save_text(path, text.getvalue())
