"""An oil field as data: topology, capacities, well curves and pipeline tables.

Pressures are in bar (absolute), gas in thousand Sm3/day, oil and water in Sm3/day.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Routing = dict[str, str | None]  # well to line; None where it is shut in

PHASES = ("gas", "oil", "water")  # the order of every triple of rates
UNITS = {"gas": "thousand Sm3/day", "oil": "Sm3/day", "water": "Sm3/day"}
SHUT_IN = "shut-in"  # stands where a line would be named


@dataclass(frozen=True)
class Fluid:
    """Densities at standard conditions in kg/Sm3, and the flowing temperature in Celsius."""

    gas_density: float = 0.8
    oil_density: float = 890.0
    water_density: float = 1030.0
    temperature: float = 55.0
    gas_z_factor: float = 0.92


@dataclass(frozen=True, eq=False)
class Well:
    name: str
    pressures: Floats  # wellhead pressures, ascending
    rates: Floats  # a row per pressure, a column per phase
    in_service: bool = True
    max_liquid: float | None = None
    choke_kv: float = 200.0  # flow coefficient of the open choke


@dataclass(frozen=True, eq=False)
class PipeTable:
    name: str
    axes: tuple[Floats, ...]  # ascending rates, per phase
    drop: Floats  # inlet minus outlet pressure, indexed [gas, oil, water]
    source: Any = None  # the `vfp.Slice` that it samples, if any


@dataclass(frozen=True, eq=False)
class Manifold:
    name: str
    wells: tuple[Well, ...]
    pipes: dict[str, PipeTable]  # per line, the segment from here towards the platform


@dataclass(frozen=True, eq=False)
class Cluster:
    """Parallel lines that pass every manifold. The first manifold is nearest the platform."""

    name: str
    lines: tuple[str, ...]
    manifolds: tuple[Manifold, ...]

    def wells(self, start: int = 0) -> list[Well]:
        """The wells of manifold number `start` and of those further out."""
        return [well for manifold in self.manifolds[start:] for well in manifold.wells]


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    separator_pressure: float
    gas_capacity: float
    water_capacity: float
    clusters: tuple[Cluster, ...]
    fluid: Fluid = Fluid()
    notes: tuple[str, ...] = ()  # what was converted, assumed or skipped in reading its files

    def wells(self) -> Iterator[tuple[Cluster, Manifold, Well]]:
        for cluster in self.clusters:
            for manifold in cluster.manifolds:
                for well in manifold.wells:
                    yield cluster, manifold, well

    def capacities(self) -> dict[str, float]:
        return {"gas": self.gas_capacity, "water": self.water_capacity}

    def most(self, phase: str) -> float:
        """What the wells would give of this phase if nothing held them back."""
        return float(sum(well.rates[:, PHASES.index(phase)].max() for _, _, well in self.wells()))

    def pipes(self) -> dict[str, PipeTable]:
        manifolds = (manifold for cluster in self.clusters for manifold in cluster.manifolds)
        return {table.name: table for manifold in manifolds for table in manifold.pipes.values()}
