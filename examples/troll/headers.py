"""Finding a table in a CSV file or a workbook, by the columns of its header."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from examples.troll import workbook
from examples.troll.decoding import decode, read_bytes
from examples.troll.headings import fold, heading
from pyomo_dw.errors import InputError

_HEADER_LINES = 50  # titles and notes may precede the header
_WORKBOOK = b"PK\x03\x04"


def split_sheet(path: Path) -> tuple[Path, str]:
    """`field.xlsx#Wells` is a sheet of a workbook."""
    found = re.fullmatch(r"(?i)(.*\.xls[xm])#(.+)", path.name)
    return (path.with_name(found[1]), found[2]) if found else (path, "")


@dataclass(frozen=True)
class Table:
    """A header and what follows it, whatever the kind of file."""

    source: str
    line: int  # of the header
    header: list[str]
    records: workbook.Records
    delimiter: str = ""  # none in a workbook


def find_table(path: Path, columns: list[str], notes: list[str]) -> Table:
    path, sheet = split_sheet(path)
    data = read_bytes(path)
    if data.startswith(_WORKBOOK):
        return _sheet(path, workbook.read_sheets(path, data), sheet, columns)
    lines = decode(path, data, notes).split("\n")
    delimiter, line, header = _find_header(path, lines, columns)
    records = list(_records(path, lines, line, delimiter))
    for number, cells in (line, header), *records:
        _check_quotes(path, number, cells, delimiter, len(columns))
    return Table(str(path), line, list(map(clean, header)), records, delimiter)


def _sheet(path: Path, sheets: list[workbook.Sheet], name: str, columns: list[str]) -> Table:
    """The named sheet, or the only visible one with these columns."""
    chosen = [s for s in sheets if (fold(s.name) == fold(name) if name else s.is_visible)]
    if not chosen:
        raise InputError(f"{path}: no sheet {name!r}. It has {', '.join(s.name for s in sheets)}.")
    found, missing, where = {}, columns, f"{path}, sheet {chosen[0].name!r}, line 1"
    for sheet in chosen:
        source = f"{path}, sheet {sheet.name!r}"
        for k, (line, cells) in enumerate(sheet.records[:_HEADER_LINES]):
            if not (absent := _absent(cells, columns)):
                header = list(map(clean, cells))
                found[sheet.name] = Table(source, line, header, sheet.records[k + 1 :])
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
    present = {heading(clean(cell)).column for cell in cells}
    return [column for column in columns if column not in present]


def _no_column(where: str, missing: list[str], columns: list[str]) -> InputError:
    return InputError(f"{where}: no column {missing[0]}. The header needs {', '.join(columns)}.")


def column_places(table: Table, columns: list[str]) -> dict[str, int]:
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


def _check_quotes(path: Path, line: int, cells: list[str], delimiter: str, width: int) -> None:
    """A cell may have a line break, but not what looks like whole rows after it."""
    if any(cell.partition("\n")[2].count(delimiter) >= width - 1 for cell in cells):
        raise InputError(f'{path}, line {line}: a quote (") takes in other rows. Close it.')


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


def clean(cell: str) -> str:
    """Without padding, invisible characters, and typographic spaces and minus signs."""
    if isinstance(cell, workbook.Stored):
        return cell
    if cell.isascii():
        return cell.strip()
    cell = re.sub("[\u200b\ufeff]", "", cell).replace("\u2212", "-").replace("\u2019", "'")
    return " ".join(cell.split())
