"""A file's bytes, and its text in whichever encoding it was saved."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress
from pathlib import Path

from pyomo_dw.errors import InputError

MAX_BYTES = 32 * 2**20  # over five times the tables of 80 clusters at the paper's resolution
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read ({reason}). Check the path.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: larger than {MAX_BYTES // 2**20} MiB. Use coarser tables.")
    if data.startswith(_OLD_WORKBOOK):
        raise InputError(f"{path}: an .xls or password-protected workbook. Save it as plain .xlsx.")
    return data


def read_text(path: Path, notes: list[str] | None = None) -> str:
    return decode(path, read_bytes(path), [] if notes is None else notes)


def decode(path: Path, data: bytes, notes: list[str]) -> str:
    """The text, in the encoding that its byte-order mark gives, or UTF-8, or else Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: damaged text. Save it as UTF-8.") from None
        lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        text = "".join(_legacy_line(path, k, line) for k, line in enumerate(lines, 1))
        notes.append(f"{path}: not UTF-8, so read as Windows-1252.")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _legacy_line(path: Path, number: int, line: bytes) -> str:
    """Line by line, since rows may have been added to a UTF-8 file."""
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            return line.decode(encoding)
    raise InputError(f"{path}, line {number}: neither UTF-8 nor Windows-1252. Save it as UTF-8.")
