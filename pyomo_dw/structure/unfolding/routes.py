"""A two-index routing model as copies of one vehicle's route.

Give each route of a solution to a copy of its own, and every row of the block holds in every
copy: see `networks.fleet`. A row that asks for something at a customer now asks for it only of
the copy that visits. Conversely the copies of a solution visit different customers, so together
they meet the rows as first written.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.structure.networks.customers import DEPOT
from pyomo_dw.structure.networks.fleet import Fleet, read_fleet
from pyomo_dw.structure.rows import UnitRows, per_row
from pyomo_dw.structure.split import Split
from pyomo_dw.structure.unfolding.copies import Copies, Unfolded, with_rows


@dataclass(frozen=True, eq=False)
class RouteCopies(Copies):
    """Arrays are those of the `Fleet`, for the block's columns."""

    arcs: Bools
    levels: Bools
    tail: Ints
    head: Ints
    unvisited: Floats

    def merge(self, points: Floats, times: Floats) -> Floats:
        """Arcs and flows add up. A level is that of the copy which visits its customer."""
        x, levels = times @ points, self.levels
        visits = (points @ _incidence(self.head, self.arcs).T)[:, self.head[levels]]
        weights = times[:, None] * visits
        visited = weights.sum(axis=0)
        mean = (weights * points[:, levels]).sum(axis=0) / np.maximum(visited, 1e-9)
        x[levels] = np.where(visited > 1e-9, mean, self.unvisited[levels])
        return x

    def divide(self, x: Floats) -> list[Floats]:
        used = np.flatnonzero(self.arcs & (x > 0.5))
        successor = dict(zip(self.tail[used].tolist(), self.head[used].tolist(), strict=True))
        points = [self.unvisited]
        for first in self.head[used[self.tail[used] == DEPOT]].tolist():
            route = [first]
            while successor[route[-1]] != DEPOT:
                route.append(successor[route[-1]])
            passed = np.isin(self.tail, route) | np.isin(self.head, route)
            points.append(np.where(passed, x, self.unvisited))
        return points


def unfold_routes(problem: Problem, split: Split) -> Unfolded | None:
    """None unless the split's one block is that of a fleet."""
    fleet = read_fleet(problem, UnitRows(problem))
    if fleet is None or ((fleet.split.col_block == 0) != (split.col_block == 0)).mean() > 0.5:
        return None
    entering, leaving = _incidence(fleet.head, fleet.arcs), _incidence(fleet.tail, fleet.arcs)
    departures = csr_array((fleet.arcs & (fleet.tail == DEPOT))[None].astype(float))
    count = entering.shape[0]
    route = vstack([entering - leaving, entering, departures], format="csr")
    lower = np.r_[np.zeros(count), np.full(count + 1, -np.inf)]
    upper = np.r_[np.zeros(count), np.ones(count + 1)]
    one = _on_visits(fleet, entering, leaving)
    cols = fleet.split.col_block == 0
    arrays = fleet.arcs, fleet.levels, fleet.tail, fleet.head, fleet.unvisited
    copies = RouteCopies(fleet.size, *(array[cols] for array in arrays))
    return Unfolded(*with_rows(one, fleet.split, route, lower, upper, 0), {0: copies})


def _incidence(end: Ints, arcs: Bools) -> csr_array:
    """Per customer: the arcs that have it at this end."""
    cols = np.flatnonzero(arcs & (end != DEPOT))
    return csr_array((np.ones(len(cols)), (end[cols], cols)), shape=(end.max() + 1, len(end)))


def _on_visits(fleet: Fleet, entering: csr_array, leaving: csr_array) -> Problem:
    """Multiply by "the customer is visited" each side that an empty route would break."""
    problem, rows = fleet.problem, UnitRows(fleet.problem)
    matrix, lower, upper = problem.matrix, problem.row_lower, problem.row_upper
    inside = fleet.split.row_block == 0
    # The degree rows and the balances of arcs give way to those of one route.
    dropped = inside & (lower == upper) & (fleet.customer >= 0) & rows.unit
    own = np.flatnonzero(dropped)
    signs = diags_array(1 / rows.scale[own]) @ matrix[own]
    into, out = entering[fleet.customer[own]], leaving[fleet.customer[own]]
    restated = ((0, into - out), (0, out - into), (1, into), (1, out))
    dropped[own] = np.any(
        [(rows.upper[own] == side) & (abs(signs - row).sum(1) == 0) for side, row in restated], 0
    )
    dropped[fleet.implied] = True
    asks = inside & ~dropped & ~per_row(np.logical_or, fleet.levels[matrix.indices], matrix)
    asked = np.where(asks, np.clip(0.0, lower, upper), 0.0)
    visits = diags_array(asked) @ entering[np.maximum(fleet.customer, 0)]
    matrix = csr_array(diags_array(1.0 - dropped) @ matrix - visits)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return replace(
        problem,
        matrix=matrix,
        row_lower=np.where(dropped, -np.inf, lower - asked),
        row_upper=np.where(dropped, np.inf, upper - asked),
        lower=fleet.lower,
        upper=fleet.upper,
    )
