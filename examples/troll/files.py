"""A field on disk: TOML for topology and capacities, CSV for well curves and pipeline tables."""

from __future__ import annotations

import dataclasses
import difflib
import itertools
import json
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from examples.troll.field import (
    PHASES,
    SHUT_IN,
    UNITS,
    Cluster,
    Field,
    Fluid,
    Manifold,
    PipeTable,
    Routing,
    Well,
)
from examples.troll.spreadsheet import LARGEST, Row, Unit, fold, read_rows, read_text, write_rows
from pyomo_dw.errors import InputError

SHIPPED = Path(__file__).parent / "data" / "field.toml"
VERSION = 1
_BAR = Unit("bar", r"bar(a|abs|absolute)?")
_RATES = dict.fromkeys(PHASES, Unit(UNITS["oil"], r"s?m3/d(ay)?"))
_RATES["gas"] = Unit(UNITS["gas"], r"(k|thousand|1000|103|1?e3)s?m3/d(ay)?")
_WELL_NUMBERS = {"wellhead_pressure": _BAR, **_RATES}
_PIPE_NUMBERS = {**_RATES, "pressure_drop": _BAR}
_PLATFORM = ("separator_pressure", "gas_capacity", "water_capacity")
_WELL_OPTIONS = ("in_service", "max_liquid", "choke_kv")


def suggest(name: str, known: Iterable[str]) -> str:
    by_fold = {fold(other): other for other in known}
    close = difflib.get_close_matches(fold(name)[:100], by_fold, n=1)
    return f" Did you mean {by_fold[close[0]]!r}?" if close else ""


class _Section:
    """One TOML table, whose errors say where it is."""

    def __init__(self, where: str, values: Any, keys: Iterable[str]) -> None:
        self.where, self.values, keys = where, values, list(keys)
        if not isinstance(values, dict):
            raise self.error("must be a table of keys and values.")
        for key in values:
            if key not in keys:
                raise self.error(f"unknown key {key!r}.{suggest(key, keys)}")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    def get(self, key: str, kind: Any, description: str) -> Any:
        if key not in self.values:
            raise self.error(f"{key} is missing. Give {description}.")
        value = self.values[key]
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise self.error(f"{key} must be {description}, not {value!r}.")
        return value

    def number(self, key: str, positive: bool = True) -> float:
        value = self.get(key, int | float, "a number")
        if not 0 <= value <= LARGEST or (positive and value == 0):
            least = "above 0" if positive else "0 or more"
            raise self.error(f"{key} must be {least} and at most {LARGEST:g}, not {value}.")
        return float(value)

    def text(self, key: str) -> str:
        return self.get(key, str, "text in quotes").strip()

    def names(self, key: str) -> list[str]:
        names = self.get(key, list, "a list of names")
        if not all(isinstance(name, str) for name in names):
            raise self.error(f"{key} must be a list of names in quotes.")
        return [name.strip() for name in names]

    def sections(self, key: str, keys: Iterable[str]) -> list[_Section]:
        tables = self.get(key, list, f"one or more {key} sections")
        if not tables:
            raise self.error(f"needs at least one {key}.")
        return [_Section(f"{self.where}, {key} {k}", t, keys) for k, t in enumerate(tables, 1)]


def read_field(path: str | Path) -> Field:
    """Read a field's TOML file and the two tables that it names."""
    path = Path(path)
    try:
        document = tomllib.loads(read_text(path))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    keys = ("version", "name", *_PLATFORM, "well_curves", "pipe_tables", "fluid", "well", "cluster")
    top = _Section(str(path), document, keys)
    if document.get("version", VERSION) != VERSION:
        raise top.error(f"version {document['version']!r} is unknown. This reads {VERSION}.")
    fluid = _Section(f"{path}, fluid", document.get("fluid", {}), dataclasses.asdict(Fluid()))
    return Field(
        name=top.text("name") if "name" in document else path.stem,
        separator_pressure=top.number("separator_pressure"),
        gas_capacity=top.number("gas_capacity", positive=False),
        water_capacity=top.number("water_capacity", positive=False),
        clusters=_Topology(top, path.parent).clusters(),
        fluid=Fluid(**{key: fluid.number(key) for key in fluid.values}),
    )


class _Topology:
    """Joins the TOML file's names to the tables' rows."""

    def __init__(self, top: _Section, folder: Path) -> None:
        self._top = top
        self._curves_path = folder / top.text("well_curves")
        self._pipes_path = folder / top.text("pipe_tables")
        self._curves = _grouped(self._curves_path, "well", _WELL_NUMBERS)
        self._pipes = _grouped(self._pipes_path, "pipe", _PIPE_NUMBERS)
        options = top.get("well", dict, "a section per well") if "well" in top.values else {}
        self._options = {
            fold(name): _Section(f"{top.where}, well {name!r}", values, _WELL_OPTIONS)
            for name, values in options.items()
        }
        if len(self._options) < len(options):
            raise top.error("two well sections differ only in letter case. Merge them.")
        self._tables: dict[str, PipeTable] = {}
        self._taken: set[tuple[str, str, str]] = set()

    def clusters(self) -> tuple[Cluster, ...]:
        sections = self._top.sections("cluster", ("name", "lines", "manifold"))
        self._refuse_unknown_names([part for each in sections for part in _manifolds(each)])
        return tuple(self._cluster(section) for section in sections)

    def _refuse_unknown_names(self, manifolds: list[_Section]) -> None:
        """First of all, since a mistyped name also leaves a hole in the table it was meant for."""
        wells = {fold(name): name for part in manifolds for name in part.names("wells")}
        pipes = {fold(name): name for part in manifolds for name in _pipe_names(part, 1)}
        for key, rows in self._curves.items():
            if key not in wells:
                raise _unknown_well(rows[0], wells.values())
        for key, rows in self._pipes.items():
            if key not in pipes:
                hint = suggest(key, pipes.values())
                raise rows[0].error(f"no manifold uses the pipe {rows[0].cells['pipe']!r}.{hint}")
        for key, section in self._options.items():
            if key not in wells:
                raise section.error(f"no manifold has this well.{suggest(key, wells.values())}")

    def _claim(self, section: _Section, kind: str, name: str, scope: str = "") -> str:
        if not fold(name) or name.startswith("#") or (kind == "line" and _is_shut_in(name)):
            raise section.error(f"{name!r} cannot be the name of a {kind}. Rename it.")
        if (kind, scope, fold(name)) in self._taken:
            raise section.error(f"there is already a {kind} {name!r}. Give each its own name.")
        self._taken.add((kind, scope, fold(name)))
        return name

    def _cluster(self, section: _Section) -> Cluster:
        name = self._claim(section, "cluster", section.text("name"))
        lines = tuple(self._claim(section, "line", n, name) for n in section.names("lines"))
        if not lines:
            raise section.error("needs at least one line.")
        return Cluster(name, lines, tuple(self._manifold(k, lines) for k in _manifolds(section)))

    def _manifold(self, section: _Section, lines: tuple[str, ...]) -> Manifold:
        name = self._claim(section, "manifold", section.text("name"))
        pipes = _pipe_names(section, len(lines))
        if len(pipes) != len(lines):
            raise section.error(f"pipe must be one name, or one for each of {len(lines)} lines.")
        wells = tuple(self._well(section, well) for well in section.names("wells"))
        tables = {n: self._table(section, pipe) for n, pipe in zip(lines, pipes, strict=True)}
        return Manifold(name, wells, tables)

    def _well(self, section: _Section, name: str) -> Well:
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

    def _table(self, section: _Section, name: str) -> PipeTable:
        key = fold(name)
        if key not in self._pipes:
            raise section.error(f"pipe {name!r} has no table. Add it to {self._pipes_path}.")
        if key not in self._tables:
            self._tables[key] = _pipe_table(name, self._pipes[key])
        return self._tables[key]


def _manifolds(cluster: _Section) -> list[_Section]:
    return cluster.sections("manifold", ("name", "pipe", "wells"))


def _pipe_names(manifold: _Section, lines: int) -> list[str]:
    several = isinstance(manifold.values.get("pipe"), list)
    return manifold.names("pipe") if several else [manifold.text("pipe")] * lines


def _grouped(path: Path, name: str, numbers: dict[str, Unit]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in read_rows(path, [name], numbers):
        if not row.cells[name]:
            raise row.error(f"the {name}'s name is missing. Give it in every row.")
        groups.setdefault(fold(row.cells[name]), []).append(row)
    return groups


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


def _unknown_well(row: Row, known: Iterable[str]) -> InputError:
    name = row.cells["well"]
    return row.error(f"unknown well {name!r}: no manifold lists it.{suggest(name, known)}")


def _is_shut_in(text: str) -> bool:
    return fold(text).replace(" ", "-") == SHUT_IN


def read_routing(path: str | Path, field: Field) -> Routing:
    """Today's line for every well, from the columns `well` and `line`: a saved plan will do."""
    wells = {fold(well.name): (well.name, cluster.lines) for cluster, _, well in field.wells()}
    routing: Routing = {}
    for row in read_rows(Path(path), ("well", "line"), {}):
        if fold(row.cells["well"]) not in wells:
            raise _unknown_well(row, (name for name, _ in wells.values()))
        (name, lines), given = wells[fold(row.cells["well"])], row.cells["line"]
        line = next((line for line in lines if fold(line) == fold(given)), None)
        if line is None and not _is_shut_in(given):
            raise row.error(f"{name} cannot reach {given!r}. Use {', '.join(lines)} or {SHUT_IN}.")
        if routing.setdefault(name, line) != line:
            raise row.error(f"{name} is already on another line. Keep one row for it.")
    for name, _ in wells.values():
        if name not in routing:
            raise InputError(f"{path}: no row for well {name!r}. Give its line, or {SHUT_IN}.")
    return routing


def write_field(field: Field, folder: Path) -> Path:
    """Write field.toml, wells.csv and pipes.csv, and return the path of the first."""
    folder.mkdir(parents=True, exist_ok=True)
    curves = [
        [well.name, pressure, *rates]
        for _, _, well in field.wells()
        for pressure, rates in zip(well.pressures.tolist(), well.rates.tolist(), strict=True)
    ]
    write_rows(folder / "wells.csv", ("well", *_WELL_NUMBERS), curves)
    grids = [
        [name, *map(float, rates), float(drop)]
        for name, table in field.pipes().items()
        for rates, drop in zip(itertools.product(*table.axes), table.drop.flat, strict=True)
    ]
    write_rows(folder / "pipes.csv", ("pipe", *_PIPE_NUMBERS), grids)
    (folder / "field.toml").write_text("\n".join(_toml_lines(field)) + "\n", encoding="utf-8")
    return folder / "field.toml"


def _toml_lines(field: Field) -> list[str]:
    def pairs(**values: Any) -> list[str]:
        return [f"{key} = {json.dumps(v, ensure_ascii=False)}" for key, v in values.items()]

    lines = ["# Pressures in bar (absolute), gas in thousand Sm3/day, oil and water in Sm3/day."]
    lines += pairs(version=VERSION, name=field.name, **{k: getattr(field, k) for k in _PLATFORM})
    lines += pairs(well_curves="wells.csv", pipe_tables="pipes.csv")
    lines += ["", "[fluid]  # for the choke openings; optional"]
    lines += pairs(**dataclasses.asdict(field.fluid))
    lines += ["", "# Each cluster lists its manifolds from the platform outwards."]
    for cluster in field.clusters:
        lines += ["", "[[cluster]]", *pairs(name=cluster.name, lines=cluster.lines)]
        for manifold in cluster.manifolds:
            pipes = [manifold.pipes[line].name for line in cluster.lines]
            pipe = pipes[0] if len(set(pipes)) == 1 else pipes
            wells = [well.name for well in manifold.wells]
            lines += ["[[cluster.manifold]]", *pairs(name=manifold.name, pipe=pipe, wells=wells)]
    lines += ["", f"# Optional for any well: {', '.join(_WELL_OPTIONS)}."]
    for _, _, well in field.wells():
        own = {k: getattr(well, k) for k in _WELL_OPTIONS if getattr(well, k) != getattr(Well, k)}
        if own:
            lines += [f"[well.{json.dumps(well.name, ensure_ascii=False)}]", *pairs(**own)]
    return lines
