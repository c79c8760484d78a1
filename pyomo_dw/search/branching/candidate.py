"""One way to divide a node in two."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.structure.region import Region

MOST_CANDIDATES = 300


class Candidate(NamedTuple):
    key: Hashable  # the same decision has the same key at every node
    kind: Hashable  # decisions of one kind are expected to do about equally well
    fraction: (
        float  # how far the down branch moves the master solution; the up branch moves it 1 - this
    )
    child: Callable[[Region, bool], Region]  # given the node's region, and True for up


def most_fractional(values: Floats, tolerance: float) -> Ints:
    distance = np.abs(values - np.round(values))
    positions = np.flatnonzero(distance > tolerance)
    return positions[np.argsort(-distance[positions], kind="stable")[:MOST_CANDIDATES]]


def bound_child(variable: int, below: float, above: float, region: Region, up: bool) -> Region:
    sides = (above, np.inf) if up else (-np.inf, below)
    return region.narrowed(np.array([variable]), *sides)
