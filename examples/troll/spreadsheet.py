"""Reading tables from CSV files and workbooks, with errors that name the file and line."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from pathlib import Path

from examples.troll import workbook
from examples.troll.decoding import MAX_BYTES, read_text
from examples.troll.headers import clean, column_places, find_table, split_sheet
from examples.troll.headings import fold, heading
from examples.troll.rows import ERROR_VALUE, LARGEST, Row, decimal_mark
from examples.troll.units import SAME, Conversion, Unit, conversion, is_unit
from pyomo_dw.errors import InputError
from pyomo_dw.model.files.cells import as_text, from_text
from pyomo_dw.model.files.saving import save_text

# The names that this module has always had, some of which now live next door.
__all__ = ["ERROR_VALUE", "LARGEST", "MAX_BYTES", "Row", "Unit", "fold", "read_rows", "read_text"]
__all__ += ["split_sheet", "write_rows"]

_UNIT = re.compile(r"[^\W\d]{2}|/")  # what no number has
_RULE = re.compile(r"[-=_*+:~.\u2010-\u2015\u2500-\u257f ]*")
_SUM = r"((grand|sub|field)[ -]?)?(totals?|totalt|sum|average|avg|mean)"
_TOTAL = re.compile(rf"{_SUM}([ :(].*)?|.*[ (]{_SUM}[:)]?")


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
    table = find_table(path, columns, notes)
    places, width = column_places(table, columns), len(table.header)
    units = _Units(numbers, notes)
    rows: list[Row] = []
    units.start(Row(table.source, table.line, {c: table.header[k] for c, k in places.items()}))
    for line, cells in table.records:
        cells = [clean(cell) for cell in cells] + [""] * (width - len(cells))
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
    marks = (decimal_mark(text) for text in texts if not isinstance(text, workbook.Stored))
    decimal = next(filter(None, marks), "." if table.delimiter == "," else "")
    return [replace(row, decimal=decimal) for row in rows]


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


def _is_comment(row: Row, first: str, is_extra: bool) -> bool:
    """`first` is the row's first cell, and `is_extra` says that its column is not one we read."""
    if not first.startswith("#") or ERROR_VALUE.fullmatch(first):
        return False
    if is_extra and all(row.cells.values()):
        raise row.error("this could be data or a comment. Remove the # or the row.")
    return True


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
