"""Read a text file as other programs save it: gzipped or not, in any Unicode encoding."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from pathlib import Path

from pyomo_dw.errors import InputError

SIZE_LIMIT = 500_000_000  # bytes, after unpacking
_MARKS = {  # UTF-32 first: one of its marks starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """The text, with plain line ends and spaces. Bytes that are not UTF-8 become surrogates."""
    text = _decode(path, _read_bytes(path)).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"'{path}' is not a text file. Unpack it, unless it is gzipped.")
    if "\r" in text:
        text = re.sub("\r*\n|\r", "\n", text)
    return text.replace("\ufeff", "").replace("\xa0", " ")


def line_number(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _read_bytes(path: Path) -> bytearray:
    too_large = InputError(f"'{path}' holds more than the limit of {SIZE_LIMIT / 1e6:g} MB.")
    data = bytearray()
    try:
        if path.stat().st_size > SIZE_LIMIT:
            raise too_large
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            while chunk := stream.read(1 << 20):
                data += chunk
                if len(data) > SIZE_LIMIT:
                    raise too_large
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"'{path}' is a truncated or damaged gzip file: {error}.") from error
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from error
    return data


def _decode(path: Path, data: bytearray) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:  # UTF-16 without a mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if encoding is None:
        return data.decode("utf-8", "surrogateescape")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"'{path}' is truncated, or is not a text file.") from error
