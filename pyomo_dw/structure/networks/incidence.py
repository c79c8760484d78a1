"""Rows that conserve flow, in any order and with any factor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import TOLERANCE, Floats, Ints, Problem
from pyomo_dw.structure.networks.intervals import interval_order
from pyomo_dw.structure.rows import UnitRows, entry_rows, implied_bounds, snapped


class Network(NamedTuple):
    """The first arcs are the problem's columns. The others are the slacks of its inequalities."""

    tail: Ints
    head: Ints
    lower: Floats
    upper: Floats
    supply: Floats  # per node: outflow less inflow

    def reversed(self) -> Network:
        return self._replace(tail=self.head, head=self.tail, supply=-self.supply)


def read_network(problem: Problem) -> Network | None:
    """The network whose flows are exactly the problem's LP solutions, if there is one."""
    if problem.nonlinear is not None or not problem.matrix.nnz:
        return None
    rows, matrix = UnitRows(problem), problem.matrix
    binds = (rows.length > 0) & (np.isfinite(rows.lower) | np.isfinite(rows.upper))
    is_unmet = (rows.length == 0) & ((rows.lower > 0) | (rows.upper < 0))
    if (binds & ~rows.unit).any() or is_unmet.any() or (rows.lower > rows.upper).any():
        return None
    lower, upper = implied_bounds(problem)
    if lower.min() < 0:
        return None
    nodes = np.flatnonzero(binds & (rows.length > 1))
    uses = np.bincount(matrix[nodes].indices, minlength=problem.n_cols)
    if uses.max() == 3:
        nodes = _without_implied_balance(problem, rows, nodes, uses)
        uses = np.bincount(matrix[nodes].indices, minlength=problem.n_cols)
    if uses.max() > 2 or rows.plain[nodes].all():
        network = _from_intervals(problem, rows, nodes, lower, upper) if uses.min() else None
        if network is not None or uses.max() > 2:
            return network
    # An equation with one entry is a leaf, unless its arc has both its ends already.
    leaves = np.flatnonzero((rows.length == 1) & (rows.lower == rows.upper))
    cols = matrix.indices[matrix.indptr[leaves]]
    uses += np.bincount(cols, minlength=problem.n_cols)
    nodes = np.union1d(nodes, leaves[uses[cols] <= 2])
    return _from_incidence(problem, rows, nodes, lower, upper)


def _without_implied_balance(problem: Problem, rows: UnitRows, nodes: Ints, uses: Ints) -> Ints:
    """A depot may have a balance beside its limit on departures. The other balances imply it."""
    balances = nodes[(rows.lower[nodes] == 0) & (rows.upper[nodes] == 0)]
    matrix = problem.matrix[balances]
    row, counts = entry_rows(matrix), np.bincount(matrix.indices, minlength=problem.n_cols)
    if not len(balances) or not np.isin(counts, (0, 2)).all():
        return nodes
    if orientation(row, matrix.indices, np.sign(matrix.data), len(balances)) is None:
        return nodes
    depot = np.bincount(row, uses[matrix.indices] == 3).argmax()
    return nodes[nodes != balances[depot]]


def _from_incidence(
    problem: Problem, rows: UnitRows, nodes: Ints, lower: Floats, upper: Floats
) -> Network | None:
    """A last node stands for the conservation row that was left out."""
    matrix = problem.matrix[nodes]
    row, column = entry_rows(matrix), matrix.indices
    sign = matrix.data / rows.scale[nodes][row]
    uses = np.bincount(column, minlength=problem.n_cols)
    if uses.min() < 1 or (flip := orientation(row, column, sign, len(nodes))) is None:
        return None
    low, high = rows.lower[nodes], rows.upper[nodes]
    slack = np.flatnonzero(low < high)
    row, column = np.r_[row, slack], np.r_[column, problem.n_cols + np.arange(len(slack))]
    sign = np.r_[sign, np.where(np.isfinite(high[slack]), 1.0, -1.0)]
    ends = np.full((2, problem.n_cols + len(slack)), len(nodes))
    ends[(sign * flip[row] < 0).astype(int), column] = row
    supply = np.where(np.isfinite(high), high, low) * flip
    supply = snapped(np.append(supply, -supply.sum()))
    if ((supply != 0) & (np.abs(supply) < 10 * TOLERANCE)).any():
        return None  # whether so little has to arrive is a matter of tolerances
    bounds = np.r_[lower, np.zeros(len(slack))], np.r_[upper, (high - low)[slack]]
    return Network(ends[0], ends[1], *bounds, supply)


def _from_intervals(
    problem: Problem, rows: UnitRows, nodes: Ints, lower: Floats, upper: Floats
) -> Network | None:
    """Consecutive ones: differences of successive rows conserve flow (Veinott and Wagner, 1962)."""
    if not (rows.plain[nodes] & np.isfinite(rows.upper[nodes])).all():
        return None
    if np.ptp(rows.upper[nodes]) > 0 or (found := interval_order(problem.matrix[nodes])) is None:
        return None
    order, first, last = found
    low, high = rows.lower[nodes[order]], rows.upper[nodes[order]]
    slack = np.flatnonzero(low < high)
    return Network(
        np.r_[first, slack],
        np.r_[last, slack] + 1,
        np.r_[lower, np.zeros(len(slack))],
        np.r_[upper, (high - low)[slack]],
        np.diff(high, prepend=0.0, append=0.0),
    )


def orientation(row: Ints, column: Ints, sign: Floats, rows: int) -> Floats | None:
    """A factor per row that gives opposite signs to the two entries that a column may have."""
    uses = np.bincount(column)
    if not np.bincount(column, sign)[uses == 2].any():
        return np.ones(rows)
    order = np.argsort(column, kind="stable")
    one, other = order[uses[column[order]] == 2].reshape(-1, 2).T
    # Vertex r is row r as it is, and vertex r + rows is its negation.
    a, b = row[one], row[other] + rows * (sign[one] == sign[other])
    edges = np.append(a, a + rows), np.append(b, (b + rows) % (2 * rows))
    graph = csr_array((np.ones(2 * len(a)), edges), shape=(2 * rows, 2 * rows))
    kept, negated = connected_components(graph, directed=False)[1].reshape(2, rows)
    return None if (kept == negated).any() else np.where(kept < negated, 1.0, -1.0)
