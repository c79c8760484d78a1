"""Reading CSV tables as spreadsheets save them, with errors that name the file and line."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pyomo_dw.errors import InputError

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
    text, columns = read_text(path), [*names, *numbers]
    delimiter, header_line, header = _find_header(path, text, columns)
    places = {column: list(map(_heading, header)).index(column) for column in columns}
    for column, unit in numbers.items():
        given = re.sub(r"[^\w/]", "", "".join(re.split(r"[(\[]", fold(header[places[column]]))[1:]))
        if given and not re.fullmatch(unit.spellings, given):
            raise InputError(
                f"{path}, line {header_line}: {header[places[column]]!r} must be in {unit.name}. "
                "Convert the column, and its heading."
            )
    records = []
    for line, cells in _records(path, text, delimiter):
        if line <= header_line or not any(cells) or cells[0].startswith("#"):
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: more cells than the header has. "
                "With decimal commas, separate the cells by semicolons."
            )
        cells += [""] * (len(header) - len(cells))
        record = {column: cells[place] for column, place in places.items()}
        if any(_heading(record[column]) != column for column in columns):  # or a repeated header
            records.append((line, record))
    marks = (_decimal_mark(record[column]) for _, record in records for column in numbers)
    decimal = next(filter(None, marks), "")
    if not decimal and delimiter == ",":
        decimal = "."
    return [Row(path, line, record, decimal) for line, record in records]


def _decimal_mark(text: str) -> str:
    """The decimal mark that a number shows beyond doubt, if any. 1,234 shows none."""
    if grouped := _GROUPED.fullmatch(text):
        if grouped[3]:
            return grouped[3][0]
        return {".": ",", ",": "."}.get(grouped[1], "") if grouped[2] else ""
    return next((mark for mark in ".," if mark in text), "") if _NUMBER.fullmatch(text) else ""


def _heading(cell: str) -> str:
    """`Wellhead pressure (bar)` is the column `wellhead_pressure`."""
    return re.sub(r"[ _-]+", "_", re.split(r"[(\[]", fold(cell))[0].strip("# "))


def _find_header(path: Path, text: str, columns: list[str]) -> tuple[str, int, list[str]]:
    missing, where = columns, 1
    for line, content in enumerate(text.split("\n", _HEADER_LINES)[:_HEADER_LINES], start=1):
        for delimiter in ",;\t|":
            for _, cells in _records(path, content[:10_000], delimiter):
                header = [_heading(cell) for cell in cells]
                absent = [column for column in columns if column not in header]
                if len(absent) < len(missing):
                    missing, where = absent, line
                if absent:
                    continue
                if twice := [column for column in columns if header.count(column) > 1]:
                    raise InputError(f"{path}, line {line}: two columns are named {twice[0]}.")
                return delimiter, line, cells
    raise InputError(
        f"{path}, line {where}: no column {missing[0]}. The header needs {', '.join(columns)}."
    )


def _records(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [_clean(cell) for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: not CSV ({error}).") from None


def _clean(cell: str) -> str:
    """Without padding, invisible characters, and typographic spaces and minus signs."""
    if cell.isascii():
        return cell.strip()
    cell = re.sub("[\u200b\ufeff]", "", cell).replace("\u2212", "-").replace("\u2019", "'")
    return " ".join(cell.split())


def write_rows(path: Path, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
