"""Joining the names in a field's TOML file to the rows of its tables."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from examples.troll import units, vfp
from examples.troll.decoding import decode, read_bytes
from examples.troll.field import (
    PHASES,
    SHUT_IN,
    Cluster,
    Manifold,
    PipeTable,
    Well,
)
from examples.troll.headers import split_sheet
from examples.troll.headings import fold
from examples.troll.rows import ERROR_VALUE, Row
from examples.troll.sections import Section, suggest
from examples.troll.spreadsheet import read_rows
from pyomo_dw.errors import InputError

_RATES = {"gas": units.GAS, "oil": units.LIQUID, "water": units.LIQUID}
WELL_NUMBERS = {"wellhead_pressure": units.PRESSURE, **_RATES}
PIPE_NUMBERS = {**_RATES, "pressure_drop": units.DROP}
_PIPE_OPTIONS = ("outlet_pressure", "alq")
WELL_OPTIONS = ("in_service", "max_liquid", "choke_kv")


class Topology:
    """Reads the tables, and makes the clusters from them."""

    def __init__(self, top: Section, folder: Path, notes: list[str]) -> None:
        self._top, self._notes = top, notes
        self._sections = top.sections("cluster", ("name", "lines", "manifold"))
        manifolds = [part for each in self._sections for part in _manifolds(each)]
        wells = {fold(name): name for part in manifolds for name in part.names("wells")}
        pipes = {fold(name): name for part in manifolds for name in _pipe_names(part, 1)}
        self._curves_path = folder / top.text("well_curves")
        self._curves = _grouped(self._curves_path, "well", WELL_NUMBERS, notes, wells)
        self._pipe_paths = [folder / name for name in _one_or_more(top, "pipe_tables", 1)]
        self._pipes: dict[str, list[Row]] = {}
        self._lifts: dict[str, vfp.LiftTable] = {}
        self._offered: list[str] = []  # names of VFPPROD tables that nothing uses
        for path in self._pipe_paths:
            self._read_pipes(path, pipes)
        # First of all, since a mistyped name also leaves a hole in the table it was meant for.
        _skip_spares(self._curves, "well", wells, 2, notes)
        _skip_spares(self._pipes, "pipe", pipes, 2 ** len(PHASES), notes, self._lifts)
        self._options = _options(top, "well", WELL_OPTIONS, dict.fromkeys(self._curves, "") | wells)
        self._pipe_options = _options(top, "pipe", _PIPE_OPTIONS, pipes)
        for key, section in self._pipe_options.items():
            if key not in self._lifts:
                raise section.error("only a pipe with a VFPPROD table takes these keys.")
        self._tables: dict[str, PipeTable] = {}
        self._taken: set[tuple[str, str, str]] = set()

    def clusters(self) -> tuple[Cluster, ...]:
        return tuple(self._cluster(section) for section in self._sections)

    def _read_pipes(self, path: Path, used: dict[str, str]) -> None:
        data = read_bytes(split_sheet(path)[0])
        is_text = not data.startswith(b"PK\x03\x04")
        if not is_text or not vfp.KEYWORD.search(text := decode(path, data, self._notes)):
            for key, rows in _grouped(path, "pipe", PIPE_NUMBERS, self._notes, used).items():
                self._refuse_second(key, rows[0].where)
                self._pipes[key] = rows
            return
        tables = vfp.read_tables(path, text)
        for table in tables:
            names = [str(table.number), *([path.stem, path.name] if len(tables) == 1 else [])]
            keys = used.keys() & map(fold, names)
            for key in keys:
                self._refuse_second(key, table.where)
                self._lifts[key] = table
            if not keys:
                self._notes.append(f"{table.where}: skipped table {table.number}: no pipe uses it.")
                self._offered.extend(names)

    def _refuse_second(self, key: str, where: str) -> None:
        if first := self._lifts.get(key) or self._pipes.get(key, [None])[0]:
            raise InputError(f"{where}: pipe {key!r} also has a table at {first.where}. Keep one.")

    def _claim(self, section: Section, kind: str, name: str, scope: str = "") -> str:
        if not fold(name) or name.startswith("#") or (kind == "line" and is_shut_in(name)):
            raise section.error(f"{name!r} cannot be the name of a {kind}. Rename it.")
        if (kind, scope, fold(name)) in self._taken:
            raise section.error(f"there is already a {kind} {name!r}. Give each its own name.")
        self._taken.add((kind, scope, fold(name)))
        return name

    def _cluster(self, section: Section) -> Cluster:
        name = self._claim(section, "cluster", section.text("name"))
        lines = tuple(self._claim(section, "line", n, name) for n in section.names("lines"))
        if not lines:
            raise section.error("needs at least one line.")
        return Cluster(name, lines, tuple(self._manifold(k, lines) for k in _manifolds(section)))

    def _manifold(self, section: Section, lines: tuple[str, ...]) -> Manifold:
        name = self._claim(section, "manifold", section.text("name"))
        pipes = _pipe_names(section, len(lines))
        if len(pipes) != len(lines):
            raise section.error(f"pipe must be one name, or one for each of {len(lines)} lines.")
        wells = tuple(self._well(section, well) for well in section.names("wells"))
        tables = {n: self._table(section, pipe) for n, pipe in zip(lines, pipes, strict=True)}
        return Manifold(name, wells, tables)

    def _well(self, section: Section, name: str) -> Well:
        key = fold(self._claim(section, "well", name))
        if key not in self._curves:
            raise section.error(f"well {name!r} has no curve. Add it to {self._curves_path}.")
        options: dict[str, Any] = {}
        if given := self._options.get(key):
            options = {k: given.number(k) for k in given.values if k != "in_service"}
            if "in_service" in given.values:
                options["in_service"] = given.get("in_service", bool, "true or false")
        points = _points(self._curves[key], ("wellhead_pressure",), PHASES)
        if len(points) < 2:
            raise self._curves[key][0].error(f"well {name!r} needs two or more pressures.")
        curve = np.array([(*point, *points[point][1]) for point in sorted(points)])
        return Well(name, curve[:, 0], curve[:, 1:], **options)

    def _table(self, section: Section, name: str) -> PipeTable:
        key = fold(name)
        if key in self._tables:
            return self._tables[key]
        if key in self._lifts:
            self._tables[key] = self._sampled(name, self._lifts[key])
        elif key in self._pipes:
            self._tables[key] = _pipe_table(name, self._pipes[key])
        else:
            remedy = f"Add it to {' or '.join(map(str, self._pipe_paths))}"
            if self._offered:
                remedy += f", or name a VFPPROD table: {', '.join(self._offered)}"
            raise section.error(f"pipe {name!r} has no table. {remedy}.")
        return self._tables[key]

    def _sampled(self, name: str, table: vfp.LiftTable) -> PipeTable:
        """A VFPPROD table at its pipe's outlet pressure, over the rates that can reach it."""
        supply, is_riser = np.zeros(len(PHASES)), True
        for manifolds in map(_manifolds, self._sections):
            for k, manifold in enumerate(manifolds):
                if fold(name) in map(fold, _pipe_names(manifold, 1)):
                    wells = (fold(well) for part in manifolds[k:] for well in part.names("wells"))
                    curves = [self._curves[well] for well in wells if well in self._curves]
                    most = [sum(max(r.number(p) for r in c) for c in curves) for p in PHASES]
                    supply, is_riser = np.maximum(supply, most), is_riser and k == 0
        given = self._pipe_options.get(fold(name))
        chosen = {key: given.number(key, positive=False) for key in given.values} if given else {}
        if is_riser:
            chosen.setdefault("outlet_pressure", self._top.number("separator_pressure"))
        for key, axis in zip(_PIPE_OPTIONS, (table.outlets, table.lifts), strict=True):
            span = f"{key} from {axis[0]:g} to {axis[-1]:g}"
            if len(axis) == 1 or (key == "alq" and axis[0] == 0):
                chosen[key] = axis[0] if len(axis) == 1 else chosen.get(key, 0.0)
            elif key not in chosen:
                raise InputError(
                    f"{table.where}: the table covers {span}, and that of pipe {name!r} is not "
                    f'known. Give {key} in a section [pipe."{name}"] of {self._top.where}.'
                )
            if not 0.999 * axis[0] <= chosen[key] <= 1.001 * axis[-1]:
                raise InputError(
                    f"{table.where}: the table covers {span}, but pipe {name!r} has "
                    f'{chosen[key]:g}. Widen it, or give {key} in a section [pipe."{name}"].'
                )
        outlet, lift = (chosen[key] for key in _PIPE_OPTIONS)
        self._notes.append(
            f"{table.where}: pipe {name!r} is VFPPROD table {table.number}, converted from "
            f"{table.system} units. Its drop is BHP minus THP, at THP {outlet:g} bar, ALQ {lift:g}."
        )
        return vfp.Slice.of(table, outlet, lift).pipe_table(name, supply)


def _manifolds(cluster: Section) -> list[Section]:
    return cluster.sections("manifold", ("name", "pipe", "wells"))


def _one_or_more(section: Section, key: str, repeats: int) -> list[str]:
    several = isinstance(section.values.get(key), list)
    return section.names(key) if several else [section.text(key)] * repeats


def _pipe_names(manifold: Section, lines: int) -> list[str]:
    """A VFPPROD table's number needs no quotes."""
    given = manifold.values.get("pipe")
    if type(given) is int:
        return [str(given)] * lines
    if isinstance(given, list) and all(type(each) in (int, str) for each in given):
        return [str(each).strip() for each in given]
    return _one_or_more(manifold, "pipe", lines)


def _options(
    top: Section, kind: str, keys: Iterable[str], known: dict[str, str]
) -> dict[str, Section]:
    given = top.get(kind, dict, f"a section per {kind}") if kind in top.values else {}
    sections = {fold(n): Section(f"{top.where}, {kind} {n!r}", v, keys) for n, v in given.items()}
    if len(sections) < len(given):
        raise top.error(f"two {kind} sections differ only in letter case. Merge them.")
    for key, section in sections.items():
        if key not in known:
            raise section.error(f"no manifold has this {kind}.{suggest(key, known.values())}")
    return sections


def _grouped(
    path: Path, name: str, numbers: dict[str, units.Unit], notes: list[str], known: dict[str, str]
) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in read_rows(path, [name], numbers, notes, known):
        if not row.cells[name]:
            raise row.error(f"the {name}'s name is missing. Give it in every row.")
        groups.setdefault(fold(row.cells[name]), []).append(row)
    return groups


def _skip_spares(
    groups: dict[str, list[Row]],
    kind: str,
    used: dict[str, str],
    least: int,
    notes: list[str],
    elsewhere: Iterable[str] = (),
) -> None:
    """Rows that no manifold uses are spare, unless they look like strays from a table in use.

    `least` rows make a whole curve or table.
    """
    lacking = [used[k] for k in used if k not in elsewhere and len(groups.get(k, ())) < least]
    for key in (key for key in groups if key not in used):
        row, is_whole = groups[key][0], len(groups[key]) >= least
        name, hint = row.cells[kind], suggest(key, used.values())
        if suggest(key, lacking) or ERROR_VALUE.fullmatch(name) or not is_whole:
            raise row.error(f"unknown {kind} {name!r}: no manifold lists it.{hint}")
        notes.append(f"{row.where}: skipped {kind} {name!r}, which no manifold lists.{hint}")


def _points(
    rows: list[Row], inputs: tuple[str, ...], outputs: tuple[str, ...]
) -> dict[tuple[float, ...], tuple[Row, list[float]]]:
    """Each distinct input with its row and outputs. A row may be repeated, not contradicted."""
    points: dict[tuple[float, ...], tuple[Row, list[float]]] = {}
    for row in rows:
        values = [row.number(column, signed=column == "pressure_drop") for column in outputs]
        first, known = points.setdefault(tuple(map(row.number, inputs)), (row, values))
        if known != values:
            raise row.error(f"line {first.line} has other values for the same {', '.join(inputs)}.")
    return points


def _pipe_table(name: str, rows: list[Row]) -> PipeTable:
    points = _points(rows, PHASES, ("pressure_drop",))
    axes = [sorted(set(rates)) for rates in zip(*points, strict=True)]
    for phase, axis in zip(PHASES, axes, strict=True):
        if len(axis) < 2:
            raise rows[0].error(f"pipe {name!r} needs two or more {phase} rates.")
    drops = []
    for point in itertools.product(*axes):
        if point not in points:
            # The row that shares the hole's rarest rate is next to it, or is the mistyped one.
            sharing = [[p for p in points if p[a] == point[a]] for a in range(len(PHASES))]
            near = max(sorted(sharing, key=len)[0], key=lambda p: np.equal(p, point).sum())
            hole = ", ".join(f"{p} {rate:.10g}" for p, rate in zip(PHASES, point, strict=True))
            raise points[near][0].error(
                f"the grid of pipe {name!r} has no row for {hole}. "
                "Give every combination of its gas, oil and water rates."
            )
        drops += points[point][1]
    return PipeTable(name, tuple(map(np.array, axes)), np.reshape(drops, list(map(len, axes))))


def is_shut_in(text: str) -> bool:
    return fold(text).replace(" ", "-") == SHUT_IN
