"""Excel workbooks, through openpyxl."""

from __future__ import annotations

import io
import math
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from examples.troll.units import library
from pyomo_dw.errors import InputError
from pyomo_dw.model.files.saving import replacing

_MAX_UNPACKED = 256 * 2**20  # bytes; XML takes about eight times the room of CSV
_WIDEST = 60  # characters in a column
Records = list[tuple[int, list[str]]]  # rows of cells, each with its number


class Stored(str):
    """A cell that the workbook holds as a number, so its point is a decimal point."""


class Sheet(NamedTuple):
    name: str
    is_visible: bool
    records: Records


def read_sheets(path: Path, data: bytes) -> list[Sheet]:
    openpyxl = library("openpyxl", f"{path}: reading a workbook")
    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist)
            > _MAX_UNPACKED
        ):
            raise ValueError(f"over {_MAX_UNPACKED // 2**20} MiB unpacked")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), data_only=only) for only in (True, False)
            )
    except Exception as error:  # damage surfaces as errors of zip, XML and openpyxl alike
        raise InputError(f"{path}: not a readable workbook ({error}). Save it as .xlsx.") from None
    return [
        Sheet(sheet.title, sheet.sheet_state == "visible", _records(sheet, formulas[sheet.title]))
        for sheet in values.worksheets
    ]


def _records(sheet: Any, formulas: Any) -> Records:
    rows: dict[int, dict[int, str]] = {}
    # Not iter_rows, which makes a million rows if the last one is merely formatted.
    for (row, column), cell in sheet._cells.items():
        if cell.value is not None:
            is_number = type(cell.value) in (int, float)
            text = Stored(f"{cell.value!r}".removesuffix(".0")) if is_number else str(cell.value)
            rows.setdefault(row, {})[column] = text
        elif cell.data_type == "n" and formulas.cell(row, column).data_type == "f":
            rows.setdefault(row, {})[column] = "a formula without its saved result"
    for merged in sheet.merged_cells.ranges:  # a well's name, say, beside all its rows
        top = rows.get(merged.min_row, {}).get(merged.min_col)
        if top is not None and merged.min_col == merged.max_col:
            for row in rows.keys() & range(merged.min_row, merged.max_row + 1):
                rows[row][merged.min_col] = top
    return [(k, [rows[k].get(c + 1, "") for c in range(max(rows[k]))]) for k in sorted(rows)]


def require(path: Path) -> Any:
    """Fails now, rather than after the solve."""
    if path.suffix.lower() != ".xlsx":
        raise InputError(f"{path}: a workbook's name must end in .xlsx.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Create it.")
    return library("openpyxl", f"{path}: writing a workbook")


def write(path: Path, tables: Mapping[str, tuple[Sequence[str], list[list[Any]]]]) -> None:
    """A sheet per table. Numbers are numbers, and text is never a formula."""
    openpyxl = require(path)
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, (header, rows) in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for c, column in enumerate(zip(header, *rows, strict=True), 1):
            for r, entry in enumerate(column, 1):
                _fill(sheet.cell(r, c), entry)
            sheet.cell(1, c).font = openpyxl.styles.Font(bold=True)
            width = max(len(entry) if isinstance(entry, str) else 10 for entry in column)
            sheet.column_dimensions[sheet.cell(1, c).column_letter].width = min(width + 2, _WIDEST)
    with replacing(path) as stream:
        book.save(stream)


def _fill(cell: Any, entry: Any) -> None:
    if isinstance(entry, float) and math.isfinite(entry):
        cell.value = round(float(entry), 4) + 0.0
    elif entry is not None and entry != "":
        cell.value = re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", str(entry))
        cell.data_type, cell.quotePrefix = "s", True  # the latter keeps it text when it is edited
