"""Two-index routing models whose rows, a few sums of arcs aside, each concern a single route.

Every customer is entered and left once, so the arcs of a solution fall into routes. A *flow* is
a variable that is zero unless its arc is used, as in Gavish and Graves (1978). A *level* is a
customer's load or time, as in Miller, Tucker and Zemlin (1960). A row concerns a single route if

- its arcs, flows and one level at most all lie at one customer, or
- it has the levels of two customers, and binds only when one of the arcs between them is used.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.structure.networks.customers import (
    DEPOT,
    Clues,
    Customers,
    Degrees,
    read_customers,
    read_degrees,
)
from pyomo_dw.structure.rows import NOISE, UnitRows, entry_rows, implied_bounds, per_row
from pyomo_dw.structure.split import MASTER, Split, column_blocks

_NOWHERE = -2  # the customer of a column that belongs to no route


@dataclass(frozen=True, eq=False)
class Fleet:
    split: Split  # one block, under a visit row for each customer and the other sums of arcs
    size: int  # no solution has more routes
    arcs: Bools  # per column
    levels: Bools
    tail: Ints  # per column: a flow has the ends of its arc, and a level its customer twice
    head: Ints
    customer: Ints  # per row: where all its columns lie, or a negative number
    implied: Ints  # rows of the block that the others imply
    lower: Floats  # per column, within one route
    upper: Floats
    unvisited: Floats  # per column: a value that suits it on a route that does not pass by


class _Sides(NamedTuple):
    """Rows as `matrix @ x <= limit`; an equation gives two."""

    matrix: csr_array
    limit: Floats

    def entries(self, cols: Bools) -> Ints:
        return per_row(np.add, cols[self.matrix.indices].astype(int), self.matrix)

    def among(self, chosen: Bools) -> _Sides:
        return _Sides(self.matrix[np.flatnonzero(chosen)], self.limit[chosen])


def read_fleet(problem: Problem, rows: UnitRows) -> Fleet | None:
    binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
    if problem.nonlinear is not None or binary.all():
        return None
    if (degrees := read_degrees(problem, rows, binary)) is None:
        return None
    arcs = np.bincount(degrees.sets.indices, minlength=problem.n_cols) > 0
    above, below = (np.flatnonzero(np.isfinite(s)) for s in (problem.row_upper, problem.row_lower))
    sides = _Sides(
        vstack([problem.matrix[above], -problem.matrix[below]], format="csr"),
        np.r_[problem.row_upper[above], -problem.row_lower[below]],
    )
    switch = _switches(sides, arcs, ~binary & (implied_bounds(problem)[0] == 0))
    flows = switch >= 0
    levels = _levels(sides, arcs, ~binary & ~flows)
    clues = _level_clues(sides, arcs, levels) if levels.any() else _flow_clues(problem, switch)
    if not len(clues.arc) or problem.cost[levels].any():
        return None
    totals = np.setdiff1d(np.flatnonzero(rows.plain), degrees.rows)
    if (customers := read_customers(degrees, clues, abs(problem.matrix[totals]))) is None:
        return None
    ends = np.where(arcs, [customers.tail, customers.head], _NOWHERE)
    ends[:, flows] = ends[:, switch[flows]]
    if levels.any():
        customer = np.full(problem.n_cols, DEPOT)
        np.maximum.at(customer, clues.owner, ends[(clues.sign < 0).astype(int), clues.arc])
        ends[:, levels] = customer[levels]
    return _checked(problem, sides, degrees, customers, (arcs, flows, levels), ends)


def _switches(sides: _Sides, arcs: Bools, candidates: Bools) -> Ints:
    """Per column: the arc `x` of a row `column <= c * x`, or -1."""
    pairs = sides.among((np.diff(sides.matrix.indptr) == 2) & (sides.limit == 0)).matrix
    cols, values = pairs.indices.reshape(-1, 2), pairs.data.reshape(-1, 2)
    switch = np.full(len(arcs), -1)
    for flow, arc in ((0, 1), (1, 0)):
        found = candidates[cols[:, flow]] & arcs[cols[:, arc]] & (values[:, flow] > 0)
        switch[cols[found, flow]] = cols[found, arc]
    return switch


def _levels(sides: _Sides, arcs: Bools, candidates: Bools) -> Bools:
    """The candidates that are compared, two at a time, in a row with an arc."""
    compared = sides.among((sides.entries(candidates) == 2) & (sides.entries(arcs) > 0)).matrix
    return candidates & (np.bincount(compared.indices, minlength=len(arcs)) > 0)


def _level_clues(sides: _Sides, arcs: Bools, levels: Bools) -> Clues:
    """The arc with the largest coefficient makes a row bind, and levels rise along it."""
    matrix = sides.among(sides.entries(levels) > 0).matrix
    row, weight = entry_rows(matrix), np.where(arcs[matrix.indices], matrix.data, 0.0)
    largest = (weight > 0) & (weight == per_row(np.maximum, weight, matrix)[row])
    arc = per_row(np.maximum, np.where(largest, matrix.indices, -1), matrix)[row]
    kept = levels[matrix.indices] & (arc >= 0)
    return Clues(matrix.indices[kept], np.sign(matrix.data[kept]), arc[kept])


def _flow_clues(problem: Problem, switch: Ints) -> Clues:
    """A customer's balance of flows, read as a delivery."""
    matrix, row = problem.matrix, entry_rows(problem.matrix)
    is_flow = switch[matrix.indices] >= 0
    side = np.where(np.isfinite(problem.row_upper), problem.row_upper, problem.row_lower)
    delivers = np.sign(side - per_row(np.add, np.where(is_flow, 0.0, matrix.data), matrix))
    entering = is_flow & (matrix.data * delivers[row] > 0)
    mixed = per_row(np.logical_or, entering, matrix)
    mixed &= per_row(np.logical_or, is_flow & ~entering, matrix)
    kept = is_flow & (mixed & (delivers != 0))[row]
    return Clues(row[kept], np.where(entering[kept], -1.0, 1.0), switch[matrix.indices[kept]])


def _checked(
    problem: Problem,
    sides: _Sides,
    degrees: Degrees,
    customers: Customers,
    kinds: tuple[Bools, Bools, Bools],
    ends: Ints,
) -> Fleet | None:
    """The fleet, if every row and bound agrees with this reading of the columns."""
    (arcs, flows, levels), matrix = kinds, problem.matrix
    if (bounds := _route_bounds(problem, sides, degrees, kinds, ends)) is None:
        return None
    at_depot = levels & (ends[0] == DEPOT)  # constants by now
    customer = _common_customer(matrix, ends, ignored=at_depot)
    n_levels = per_row(np.add, (levels & ~at_depot)[matrix.indices].astype(int), matrix)
    inside = ((customer >= 0) & (n_levels <= 1)) | (n_levels == 2)
    inside |= per_row(np.logical_and, at_depot[matrix.indices], matrix)
    if not _bind_by_arcs(sides, arcs, levels, at_depot, ends, *bounds[:2]):
        return None
    strays = np.flatnonzero(~inside & per_row(np.logical_or, ~arcs[matrix.indices], matrix))
    strays = strays[abs(matrix[strays]) @ (flows | levels) > 0]
    if not all(_sums_balances(problem, row, inside, flows) for row in strays.tolist()):
        return None
    needs_visit = inside & (n_levels == 0) & ((problem.row_lower > 0) | (problem.row_upper < 0))
    width = (problem.row_upper - problem.row_lower)[needs_visit]
    needs_levels = per_row(np.logical_or, at_depot[matrix.indices], matrix)[needs_visit]
    if (np.isfinite(width) & (width != 0)).any() or needs_levels.any():
        return None
    visits = np.maximum(degrees.rows[customers.leaving], degrees.rows[customers.entering])
    entered = degrees.rows[customers.entering]
    inside[np.where(entered >= 0, entered, visits)] = False
    inside[strays] = True
    row_block = np.where(inside, 0, MASTER)
    col_block = np.where(arcs | flows | levels, 0, column_blocks(problem, row_block))
    size = _fleet_size(problem, sides, arcs & (ends == DEPOT), len(visits))
    if visits.min() < 0 or size < 2:
        return None
    tail, head = ends
    split = Split(row_block, col_block)
    return Fleet(split, size, arcs, levels, tail, head, customer, strays, *bounds)


def _common_customer(matrix: csr_array, ends: Ints, ignored: Bools) -> Ints:
    """Per row: a customer at which all its columns lie, or DEPOT."""
    row, cols, found = entry_rows(matrix), matrix.indices, np.full(matrix.shape[0], DEPOT)
    sample = per_row(np.maximum, np.where(ignored[cols], -1, cols), matrix)
    for candidate in ends[:, sample]:
        lies = ignored[cols] | (ends[0, cols] == candidate[row]) | (ends[1, cols] == candidate[row])
        everywhere = per_row(np.logical_and, lies, matrix) & (sample >= 0)
        found = np.maximum(found, np.where(everywhere, candidate, DEPOT))
    return found


def _route_bounds(
    problem: Problem, sides: _Sides, degrees: Degrees, kinds: tuple[Bools, Bools, Bools], ends: Ints
) -> tuple[Floats, Floats, Floats] | None:
    """Bounds within one route, and values off the route. A level at the depot gets fixed."""
    arcs, flows, levels = kinds
    lower, upper = problem.lower.copy(), problem.upper.copy()
    only = degrees.sets[np.flatnonzero(np.diff(degrees.sets.indptr) == 1)].indices
    lower[only], lower[flows] = 0.0, 0.0
    at_depot = levels & (ends[0] == DEPOT)
    for sign, bound in zip((1.0, -1.0), implied_bounds(problem)[::-1], strict=True):
        shared = sides.among(np.diff(sides.matrix.indptr) > 1).matrix
        locks = np.bincount(shared.indices[sign * shared.data > 0], minlength=len(lower))
        free = at_depot & (locks == 0) & np.isfinite(bound)
        lower[free], upper[free] = bound[free], bound[free]
    if (lower[arcs] > 0).any() or (lower != upper)[at_depot].any():
        return None
    own = levels & ~at_depot
    single = sides.among((sides.entries(own) == 1) & (sides.entries(~(arcs | levels)) == 0))
    matrix, row = single.matrix, entry_rows(single.matrix)
    limit = single.limit - matrix @ np.where(at_depot, lower, 0.0)
    eased = limit - per_row(np.add, np.minimum(matrix.data, 0.0) * arcs[matrix.indices], matrix)
    entries = own[matrix.indices]
    cols, values, row = matrix.indices[entries], matrix.data[entries], row[entries]
    found = []
    for side in (eased, limit):  # whatever the arcs are, and with none of them used
        lower, upper = lower.copy(), upper.copy()
        np.maximum.at(lower, cols[values < 0], (side[row] / values)[values < 0])
        np.minimum.at(upper, cols[values > 0], (side[row] / values)[values > 0])
        whole = problem.integer
        lower[whole], upper[whole] = np.ceil(lower[whole] - NOISE), np.floor(upper[whole] + NOISE)
        found.append((lower, upper))
    return None if (lower > upper).any() else (*found[0], np.clip(0.0, lower, upper))


def _bind_by_arcs(
    sides: _Sides,
    arcs: Bools,
    levels: Bools,
    at_depot: Bools,
    ends: Ints,
    lower: Floats,
    upper: Floats,
) -> bool:
    """Whether rows with two levels have only arcs between the two, and are slack without them."""
    own = levels & ~at_depot
    if ((sides.entries(own) > 0) & (sides.entries(~(arcs | levels)) > 0)).any():
        return False
    matrix, limit = sides.among(sides.entries(own) == 2)
    row, cols = entry_rows(matrix), matrix.indices
    pair = np.sort(ends[0, cols[own[cols]]].reshape(-1, 2), axis=1)
    between = (np.sort(ends[:, cols].T, axis=1) == pair[row]).all(axis=1)
    most = matrix.data * np.where(
        arcs[cols], 0.0, np.where(matrix.data > 0, upper[cols], lower[cols])
    )
    slack = per_row(np.add, most, matrix) <= limit + NOISE
    return bool((between | levels[cols]).all() and slack.all())


def _sums_balances(problem: Problem, row: int, inside: Bools, flows: Bools) -> bool:
    """Whether the row is the depot's balance of flows: the sum of those of the customers."""
    matrix, sides = problem.matrix, problem.row_upper
    on_flows = per_row(np.logical_and, flows[matrix.indices], matrix)
    balances = np.flatnonzero(inside & on_flows & (problem.row_lower == sides) & (sides != 0))
    weights = np.sign(sides[balances]) / np.abs(matrix.data[matrix.indptr[balances]])
    total = np.append((diags_array(weights) @ matrix[balances]).sum(0), weights @ sides[balances])
    own = np.append(matrix[[row]].toarray(), [problem.row_lower[row], sides[row]])
    first = matrix.indices[matrix.indptr[row]]
    if not total[first]:
        return False
    total *= own[first] / total[first]
    fits = own[-2] - NOISE <= total[-1] <= own[-1] + NOISE
    return bool(fits and np.allclose(own[:-2], total[:-1], rtol=NOISE, atol=0.0))


def _fleet_size(problem: Problem, sides: _Sides, at_depot: Bools, customers: int) -> int:
    """The fewest routes that a row on all departures, or on all returns, allows."""
    size = float(customers)
    for depot in at_depot:
        matrix, limit = sides.among(depot.any() & (sides.entries(depot) == depot.sum()))
        mine, cols = depot[matrix.indices], matrix.indices
        least = matrix.data * np.where(matrix.data > 0, problem.lower[cols], problem.upper[cols])
        room = limit - per_row(np.add, np.where(mine, 0.0, least), matrix)
        each = per_row(np.minimum, np.where(mine, matrix.data, np.inf), matrix)
        size = min(size, np.floor(room[each > 0] / each[each > 0] + TOLERANCE).min(initial=size))
    return int(size)
