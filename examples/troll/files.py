"""A field on disk, in TOML and the tables that it names; and today's routing."""

from __future__ import annotations

import dataclasses
import itertools
import json
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from examples.troll.decoding import read_text
from examples.troll.field import SHUT_IN, Field, Fluid, Routing, Well
from examples.troll.headings import fold
from examples.troll.rows import Row
from examples.troll.sections import Section, suggest
from examples.troll.spreadsheet import read_rows, write_rows
from examples.troll.topology import PIPE_NUMBERS, WELL_NUMBERS, WELL_OPTIONS, Topology, is_shut_in
from pyomo_dw.errors import InputError

SHIPPED = Path(__file__).parent / "data" / "field.toml"
VERSION = 1
_PLATFORM = ("separator_pressure", "gas_capacity", "water_capacity")


def read_field(path: str | Path) -> Field:
    """Read a field's TOML file and the tables that it names."""
    path = Path(path)
    notes: list[str] = []
    try:
        document = tomllib.loads(read_text(path, notes))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    keys = ("version", "name", *_PLATFORM, "well_curves", "pipe_tables")
    top = Section(str(path), document, (*keys, "fluid", "well", "pipe", "cluster"))
    if document.get("version", VERSION) != VERSION:
        raise top.error(f"version {document['version']!r} is unknown. This reads {VERSION}.")
    fluid = Section(f"{path}, fluid", document.get("fluid", {}), dataclasses.asdict(Fluid()))
    return Field(
        name=top.text("name") if "name" in document else path.stem,
        separator_pressure=top.number("separator_pressure"),
        gas_capacity=top.number("gas_capacity", positive=False),
        water_capacity=top.number("water_capacity", positive=False),
        clusters=Topology(top, path.parent, notes).clusters(),
        fluid=Fluid(**{key: fluid.number(key) for key in fluid.values}),
        notes=tuple(dict.fromkeys(notes)),
    )


def _unknown_well(row: Row, known: Iterable[str]) -> InputError:
    name = row.cells["well"]
    return row.error(f"unknown well {name!r}: no manifold lists it.{suggest(name, known)}")


def read_routing(path: str | Path, field: Field, notes: list[str] | None = None) -> Routing:
    """Today's line for every well, from the columns `well` and `line`: a saved plan will do."""
    wells = {fold(well.name): (well.name, cluster.lines) for cluster, _, well in field.wells()}
    routing: Routing = {}
    notes = [] if notes is None else notes
    for row in read_rows(Path(path), ("well", "line"), {}, notes, wells):
        if fold(row.cells["well"]) not in wells:
            if is_shut_in(row.cells["line"]):  # a spare; if mistyped, its well lacks a row below
                notes.append(
                    f"{row.where}: skipped {row.cells['well']!r}, which no manifold lists."
                )
                continue
            raise _unknown_well(row, (name for name, _ in wells.values()))
        (name, lines), given = wells[fold(row.cells["well"])], row.cells["line"]
        line = next((line for line in lines if fold(line) == fold(given)), None)
        if line is None and not is_shut_in(given):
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
    write_rows(folder / "wells.csv", ("well", *WELL_NUMBERS), curves)
    grids = [
        [name, *map(float, rates), float(drop)]
        for name, table in field.pipes().items()
        for rates, drop in zip(itertools.product(*table.axes), table.drop.flat, strict=True)
    ]
    write_rows(folder / "pipes.csv", ("pipe", *PIPE_NUMBERS), grids)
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
    lines += ["", f"# Optional for any well: {', '.join(WELL_OPTIONS)}."]
    for _, _, well in field.wells():
        own = {k: getattr(well, k) for k in WELL_OPTIONS if getattr(well, k) != getattr(Well, k)}
        if own:
            lines += [f"[well.{json.dumps(well.name, ensure_ascii=False)}]", *pairs(**own)]
    return lines
