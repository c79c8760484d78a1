"""A flow of K whole units through an acyclic graph as K paths.

Every whole flow is a sum of K paths (Ford and Fulkerson, 1962), and dividing the sides of the
rows by K leaves just the paths. Bounds that a sum of paths could break become linking rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import TOLERANCE, Floats, Ints, Problem
from pyomo_dw.structure.networks.acyclic import PathFlow, is_whole, read_path_flow
from pyomo_dw.structure.rows import entry_rows, per_row, selection, snapped
from pyomo_dw.structure.split import MASTER
from pyomo_dw.structure.unfolding.copies import Copies, Unfolded, with_rows

_SPARE_ROWS = 10  # the master may double and gain these; more would cost what unfolding saves
_MOST_UNITS = 1e6


@dataclass(frozen=True, eq=False)
class PathCopies(Copies):
    flow: PathFlow

    def divide(self, x: Floats) -> list[Floats]:
        """Each distinct path once."""
        flow, n = self.flow, len(x)
        left = _arc_flows(flow, np.round(x), self.count)
        leaving: dict[int, list[int]] = {}
        for arc in np.flatnonzero(left > 0).tolist():
            leaving.setdefault(int(flow.tail[arc]), []).append(arc)
        points = []
        while leaving.get(flow.source):
            path, node = [], flow.source
            while leaving.get(node):
                path.append(leaving[node][-1])
                node = int(flow.head[path[-1]])
            if node != flow.sink:
                return []  # `x` is a flow only within the tolerances
            left[path] -= left[path].min()
            for arc in path:
                if left[arc] <= 0:
                    leaving[int(flow.tail[arc])].pop()
            on_path = np.bincount(path, minlength=len(left)) > 0
            points.append((on_path != flow.turned)[:n].astype(float))
        return points


def _arc_flows(flow: PathFlow, x: Floats, units: int) -> Floats:
    """The flow on all arcs. The slacks form a forest, so they follow from its leaves inwards."""
    n, size = len(x), flow.n_nodes
    values = np.zeros(len(flow.tail))
    values[:n] = np.where(flow.turned[:n], units - x, x)
    excess = np.bincount(flow.head, values, size) - np.bincount(flow.tail, values, size)
    excess[[flow.source, flow.sink]] += [units, -units]
    tail, head = flow.tail.tolist(), flow.head.tolist()
    slacks: dict[int, set[int]] = {}
    for arc in range(n, len(values)):
        for end in (tail[arc], head[arc]):
            slacks.setdefault(end, set()).add(arc)
    leaves = [node for node, arcs in slacks.items() if len(arcs) == 1]
    for leaf in leaves:
        if slacks[leaf]:
            arc = slacks[leaf].pop()
            other = tail[arc] + head[arc] - leaf
            values[arc] = excess[leaf] if tail[arc] == leaf else -excess[leaf]
            excess[other] += excess[leaf]
            slacks[other].remove(arc)
            if len(slacks[other]) == 1:
                leaves.append(other)
    return values


def unfold_paths(unfolded: Unfolded, block: int, rows: Ints, cols: Ints) -> Unfolded:
    """The same with this block unfolded, if it is such a flow of two units or more."""
    problem, split = unfolded.problem, unfolded.split
    linking = problem.restrict(split.linking_rows, np.arange(problem.n_cols))
    linked = np.bincount(linking.matrix.indices, minlength=problem.n_cols)[cols] > 0
    own = problem.restrict(rows, cols)
    flow = read_path_flow(own, linked)
    if flow is None or not is_whole(flow, own.integer):
        return unfolded
    units = flow.units if math.isfinite(flow.units) else _enough_units(flow, linking, cols)
    if not 2 <= units <= _MOST_UNITS or (flow.upper[len(cols) :] < units).any():
        return unfolded
    lower, upper = flow.lower[: len(cols)], flow.upper[: len(cols)]
    most = np.minimum(_implied_upper(linking)[cols], np.where(upper > 0, units, 0.0))
    binding = np.flatnonzero((lower > 0) | (upper < most))
    if len(binding) > linking.n_rows + _SPARE_ROWS or (lower > upper).any():
        return unfolded
    bounds = selection(cols[binding], problem.n_cols), lower[binding], upper[binding]
    one = _one_path(problem, rows, cols, (upper > 0).astype(float), units)
    if flow.has_hub:
        departures = np.bincount(cols[flow.tail[: len(cols)] == flow.source], minlength=one.n_cols)
        limit = csr_array(departures[None].astype(float)), np.array([-np.inf]), np.ones(1)
        one, split = with_rows(one, split, *limit, block)
    copies = {**unfolded.copies, block: PathCopies(int(units), flow)}
    return Unfolded(*with_rows(one, split, *bounds, MASTER), copies)


def _one_path(problem: Problem, rows: Ints, cols: Ints, upper: Floats, units: float) -> Problem:
    sides = np.array([problem.row_lower, problem.row_upper])
    sides[:, rows] /= units
    # A row with one entry is a bound, which `upper` replaces, unless it holds for every path.
    single = rows[np.diff(problem.matrix.indptr)[rows] == 1]
    low, high = snapped(sides[:, single] / problem.matrix.data[problem.matrix.indptr[single]])
    single = single[(low != high) | ((low != 0) & (low != 1))]
    sides[:, single] = [[-np.inf], [np.inf]]
    new_lower, new_upper = problem.lower.copy(), problem.upper.copy()
    new_lower[cols], new_upper[cols] = 0.0, upper
    return replace(
        problem, row_lower=sides[0], row_upper=sides[1], lower=new_lower, upper=new_upper
    )


def _implied_upper(linking: Problem) -> Floats:
    """Per column: what the rows without negative terms allow it."""
    matrix, row = linking.matrix, entry_rows(linking.matrix)
    most, signed = np.full(linking.n_cols, np.inf), linking.lower[matrix.indices] >= 0
    for sign, side in ((1.0, linking.row_upper), (-1.0, linking.row_lower)):
        usable = per_row(np.logical_and, signed & (sign * matrix.data > 0), matrix)[row]
        np.minimum.at(most, matrix.indices[usable], side[row[usable]] / matrix.data[usable])
    return np.where(linking.integer, np.floor(most + TOLERANCE), most)


def _enough_units(flow: PathFlow, linking: Problem, cols: Ints) -> float:
    """How many paths some optimal solution gets by with, where nothing limits them.

    If paths cost nothing to drop, each that is left is needed for some row's lower side.
    """
    if linking.cost[cols].min() < 0 or linking.lower.min() < 0:
        return math.inf
    matrix = linking.matrix
    sign = np.sign(per_row(np.maximum, matrix.data, matrix))
    if (matrix.data * sign[entry_rows(matrix)] < 0).any():
        return math.inf
    need = np.where(sign > 0, linking.row_lower, -linking.row_upper)[sign != 0]
    least = per_row(np.minimum, np.abs(matrix.data), matrix)[sign != 0]
    return float(np.ceil(np.maximum(need, 0.0) / least).sum() + np.ceil(flow.lower).sum())
