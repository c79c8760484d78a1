"""Synthetic fields shaped like Troll C. The real field's data is not published."""

from __future__ import annotations

import itertools
import random
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from examples.troll.field import Cluster, Field, Floats, Manifold, PipeTable, Well
from examples.troll.physics import ConingWell, Pipeline
from pyomo_dw.errors import InputError


class Resolution(NamedTuple):
    well_points: int
    pipe_points: tuple[int, int, int]  # along gas, oil and water


RESOLUTIONS = {
    "coarse": Resolution(4, (3, 2, 2)),
    "default": Resolution(9, (5, 3, 3)),
    "paper": Resolution(17, (12, 12, 11)),
}
SEED = 1
SEPARATOR_PRESSURE = 15.0
_LOWEST_PRESSURE = 24.0  # below any manifold's pressure under load
_WELLS_PER_MANIFOLD = 4
_GAS_SPACING = 1.5  # grid points crowd towards little gas, where a riser's head changes fastest


class _Kind(NamedTuple):
    """The ranges from which the parameters of a `ConingWell` are drawn."""

    open_flow: tuple[float, float]
    shut_in_pressure: tuple[float, float]
    critical_share: tuple[float, float]
    open_flow_gor: tuple[float, float]
    water_cut: tuple[float, float]
    cone_width: tuple[float, float]  # from the critical share to that of the full cone


# Gas lightens the column in a well and water weighs it down. So the gassy wells can flow into a
# line at high pressure, while the others need a line that is spared their gas.
_WEAK = _Kind((400, 800), (52, 68), (0.0, 0.1), (200, 600), (0.3, 0.55), (0.4, 0.6))
_CONING = _Kind((350, 650), (95, 125), (0.15, 0.35), (2000, 4500), (0.1, 0.4), (0.15, 0.35))
_GASSED_OUT = _Kind((80, 160), (110, 130), (0.0, 0.0), (9000, 15000), (0.1, 0.3), (0.1, 0.2))
_WATERED_OUT = _Kind((80, 160), (42, 52), (0.0, 0.1), (100, 200), (0.75, 0.82), (0.4, 0.6))


@dataclass(frozen=True)
class Physics:
    """The nonlinear models behind a field's tables, by well and by table name."""

    wells: dict[str, ConingWell]
    pipes: dict[str, Pipeline]


def generate(
    clusters: int = 8, resolution: str = "default", seed: int = SEED
) -> tuple[Field, Physics]:
    """A field and its physics. A smaller field is the first clusters of a larger one."""
    if clusters < 1:
        raise InputError(f"A field needs at least one cluster, not {clusters}.")
    if resolution not in RESOLUTIONS:
        raise InputError(f"Unknown resolution {resolution!r}: use {', '.join(RESOLUTIONS)}.")
    rng, physics = random.Random(seed), Physics({}, {})
    field = Field(
        name=f"Synthetic Troll C, {clusters} cluster{'s' * (clusters > 1)}",
        separator_pressure=SEPARATOR_PRESSURE,
        gas_capacity=(1500.0 if clusters <= 2 else 3000.0) * clusters,  # as in the paper's Table 3
        water_capacity=3000.0 * clusters,
        clusters=tuple(
            _cluster(f"C{i + 1}", RESOLUTIONS[resolution], rng, physics) for i in range(clusters)
        ),
    )
    return field, physics


def _cluster(name: str, resolution: Resolution, rng: random.Random, physics: Physics) -> Cluster:
    lines = (f"{name}-A", f"{name}-B")
    kinds = [*[_WEAK] * 3, *[_CONING] * 4, rng.choice([_GASSED_OUT, _WATERED_OUT])]
    rng.shuffle(kinds)
    models = [_draw_well(kind, rng) for kind in kinds]
    wells = []
    for j, model in enumerate(models):
        limited = rng.random() < 0.125  # by sand production, say
        wells.append(_tabulate_well(f"{name}-W{j + 1}", model, resolution, limited))
        physics.wells[wells[-1].name] = model
    trunk = Pipeline(rng.uniform(5000, 10000), 340.0, 0.254, SEPARATOR_PRESSURE)
    link = Pipeline(rng.uniform(800, 2000), 0.0, 0.203, 35.0)
    manifolds = []
    for k, (kind, path) in enumerate({"trunk": [trunk], "link": [trunk, link]}.items()):
        first = k * _WELLS_PER_MANIFOLD
        axes = _axes(models[first:], path, resolution)
        table = _tabulate_pipe(f"{name}-{kind}", path[-1], axes)
        physics.pipes[table.name] = path[-1]
        own = tuple(wells[first : first + _WELLS_PER_MANIFOLD])
        manifolds.append(Manifold(f"{name}-M{k + 1}", own, dict.fromkeys(lines, table)))
    return Cluster(name, lines, tuple(manifolds))


def _draw_well(kind: _Kind, rng: random.Random) -> ConingWell:
    flow, pressure, critical, gor, cut, width = (rng.uniform(*limits) for limits in kind)
    return ConingWell(flow, pressure, critical, gor, cut, critical + width)


def _highest_pressure(model: ConingWell) -> float:
    """Choked back further than this, a well does not flow steadily."""
    return 0.85 * model.shut_in_pressure


def _tabulate_well(name: str, model: ConingWell, resolution: Resolution, limited: bool) -> Well:
    pressures = np.linspace(_LOWEST_PRESSURE, _highest_pressure(model), resolution.well_points)
    pressures = pressures.round(2)
    rates = np.array([model.rates(pressure) for pressure in pressures]).round(2)
    max_liquid = float(round(0.7 * model.rates(_LOWEST_PRESSURE)[1:].sum(), -1))
    return Well(name, pressures, rates, max_liquid=max_liquid if limited else None)


def _axes(wells: list[ConingWell], path: list[Pipeline], resolution: Resolution) -> list[Floats]:
    """From one well choked right back to the most that the line carries, with a margin.

    Strong wells hold weak ones back, so the most liquid may flow with only some of them open.
    Wider axes would waste points and weaken the linear relaxation.
    """
    ranked = sorted(wells, key=lambda well: well.shut_in_pressure)
    groups = [part for k in range(len(wells)) for part in (ranked[: k + 1], ranked[k:])]
    most = 1.1 * np.max([_wide_open(group, path) for group in groups], axis=0)
    least = 0.95 * np.min([well.rates(_highest_pressure(well)) for well in wells], axis=0)
    ranges = zip(least, most, resolution.pipe_points, (_GAS_SPACING, 1.0, 1.0), strict=True)
    return [
        (low + (high - low) * np.linspace(0.0, 1.0, points) ** power).round(1)
        for low, high, points, power in ranges
    ]


def _wide_open(wells: list[ConingWell], path: list[Pipeline]) -> Floats:
    """The rates of these wells on one line, with no choke."""

    def total(pressure: float) -> Floats:
        return np.sum([well.rates(pressure) for well in wells], axis=0)

    def excess(pressure: float) -> float:
        return SEPARATOR_PRESSURE + sum(pipe.drop(total(pressure)) for pipe in path) - pressure

    highest = max(well.shut_in_pressure for well in wells)
    return total(brentq(excess, SEPARATOR_PRESSURE, highest + 1.0, xtol=1e-3))


def _tabulate_pipe(name: str, pipe: Pipeline, axes: list[Floats]) -> PipeTable:
    drops = [pipe.drop(np.array(rates)) for rates in itertools.product(*axes)]
    return PipeTable(name, tuple(axes), np.reshape(drops, [len(axis) for axis in axes]).round(2))
