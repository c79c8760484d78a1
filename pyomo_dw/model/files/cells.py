"""Names in CSV files, kept from being run as formulas by the spreadsheet that opens them."""

from __future__ import annotations

import re

# A spreadsheet evaluates what starts with one of these, also after blanks or in their wide forms.
# `#` starts an error value there, and a comment in the tables of many programs.
_ACTIVE = re.compile(r"'*(\s*[-=+@#\uff0d\uff1d\uff0b\uff20]|[\t\r\n])")


def as_text(name: str) -> str:
    """The cell for `name`: with an apostrophe in front, where it needs one."""
    return f"'{name}" if _ACTIVE.match(name) else name


def from_text(cell: str) -> str:
    """The name that `as_text` was given."""
    return cell[1:] if cell.startswith("'") and _ACTIVE.match(cell) else cell
