"""A row of a table, and its numbers with any decimal mark and grouping of digits."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from examples.troll import workbook
from examples.troll.units import SAME, Conversion
from pyomo_dw.errors import InputError

LARGEST = 1e9  # beyond any rate or pressure, and within what a solver can scale
ERROR_VALUE = re.compile(r"#([A-Z]+/[A-Z]+|NV|\S+[!?]|##+)")  # such as #N/A and #REF!
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", re.ASCII)
_MARK_NAMES = {".": "point", ",": "comma"}
_FULL_WIDTH = {0xFEE0 + ord(c): c for c in "0123456789+-.,"}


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
            if not self.decimal and not decimal_mark(text) and grouped[1] in _MARK_NAMES:
                raise self.error(
                    f"{column} {text!r} could have decimals or a thousands separator. "
                    "Save the table without thousands separators, or with two or four decimals."
                )
            text = text.replace(grouped[1], "")
        if not _NUMBER.fullmatch(text):
            raise self.error(f"{column} must be a number, not {written[:40]!r}.")
        if decimal_mark(text) not in ("", self.decimal):
            mark = _MARK_NAMES[self.decimal]
            raise self.error(f"{column} is {written!r}, but this table uses a decimal {mark}.")
        return float(text.replace(",", "."))


def decimal_mark(text: str) -> str:
    """The decimal mark that a number shows beyond doubt, if any. 1,234 shows none."""
    if grouped := _GROUPED.fullmatch(text):
        if grouped[3]:
            return grouped[3][0]
        return {".": ",", ",": "."}.get(grouped[1], "") if grouped[2] else ""
    return next((mark for mark in ".," if mark in text), "") if _NUMBER.fullmatch(text) else ""
