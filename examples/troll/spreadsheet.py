"""Reading tables from CSV files and workbooks, with errors that name the file and line."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

from examples.troll import workbook
from examples.troll.decoding import decode, read_bytes
from examples.troll.headings import fold, heading
from examples.troll.units import SAME, Conversion, Unit, conversion, is_unit
from pyomo_dw.errors import InputError
from pyomo_dw.model.files.cells import as_text, from_text
from pyomo_dw.model.files.saving import save_text

LARGEST = 1e9  # beyond any rate or pressure, and within what a solver can scale
_HEADER_LINES = 50  # titles and notes may precede the header
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
ERROR_VALUE = re.compile(r"#([A-Z]+/[A-Z]+|NV|\S+[!?]|##+)")  # such as #N/A and #REF!
_UNIT = re.compile(r"[^\W\d]{2}|/")  # what no number has
_MARK_NAMES = {".": "point", ",": "comma"}
_FULL_WIDTH = {0xFEE0 + ord(c): c for c in "0123456789+-.,"}
_RULE = re.compile(r"[-=_*+:~.\u2010-\u2015\u2500-\u257f ]*")
_SUM = r"((grand|sub|field)[ -]?)?(totals?|totalt|sum|average|avg|mean)"
_TOTAL = re.compile(rf"{_SUM}([ :(].*)?|.*[ (]{_SUM}[:)]?")
_WORKBOOK = b"PK\x03\x04"


def split_sheet(path: Path) -> tuple[Path, str]:
    """`field.xlsx#Wells` is a sheet of a workbook."""
    found = re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", path.name)
    return (path.with_name(found[1]), found[2]) if found else (path, "")


@dataclass(frozen=True)
class Row:
    source: str  # the file, and the sheet
    line: int
    cells: dict[str, str]
    decimal: str = ""  # the table's decimal mark; empty where nothing in the table settles it
    conversions: dict[str, Conversion] = field(default_factory=dict)

    @property
    def where(self) -> str:
        return f"{self.source}, line {self.line}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    def number(self, column: str, signed: bool = False) -> float:
        """In the model's unit."""
        written = self.cells[column]
        value = float(written) if isinstance(written, workbook.Stored) else self._parse(column)
        value = self.conversions.get(column, SAME).apply(value)
        if not math.fabs(value) <= LARGEST:
            raise self.error(f"{column} {written[:40]} is too large. Check its unit.")
        if value < 0 and not signed:
            raise self.error(f"{column} is negative ({written}). It must be zero or more.")
        return value

    def _parse(self, column: str) -> float:
        written = self.cells[column]
        text = written.translate(_FULL_WIDTH)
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
        return float(text.replace(",", "."))


@dataclass(frozen=True)
class _Table:
    """A header and what follows it, whatever the kind of file."""

    source: str
    line: int  # of the header
    header: list[str]
    records: workbook.Records
    delimiter: str = ""  # none in a workbook


def read_rows(
    path: Path,
    names: Sequence[str],
    numbers: dict[str, Unit],
    notes: list[str] | None = None,
    known: Container[str] = (),
) -> list[Row]:
    """The rows below the header that has these columns. Other columns are ignored.

    `notes` gets what was converted or skipped. A row with a `known` name is data, even `Total`.
    """
    notes, columns = [] if notes is None else notes, [*names, *numbers]
    table = _table(path, columns, notes)
    places, width = _places(table, columns), len(table.header)
    units = _Units(numbers, notes)
    rows: list[Row] = []
    units.start(Row(table.source, table.line, {c: table.header[k] for c, k in places.items()}))
    for line, cells in table.records:
        cells = [_clean(cell) for cell in cells] + [""] * (width - len(cells))
        own = {c: cells[k] for c, k in places.items()}
        own |= {name: from_text(own[name]) for name in names if table.delimiter}
        row = Row(table.source, line, own, "", units.conversions)
        is_known = fold(own[names[0]]) in known
        if not is_known and all(_RULE.fullmatch(cell) for cell in cells):
            continue
        if _is_comment(row, cells[0], is_extra=0 not in places.values()):
            continue
        if not is_known and _is_total(own[names[0]] or next(filter(None, cells))):
            notes.append(f"{row.where}: skipped {next(filter(None, cells))!r}, a summary row.")
        elif table.delimiter and any(cells[width:]):
            raise row.error(
                "more cells than the header has. "
                "With decimal commas, separate the cells by semicolons."
            )
        elif all(heading(cell).column == column for column, cell in own.items()):
            units.start(row)
        elif not is_known and _holds_units(row, names[0], numbers):
            units.state(row, {c: own[c] for c in numbers}, after=bool(rows))
        elif numbers and not is_known and own[names[0]] and not any(own[c] for c in numbers):
            notes.append(f"{row.where}: skipped {own[names[0]][:40]!r}, a row without numbers.")
        elif table.delimiter or any(own.values()):  # a sheet may have remarks beside its table
            units.settle()
            rows.append(row)
    texts = (row.cells[column] for row in rows for column in numbers)
    marks = (_decimal_mark(text) for text in texts if not isinstance(text, workbook.Stored))
    decimal = next(filter(None, marks), "." if table.delimiter == "," else "")
    return [replace(row, decimal=decimal) for row in rows]


def _table(path: Path, columns: list[str], notes: list[str]) -> _Table:
    path, sheet = split_sheet(path)
    data = read_bytes(path)
    if data.startswith(_WORKBOOK):
        return _sheet(path, workbook.read_sheets(path, data), sheet, columns)
    lines = decode(path, data, notes).split("\n")
    delimiter, line, header = _find_header(path, lines, columns)
    records = list(_records(path, lines, line, delimiter))
    for number, cells in (line, header), *records:
        _check_quotes(path, number, cells, delimiter, len(columns))
    return _Table(str(path), line, list(map(_clean, header)), records, delimiter)


def _sheet(path: Path, sheets: list[workbook.Sheet], name: str, columns: list[str]) -> _Table:
    """The named sheet, or the only visible one with these columns."""
    chosen = [s for s in sheets if (fold(s.name) == fold(name) if name else s.is_visible)]
    if not chosen:
        raise InputError(f"{path}: no sheet {name!r}. It has {', '.join(s.name for s in sheets)}.")
    found, missing, where = {}, columns, f"{path}, sheet {chosen[0].name!r}, line 1"
    for sheet in chosen:
        source = f"{path}, sheet {sheet.name!r}"
        for k, (line, cells) in enumerate(sheet.records[:_HEADER_LINES]):
            if not (absent := _absent(cells, columns)):
                header = list(map(_clean, cells))
                found[sheet.name] = _Table(source, line, header, sheet.records[k + 1 :])
                break
            if len(absent) < len(missing):
                missing, where = absent, f"{source}, line {line}"
    if not found:
        raise _no_column(where, missing, columns)
    first, *others = found
    if others:
        raise InputError(
            f"{found[others[0]].source}, line {found[others[0]].line}: sheet {first!r} has these "
            f"columns too. Name the one to read, as in {path.name}#{first}."
        )
    return found[first]


def _absent(cells: list[str], columns: list[str]) -> list[str]:
    present = {heading(_clean(cell)).column for cell in cells}
    return [column for column in columns if column not in present]


def _no_column(where: str, missing: list[str], columns: list[str]) -> InputError:
    return InputError(f"{where}: no column {missing[0]}. The header needs {', '.join(columns)}.")


def _places(table: _Table, columns: list[str]) -> dict[str, int]:
    headings, places = list(map(heading, table.header)), {}
    for column in columns:
        found = [k for k, each in enumerate(headings) if each.column == column]
        places[column], *others = [k for k in found if headings[k].is_exact] or found
        if others:
            both = " and ".join(repr(table.header[k]) for k in (places[column], others[0]))
            raise InputError(
                f"{table.source}, line {table.line}: two columns are named {column}: {both}. "
                "Rename the one that is not to be read."
            )
    return places


class _Units:
    """The units in force. A header or a row of units sets them for the rows below it."""

    def __init__(self, numbers: dict[str, Unit], notes: list[str]) -> None:
        self._numbers, self._notes = numbers, notes
        self.conversions: dict[str, Conversion] = {}
        self._stated: set[str] = set()  # the columns with a unit since the last header
        self._header: Row | None = None  # until the first row of data below it

    def start(self, header: Row) -> None:
        self._stated, self._header = set(), header
        self.state(header, {c: heading(header.cells[c]).unit for c in self._numbers})

    def state(self, row: Row, written: dict[str, str], after: bool = False) -> None:
        if after and self._header is None:
            self._stated = set()
        self.conversions = dict(self.conversions)  # earlier rows keep theirs
        for column, text in written.items():
            if _RULE.fullmatch(text := text.strip("()[]")) or heading(text).column == column:
                continue
            unit = self._numbers[column]
            try:
                found = conversion(text, unit)
            except InputError as error:
                raise row.error(f"{column} in {text!r}: {error}") from None
            if column in self._stated and found != self.conversions[column]:
                raise row.error(f"{column} is in {text!r} here, but not in its heading. Keep one.")
            self._stated.add(column)
            self.conversions[column] = found
            if found != SAME:
                target = unit.name + " (absolute)" * (unit.kind == "pressure")
                shown = re.search(re.escape(text), row.cells[column], re.IGNORECASE)
                text = shown[0] if shown else text
                self._notes.append(f"{row.where}: converted {column} from {text} to {target}.")

    def settle(self) -> None:
        header, self._header = self._header, None
        for column, found in self.conversions.items() if header else ():
            if header and found != SAME and column not in self._stated:
                raise header.error(f"{column} has a unit further up, but none here. Give it.")


def _is_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(fold(label[:200])))


def _holds_units(row: Row, name: str, numbers: dict[str, Unit]) -> bool:
    cells = [row.cells[column] for column in numbers if not _RULE.fullmatch(row.cells[column])]
    if not row.cells[name]:
        return bool(cells) and all(_UNIT.search(cell) for cell in cells)
    return bool(cells) and all(map(is_unit, cells))


def _check_quotes(path: Path, line: int, cells: list[str], delimiter: str, width: int) -> None:
    """A cell may have a line break, but not what looks like whole rows after it."""
    if any(cell.partition("\n")[2].count(delimiter) >= width - 1 for cell in cells):
        raise InputError(f'{path}, line {line}: a quote (") takes in other rows. Close it.')


def _is_comment(row: Row, first: str, is_extra: bool) -> bool:
    """`first` is the row's first cell, and `is_extra` says that its column is not one we read."""
    if not first.startswith("#") or ERROR_VALUE.fullmatch(first):
        return False
    if is_extra and all(row.cells.values()):
        raise row.error("this could be data or a comment. Remove the # or the row.")
    return True


def _decimal_mark(text: str) -> str:
    """The decimal mark that a number shows beyond doubt, if any. 1,234 shows none."""
    if grouped := _GROUPED.fullmatch(text):
        if grouped[3]:
            return grouped[3][0]
        return {".": ",", ",": "."}.get(grouped[1], "") if grouped[2] else ""
    return next((mark for mark in ".," if mark in text), "") if _NUMBER.fullmatch(text) else ""


def _find_header(path: Path, lines: list[str], columns: list[str]) -> tuple[str, int, list[str]]:
    """The delimiter, the header's last line (a cell may have a line break), and its cells."""
    missing, where = columns, 1
    for start, delimiter in product(range(min(len(lines), _HEADER_LINES)), ",;\t|"):
        rest = io.StringIO("\n".join(lines[start : start + _HEADER_LINES])[:10_000])
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
        cells = next(reader, [])
        absent = _absent(cells, columns)
        if len(absent) < len(missing):
            missing, where = absent, start + 1
        if not absent:
            return delimiter, start + reader.line_num, cells
    raise _no_column(f"{path}, line {where}", missing, columns)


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
    if isinstance(cell, workbook.Stored):
        return cell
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
