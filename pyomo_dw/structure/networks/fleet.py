"""Two-index routing models whose rows, a few sums of arcs aside, each concern a single route.

A customer is entered and left once, or not at all, so a solution falls into routes. A *flow* is
a variable that is zero unless its arc is used, as in Gavish and Graves (1978). A *level* is a
customer's load or time, as in Miller, Tucker and Zemlin (1960). A row concerns a single route if

- its arcs, flows and one level at most all lie at one customer, or
- it has the levels of two customers, and binds only when one of the arcs between them is used.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.structure.networks.customers import (
    DEPOT,
    Customers,
    flow_clues,
    level_clues,
    read_customers,
)
from pyomo_dw.structure.networks.degrees import REQUIRED, Degrees, read_degrees
from pyomo_dw.structure.networks.sides import Sides
from pyomo_dw.structure.rows import (
    NOISE,
    UnitRows,
    entry_rows,
    implied_bounds,
    per_row,
    snapped,
)
from pyomo_dw.structure.split import MASTER, Split


@dataclass(frozen=True, eq=False)
class Fleet:
    problem: Problem  # without the levels at the depot, and perhaps with more rows
    split: Split  # one block, under a visit row for each customer and the other sums of arcs
    size: int  # no solution has more routes
    arcs: Bools  # per column
    levels: Bools
    tail: Ints  # per column: a flow has the ends of its arc, and the rest their customer twice
    head: Ints
    customer: Ints  # per row: where all its columns lie, or a negative number
    implied: Ints  # rows of the block that the others imply
    lower: Floats  # per column, within one route
    upper: Floats
    unvisited: Floats  # per column: a value that suits it on a route that does not pass by


def read_fleet(problem: Problem, rows: UnitRows) -> Fleet | None:
    binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
    if problem.nonlinear is not None or binary.all():
        return None
    if (degrees := read_degrees(problem, rows, binary)) is None:
        return None
    problem = degrees.problem
    arcs = np.bincount(degrees.sets.indices, minlength=problem.n_cols) > 0
    sides = Sides.of(problem)
    switch = _switches(sides, arcs, ~binary & (implied_bounds(problem)[0] == 0))
    flows = switch >= 0
    levels = _levels(sides, arcs, ~(arcs | flows) & (~binary | (problem.upper == 0)))
    clues = level_clues(sides, arcs, levels) if levels.any() else flow_clues(problem, switch)
    if not len(clues.arc) or problem.cost[levels].any():
        return None
    if (customers := read_customers(degrees, clues)) is None:
        return None
    ends = np.array([customers.tail, customers.head])
    ends[:, flows] = ends[:, switch[flows]]
    if levels.any():
        customer = np.full(problem.n_cols, DEPOT)
        np.maximum.at(customer, clues.owner, ends[(clues.sign < 0).astype(int), clues.arc])
        ends[:, levels] = customer[levels]
    visits = degrees.ties[customers.entering]
    named = np.flatnonzero((visits != REQUIRED) & (visits < problem.n_cols))
    ends[:, visits[named]] = named
    on_route = (ends != DEPOT).any(axis=0)
    if (plain := _without(problem, levels & ~on_route)) is None:
        return None
    kinds = on_route & ~(flows | levels), flows & on_route, levels & on_route
    return _checked(plain, degrees, customers, kinds, ends)


def is_fleet(problem: Problem) -> bool:
    has_levels = not (problem.integer & (problem.upper <= 1)).all()  # spares reading the rows
    return has_levels and read_fleet(problem, UnitRows(problem)) is not None


def _without(problem: Problem, at_depot: Bools) -> Problem | None:
    """All routes share a level at the depot. If it is best at a bound, it becomes a constant."""
    while at_depot.any():
        sides, (lower, upper) = Sides.of(problem), implied_bounds(problem)
        shared = sides.among(np.diff(sides.matrix.indptr) > 1).matrix
        value = np.where(lower == upper, lower, np.inf)
        for sign, bound in ((1.0, upper), (-1.0, lower)):
            locks = np.bincount(shared.indices[sign * shared.data > 0], minlength=len(value))
            value = np.where((locks == 0) & np.isfinite(bound), bound, value)
        fixed = at_depot & np.isfinite(value) & (lower <= upper)
        if not fixed.any():
            return None
        matrix = csr_array(problem.matrix.multiply(~fixed))
        matrix.eliminate_zeros()
        activity, at_depot = problem.matrix @ np.where(fixed, value, 0.0), at_depot & ~fixed
        problem = replace(
            problem,
            matrix=matrix,
            row_lower=snapped(problem.row_lower - activity),
            row_upper=snapped(problem.row_upper - activity),
            lower=np.where(fixed, value, problem.lower),
            upper=np.where(fixed, value, problem.upper),
        )
    return problem


def _switches(sides: Sides, arcs: Bools, candidates: Bools) -> Ints:
    """Per column: the arc `x` of a row `column <= c * x`, or -1."""
    pairs = sides.among((np.diff(sides.matrix.indptr) == 2) & (sides.limit == 0)).matrix
    cols, values = pairs.indices.reshape(-1, 2), pairs.data.reshape(-1, 2)
    switch = np.full(len(arcs), -1)
    for flow, arc in ((0, 1), (1, 0)):
        found = candidates[cols[:, flow]] & arcs[cols[:, arc]] & (values[:, flow] > 0)
        switch[cols[found, flow]] = cols[found, arc]
    return switch


def _levels(sides: Sides, arcs: Bools, candidates: Bools) -> Bools:
    """The candidates that are compared, two at a time, in a row with an arc."""
    compared = sides.among((sides.entries(candidates) == 2) & (sides.entries(arcs) > 0)).matrix
    return candidates & (np.bincount(compared.indices, minlength=len(arcs)) > 0)


def _checked(
    problem: Problem,
    degrees: Degrees,
    customers: Customers,
    kinds: tuple[Bools, Bools, Bools],
    ends: Ints,
) -> Fleet | None:
    """The fleet, if every row and bound agrees with this reading of the columns.

    Visit variables count as arcs here, since they too are binary and zero off their own route.
    """
    (arcs, flows, levels), matrix, sides = kinds, problem.matrix, Sides.of(problem)
    bounds = _route_bounds(problem, sides, degrees, kinds)
    if bounds is None or not _bind_by_arcs(sides, arcs, levels, ends, *bounds[:2]):
        return None
    customer = _common_customer(matrix, ends)
    n_levels = per_row(np.add, levels[matrix.indices].astype(int), matrix)
    inside = ((customer >= 0) & (n_levels <= 1)) | (n_levels == 2)
    strays = np.flatnonzero(~inside & (abs(matrix) @ (flows | levels) > 0))
    if not all(_sums_balances(problem, row, inside, flows) for row in strays.tolist()):
        return None
    # One visit row for each customer links the routes, as do those that belong to the depot.
    entered, left = degrees.rows[customers.entering], degrees.rows[customers.leaving]
    inside[np.setdiff1d(degrees.rows, np.r_[-1, left[entered >= 0]])] = False
    needs_visit = inside & (n_levels == 0) & ((problem.row_lower > 0) | (problem.row_upper < 0))
    width = (problem.row_upper - problem.row_lower)[needs_visit]
    size = _fleet_size(problem, sides, arcs & (ends == DEPOT), len(left))
    if (np.isfinite(width) & (width != 0)).any() or np.maximum(entered, left).min() < 0 or size < 2:
        return None
    if (degrees.ties[customers.entering[customer[needs_visit]]] != REQUIRED).any():
        return None  # such a row would make an optional customer a required one
    inside[strays] = True
    split = Split(np.where(inside, 0, MASTER), np.where(arcs | flows | levels, 0, MASTER))
    arcs = arcs & (np.bincount(degrees.sets.indices, minlength=problem.n_cols) > 0)
    return Fleet(problem, split, size, arcs, levels, ends[0], ends[1], customer, strays, *bounds)


def _common_customer(matrix: csr_array, ends: Ints) -> Ints:
    """Per row: a customer at which all its columns lie, or DEPOT."""
    row, cols, found = entry_rows(matrix), matrix.indices, np.full(matrix.shape[0], DEPOT)
    for candidate in ends[:, per_row(np.maximum, cols, matrix)]:
        lies = (ends[0, cols] == candidate[row]) | (ends[1, cols] == candidate[row])
        found = np.maximum(found, np.where(per_row(np.logical_and, lies, matrix), candidate, DEPOT))
    return found


def _route_bounds(
    problem: Problem, sides: Sides, degrees: Degrees, kinds: tuple[Bools, Bools, Bools]
) -> tuple[Floats, Floats, Floats] | None:
    """Bounds within one route, and values for the routes that do not pass by."""
    arcs, flows, levels = kinds
    lower, upper = problem.lower.copy(), problem.upper.copy()
    said = (np.diff(degrees.sets.indptr) == 1) & (degrees.rows >= 0)
    lower[degrees.sets[np.flatnonzero(said)].indices], lower[flows] = 0.0, 0.0
    if (lower[arcs] > 0).any():
        return None
    matrix, limit = sides.among(
        (sides.entries(levels) == 1) & (sides.entries(~(arcs | levels)) == 0)
    )
    eased = limit - per_row(np.add, np.minimum(matrix.data, 0.0) * arcs[matrix.indices], matrix)
    entries = levels[matrix.indices]
    cols, values, row = matrix.indices[entries], matrix.data[entries], entry_rows(matrix)[entries]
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
    sides: Sides,
    arcs: Bools,
    levels: Bools,
    ends: Ints,
    lower: Floats,
    upper: Floats,
) -> bool:
    """Whether rows with two levels have only arcs between the two, and are slack without them."""
    if ((sides.entries(levels) > 0) & (sides.entries(~(arcs | levels)) > 0)).any():
        return False
    matrix, limit = sides.among(sides.entries(levels) == 2)
    row, cols = entry_rows(matrix), matrix.indices
    pair = np.sort(ends[0, cols[levels[cols]]].reshape(-1, 2), axis=1)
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


def _fleet_size(problem: Problem, sides: Sides, at_depot: Bools, customers: int) -> int:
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
