"""Reading every block as a continuous knapsack behind a set-up, as an arc of a network is."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.general.mip.state import INDEX, Sparse
from pyomo_dw.search.volume.design import Design, Flows, Links
from pyomo_dw.structure.split import MASTER, SHARED, Split

_FLOWS_PER_SETUP = 3  # with fewer, the bound is hardly better than a weak LP's, and cuts are needed


def recognise(problem: Problem, split: Split) -> Design | None:
    integer, own = problem.integer, split.col_block == MASTER
    if problem.nonlinear is not None or (split.col_block == SHARED).any() or not integer.any():
        return None
    if (~integer).sum() < _FLOWS_PER_SETUP * integer.sum() or problem.lower[~integer].any():
        return None
    arc = np.where(own, split.n_blocks + np.cumsum(own) - 1, split.col_block)
    setups, n_arcs = np.flatnonzero(integer), split.n_blocks + own.sum()
    if np.bincount(arc[setups]).max() > 1:
        return None
    setup_cols, lower, upper = np.full(n_arcs, -1), np.ones(n_arcs), np.ones(n_arcs)
    setup_cols[arc[setups]] = setups
    lower[arc[setups]] = np.ceil(problem.lower[setups] - 1e-9)
    upper[arc[setups]] = np.floor(problem.upper[setups] + 1e-9)
    if lower.min() < 0 or upper.max() > 1 or (lower > upper).any() or problem.upper.min() < 0:
        return None
    if (knapsacks := _knapsacks(problem, split.row_block, lower[arc] == 1)) is None:
        return None
    size, weight = knapsacks
    linking = csc_array(problem.matrix[split.linking_rows])
    if (counts := np.diff(linking.indptr))[~integer].max() > 2:
        return None
    size = np.minimum(size, _without_cycles(problem, split.linking_rows, linking))
    is_slack = ~integer & np.isinf(size)
    if (counts[is_slack] != 1).any() or (is_slack & ~own).any():
        return None
    cols = np.flatnonzero(~integer & ~is_slack & (size > 0))
    cols = cols[np.argsort(arc[cols], kind="stable")]
    rows, entries = _two_entries(linking, cols)
    start = np.searchsorted(arc[cols], np.arange(n_arcs + 1)).astype(INDEX)
    size = size[cols]
    flows = Flows(
        start, problem.cost[cols] * size, rows, entries * size[:, None], weight[cols] * size
    )
    links = _links(problem, split.linking_rows, linking, setup_cols, is_slack, flows)
    if (links.least > links.most).any() or (links.lower > links.upper).any():
        return None
    slacks = np.flatnonzero(is_slack)
    return Design(
        flows, links, setup_cols, cols, arc[cols], size, slacks, linking[:, slacks], lower, upper
    )


def _knapsacks(problem: Problem, row_block: Ints, is_open: Bools) -> tuple[Floats, Floats] | None:
    """Per column: the most it can be, and the share of the capacity that a unit takes.

    Each row must be `flows <= side + capacity * set-up`; one per block may have several flows.
    """
    rows = np.flatnonzero(row_block >= 0)
    matrix, m = problem.matrix[rows], len(rows)
    row, col = np.repeat(np.arange(m), np.diff(matrix.indptr)), matrix.indices
    is_flow = ~problem.integer[col]
    count = np.bincount(row, is_flow, m)
    sign = np.sign(np.bincount(row, np.sign(matrix.data) * is_flow, m))
    values = matrix.data * sign[row]
    closed = np.where(sign > 0, problem.row_upper[rows], -problem.row_lower[rows])
    floor = np.where(sign > 0, problem.row_lower[rows], -problem.row_upper[rows])
    gate = np.bincount(row, values * ~is_flow, m)
    capacity = closed - gate
    if not sign.all() or (values[is_flow] <= 0).any() or (floor > np.minimum(gate, 0.0)).any():
        return None
    if (np.minimum(closed, capacity) < 0).any():
        return None
    is_knapsack = (count > 1) & (capacity > 0) & np.isfinite(capacity)
    row, col, values = row[is_flow], col[is_flow], values[is_flow]
    is_shut = is_open | problem.integer | (problem.upper == 0)
    is_shut[col[closed[row] == 0]] = True
    if not is_shut.all() or np.bincount(row_block[rows[is_knapsack]]).max(initial=0) > 1:
        return None
    size, weight, packed = problem.upper.copy(), np.zeros(problem.n_cols), is_knapsack[row]
    np.minimum.at(size, col, capacity[row] / values)
    weight[col[packed]] = values[packed] / capacity[row[packed]]
    return size, weight


def _without_cycles(problem: Problem, rows: Ints, linking: csc_array) -> Floats:
    """Per column: a bound that some optimum keeps, as no flow need exceed its commodity's supply.

    A commodity is a connected set of balance rows, in which flows cost nothing below zero.
    """
    m, cols = len(rows), np.arange(problem.n_cols)
    ends, entries = _two_entries(linking, cols)
    is_pair = (entries[:, 1] != 0) & ~problem.integer
    graph = csc_array((np.ones(is_pair.sum()), tuple(ends[is_pair].T)), (m + 1, m + 1))
    count, commodity = connected_components(graph, directed=False)
    is_edge = (entries[:, 0] == -entries[:, 1]) | (entries[:, 1] == 0)
    is_odd = problem.integer | ~is_edge | (problem.cost < 0)
    lower, upper = problem.row_lower[rows], problem.row_upper[rows]
    is_sound = (lower == upper) & (abs(linking) @ is_odd == 0)
    sides = (np.where(is_sound, np.maximum(sign * lower, 0.0), np.inf) for sign in (1, -1))
    supply = np.maximum(*(np.bincount(commodity[:m], side, count) for side in sides))
    is_linked = entries[:, 0] != 0
    size = np.abs(np.where(is_linked, entries[:, 0], 1.0))
    return np.where(is_linked, supply[commodity[ends[:, 0]]] / size, np.inf)


def _two_entries(linking: csc_array, cols: Ints) -> tuple[Ints, Floats]:
    places = linking.indptr[cols, None] + np.arange(2)
    places[places >= linking.indptr[cols + 1, None]] = linking.nnz
    rows = np.append(linking.indices, linking.shape[0])[places]
    return rows.astype(INDEX), np.append(linking.data, 0.0)[places]


def _links(
    problem: Problem,
    rows: Ints,
    linking: csc_array,
    setup_cols: Ints,
    is_slack: Bools,
    flows: Flows,
) -> Links:
    lower, upper = np.append(problem.row_lower[rows], 0.0), np.append(problem.row_upper[rows], 0.0)
    least, most = np.where(upper < np.inf, -np.inf, 0.0), np.where(lower > -np.inf, np.inf, 0.0)
    # A slack without an upper bound must not pay, which limits its row's price.
    places = linking.indptr[:-1][is_slack]
    row, entry = linking.indices[places], linking.data[places]
    limit = problem.cost[is_slack] / entry
    np.minimum.at(most, row[entry > 0], limit[entry > 0])
    np.maximum.at(least, row[entry < 0], limit[entry < 0])
    has_setup = setup_cols >= 0
    fixed, own = problem.cost[setup_cols] * has_setup, linking[:, setup_cols[has_setup]]
    start = own.indptr[np.append(0, np.cumsum(has_setup))]
    setups = Sparse(start.astype(INDEX), own.indices.astype(INDEX), own.data.astype(float))
    return Links(
        lower, upper, least, most, _metric(flows, fixed, setups, len(lower)), fixed, setups
    )


def _metric(flows: Flows, fixed: Floats, setups: Sparse, n_rows: int) -> Floats:
    """Typical costs over typical squared entries, so that the rows' units make no difference."""
    counts = np.diff(flows.start).astype(int)
    costs = np.abs(flows.cost) + np.repeat(np.abs(fixed), counts) * flows.weight
    rows = np.append(flows.rows.ravel(), setups.index).astype(int)
    costs = np.append(np.repeat(costs, 2), np.repeat(np.abs(fixed), np.diff(setups.start)))
    costs += 1e-3 * costs.mean() + 1e-12
    squares = np.bincount(rows, np.append(flows.entries.ravel(), setups.value) ** 2, n_rows)
    return np.bincount(rows, costs, n_rows) / np.where(squares > 0, squares, np.inf)
