"""Eclipse VFPPROD tables as pipe tables.

Such a table gives the inlet pressure (BHP) by flow rate, outlet pressure (THP), water fraction, gas
fraction and artificial lift. The model wants the drop on a grid of gas, oil and water rates.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from examples.troll import units
from examples.troll.field import Floats, PipeTable
from examples.troll.rows import LARGEST
from pyomo_dw.errors import InputError

KEYWORD = re.compile(r"(?im)^[ \t]*VFPPROD[ \t]*(--.*)?$")
# Shares of each phase's highest rate. Closer at low rates, where the fractions change fastest.
_GRID = tuple(np.linspace(0, 1, points) ** 1.5 for points in (9, 7, 6))
_HEADROOM = 1.1  # over what the wells can give, so that no plan touches the grid's edge needlessly
_MOST_REPEATS = 1000
_TINY = 1e-9
# Each quantity as weights on gas, oil and water; for a fraction, above and below the stroke.
_G, _O, _W = np.eye(3)
_FLOWS = {"OIL": _O, "LIQ": _O + _W, "GAS": _G}
_WATER = {"WOR": (_W, _O), "WCT": (_W, _O + _W), "WGR": (_W, _G)}
_GAS = {"GOR": (_G, _O), "GLR": (_G, _O + _W), "OGR": (_O, _G)}
_SYSTEMS = {"METRIC": ("bara", "Sm3/d", "Sm3/d"), "FIELD": ("psia", "Mscf/d", "STB/d")}


class _Record(NamedTuple):
    where: str
    items: list[str]  # empty text for a default

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    def numbers(self, what: str) -> Floats:
        for item in self.items or [""]:
            is_number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", item, re.ASCII)
            if not is_number or not math.isfinite(float(item.replace("D", "E"))):
                raise self.error(f"{what} must be numbers, not {item[:40]!r}.")
        return np.array([float(item.replace("D", "E")) for item in self.items])

    def axis(self, what: str) -> Floats:
        values = self.numbers(what)
        if values[0] < 0 or values[-1] > LARGEST or (np.diff(values) <= 0).any():
            raise self.error(f"{what} must ascend from 0 or more. Is a / missing?")
        return values

    def choice(self, k: int, what: str, known: Iterable[str], default: str = "") -> str:
        item = (self.items[k] if k < len(self.items) else "") or default
        if item not in (names := list(known)):
            raise self.error(f"item {k + 1}, {what}, must be {' or '.join(names)}, not {item!r}.")
        return item


@dataclass(frozen=True, eq=False)
class LiftTable:
    where: str
    number: int
    kinds: tuple[str, str, str]  # of the water fraction, the gas fraction and the flow rate
    system: str
    axes: tuple[Floats, ...]  # of those three, in the file's units
    scale: Floats  # our gas, oil and water units in one of the file's
    outlets: Floats  # bar
    lifts: Floats
    drops: Floats  # bar, indexed [lift, outlet, water fraction, gas fraction, flow rate]

    def point(self, rates: Floats) -> list[float]:
        own = rates / self.scale
        fractions = (_WATER[self.kinds[0]], _GAS[self.kinds[1]])
        ratios = [float(own @ above) / max(float(own @ below), _TINY) for above, below in fractions]
        return [*ratios, float(own @ _FLOWS[self.kinds[2]])]

    def highest(self) -> Floats:
        """The highest gas, oil and water rate within the table; infinite where it sets none."""
        if min(map(len, self.axes)) == 1:  # the drop does not depend on that fraction
            return np.where(_FLOWS[self.kinds[2]], self.axes[2][-1] * self.scale, np.inf)
        corners = []
        for water, gas in itertools.product(*(axis[[0, -1]] for axis in self.axes[:2])):
            (a, b), (c, d) = _WATER[self.kinds[0]], _GAS[self.kinds[1]]
            mix = np.abs(np.cross(a - water * b, c - gas * d))
            if (flow := mix @ _FLOWS[self.kinds[2]]) == 0:
                return np.full(3, np.inf)
            corners.append(mix / flow * self.axes[2][-1])
        return np.max(corners, axis=0) * self.scale


@dataclass(frozen=True, eq=False)
class Slice:
    """A lift table at one outlet pressure and one lift."""

    table: LiftTable
    drops: Floats

    @classmethod
    def of(cls, table: LiftTable, outlet: float, lift: float) -> Slice:
        return cls(table, _along(table.outlets, _along(table.lifts, table.drops, lift), outlet))

    def drop(self, rates: Floats) -> float:
        """Beyond the table a fraction stays at its edge, and a rising drop goes on rising."""
        (water, gas, flow), (waters, gases, flows) = self.table.point(rates), self.table.axes
        curve = _along(gases, _along(waters, self.drops, water), gas)
        slope = max((curve[-1] - curve[-2]) / (flows[-1] - flows[-2]), 0.0)
        return float(_along(flows, curve, flow) + slope * max(flow - flows[-1], 0.0))

    def outside(self, rates: Floats) -> str:
        table = self.table
        for kind, axis, value in zip(table.kinds, table.axes, table.point(rates), strict=True):
            if len(axis) > 1 and not 0.999 * axis[0] <= value <= 1.001 * axis[-1]:
                return f"{kind} {value:.4g} is outside the table's {axis[0]:g} to {axis[-1]:g}"
        return ""

    def pipe_table(self, name: str, supply: Floats) -> PipeTable:
        """`supply` is the most that the wells can send through the pipe, per phase."""
        highest = self.table.highest()
        tops = np.minimum(_HEADROOM * supply, np.where(highest > 0, highest, np.inf)).clip(1.0)
        axes = tuple((top * shares).round(6) for top, shares in zip(tops, _GRID, strict=True))
        drops = [self.drop(np.array(rates)) for rates in itertools.product(*axes)]
        return PipeTable(name, axes, np.reshape(drops, list(map(len, axes))).round(6), self)


def _along(axis: Floats, values: Floats, at: float) -> Floats:
    """Linear interpolation along the first index, constant beyond the ends."""
    place = float(np.interp(at, axis, range(len(axis))))
    low = int(place)
    return values[low] + (place - low) * (values[min(low + 1, len(axis) - 1)] - values[low])


def read_tables(path: Path, text: str) -> list[LiftTable]:
    """Every VFPPROD keyword in the file. Other keywords are passed over."""
    declared = re.search(r"(?im)^[ \t]*(METRIC|FIELD)[ \t]*(--.*)?$", text)
    starts, tables = list(KEYWORD.finditer(text)), []
    for start, end in zip(starts, [*(s.start() for s in starts[1:]), len(text)], strict=True):
        line = text.count("\n", 0, start.start()) + 1
        records = _records(path, line, text[start.end() : end])
        tables.append(_table(records, declared[1].upper() if declared else ""))
    return tables


def _records(path: Path, first: int, text: str) -> Iterator[_Record]:
    """A record ends with a slash, and the rest of that line is a comment."""
    items: list[str] = []
    start = last = first
    for number, line in enumerate(text.upper().split("\n"), first):
        for token in re.findall(r"--.*|'[^']*'|\"[^\"]*\"|/.*|(?:(?!--)[^\s/,])+", line):
            if token.startswith("--"):
                break
            start, last = start if items else number, number
            if token.startswith("/"):
                yield _Record(f"{path}, line {start}", items)
                items = []
            elif (many := re.fullmatch(r"([0-9]{1,9})\*(.*)", token)) and int(
                many[1]
            ) <= _MOST_REPEATS:
                items += [many[2]] * int(many[1])
            else:
                items.append(token.strip("'\" "))
    raise InputError(
        f"{path}, line {last}: the VFPPROD table ends early. Give a record, closed by /, "
        "for every combination of THP, water fraction, gas fraction and ALQ."
    )


def _table(records: Iterator[_Record], declared: str) -> LiftTable:
    head = next(records)
    if not head.items or not re.fullmatch("[0-9]{1,9}", head.items[0]):
        raise head.error("a VFPPROD table must begin with its number.")
    flow = head.choice(2, "the flow rate", _FLOWS)
    kinds = (head.choice(3, "the water fraction", _WATER), head.choice(4, "the gas fraction", _GAS))
    head.choice(5, "the fixed pressure", ["THP"], "THP")
    system = head.choice(7, "the units", _SYSTEMS, declared)
    head.choice(8, "the tabulated quantity", ["BHP"], "BHP")
    names = ("flow rates", "THP values", "water fractions", "gas fractions", "ALQ values")
    flows, outlets, waters, gases, lifts = (next(records).axis(f"the {name}") for name in names)
    if len(flows) < 2:
        raise head.error("the table needs two or more flow rates.")
    shape = tuple(map(len, (outlets, waters, gases, lifts)))
    inlets = _inlets(records, shape, len(flows))
    try:
        targets = zip(_SYSTEMS[system], (units.PRESSURE, units.GAS, units.LIQUID), strict=True)
        is_metric = system == "METRIC"  # which needs no library
        bar, gas, liquid = (
            (1, 1e-3, 1) if is_metric else (units.conversion(*t).factor for t in targets)
        )
    except InputError as error:
        raise head.error(str(error)) from None
    drops = bar * np.moveaxis(inlets - outlets.reshape(-1, 1, 1, 1, 1), 3, 0)
    axes, scale = (waters, gases, flows), np.array([gas, liquid, liquid])
    number = int(head.items[0])
    return LiftTable(
        head.where, number, (*kinds, flow), system, axes, scale, bar * outlets, lifts, drops
    )


def _inlets(records: Iterator[_Record], shape: tuple[int, ...], flows: int) -> Floats:
    rows: dict[tuple[float, ...], Floats] = {}
    while len(rows) < math.prod(shape):
        values = (record := next(records)).numbers("a record's indices and pressures")
        if len(values) != 4 + flows:
            raise record.error(f"needs 4 indices and {flows} pressures, not {len(values)} numbers.")
        index = tuple(values[:4].tolist())
        if not all(k.is_integer() and 1 <= k <= n for k, n in zip(index, shape, strict=True)):
            raise record.error(f"the indices must be from 1 to {', '.join(map(str, shape))}.")
        if index in rows:
            raise record.error("an earlier record has the same indices. Keep one.")
        if not ((values[4:] > 0) & (values[4:] < LARGEST)).all():
            raise record.error(
                "a pressure marks a failed calculation. Fill it in, or cut the range."
            )
        rows[index] = values[4:]
    return np.reshape([rows[index] for index in sorted(rows)], (*shape, flows))
