"""Which column a heading stands for, and in which unit."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from examples.troll.units import is_unit

_OTHER_NAMES = {
    "well": r"well(bore)?(name|id|no)?",
    "pipe": r"(pipe|pipeline|flowline)(name|id|table)?",
    "line": r"(flow)?line(name|id)?|routing|route",
    "wellhead_pressure": r"f?[tw]hp|wthp|ftp|p[tw]h|"
    r"(flowing)?(wellhead|tubinghead|wh|[tw]hp)p(ress|ressure)?",
    "pressure_drop": "dp|deltap|\u03b4p|\u2206p|(p|press|pressure)(drop|loss|difference)",
} | {
    phase: f"q?{phase}(production|prod|flow)?(rate)?|q{phase[0]}|w{phase[0]}pr"
    for phase in ("gas", "oil", "water")
}
_OTHER_NAMES["water"] += "|qwat"


class Heading(NamedTuple):
    column: str  # the name as written, for one that has no other names
    unit: str
    is_exact: bool  # the column's own name, which wins over any other


def fold(name: str) -> str:
    """The form in which names are compared: letter case and spacing do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@lru_cache(maxsize=1024)
def heading(cell: str) -> Heading:
    """`Wellhead pressure (bar)` and `THP, psia` are both the column `wellhead_pressure`."""
    name, *units = re.split(r"[(\[]", fold(cell[:200]))
    name, unit = name.strip("# "), " ".join(units).strip(")] ")
    if column := _column(name):
        return Heading(column, unit, re.sub(r"[ _-]+", "_", name) == column)
    for gap in re.finditer(r"[ _,:/-]+(in )?", name):
        # An underscore may stand for the stroke, as in oil_stb_d.
        if (column := _column(name[: gap.start()])) and is_unit(rest := name[gap.end() :]):
            return Heading(column, f"{rest} {unit}".strip(), False)
    return Heading(name, unit, True)


def _column(name: str) -> str:
    name = re.sub(r"[ _.,:-]", "", name)
    return next((c for c, pattern in _OTHER_NAMES.items() if re.fullmatch(pattern, name)), "")
