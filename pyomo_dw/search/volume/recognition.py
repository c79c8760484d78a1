"""Reading every block as a continuous knapsack behind a set-up, as an arc of a network is."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.general.mip.state import INDEX, Sparse
from pyomo_dw.pricing.pricers.setups.recognition import read_knapsacks
from pyomo_dw.search.volume.design import Design, Flows, Links
from pyomo_dw.structure.split import MASTER, SHARED, Split, column_blocks

_FLOWS_PER_SETUP = 3  # with fewer, the bound is hardly better than a weak LP's, and cuts are needed


def recognise(problem: Problem, split: Split) -> Design | None:
    integer, own = problem.integer, split.col_block == MASTER
    if problem.nonlinear is not None or (split.col_block == SHARED).any() or not integer.any():
        return None
    if (~integer).sum() < _FLOWS_PER_SETUP * integer.sum():
        return None
    arc = np.where(own, split.n_blocks + np.cumsum(own) - 1, split.col_block)
    setups, n_arcs = np.flatnonzero(integer), split.n_blocks + own.sum()
    if np.bincount(arc[setups]).max() > 1:
        return None
    fits, size, weight = read_knapsacks(problem, split.row_block, arc)
    if not fits.all():
        return None
    setup_cols, lower, upper = np.full(n_arcs, -1), np.ones(n_arcs), np.ones(n_arcs)
    setup_cols[arc[setups]] = setups
    lower[arc[setups]], upper[arc[setups]] = problem.lower[setups], problem.upper[setups]
    linking = csc_array(problem.matrix[split.linking_rows])
    if (counts := np.diff(linking.indptr))[~integer].max() > 2:
        return None
    size = np.minimum(size, without_cycles(problem, split.linking_rows, linking))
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
        flows,
        links,
        split.linking_rows,
        setup_cols,
        cols,
        arc[cols],
        size,
        slacks,
        linking[:, slacks],
        lower,
        upper,
    )


def split_by_setup(problem: Problem) -> Split:
    """A block per integer, of the rows in which it is the only one beside continuous variables."""
    matrix, m = problem.matrix, problem.n_rows
    row, col = np.repeat(np.arange(m), np.diff(matrix.indptr)), matrix.indices
    is_setup = problem.integer[col]
    is_gated = (np.bincount(row, is_setup, m) == 1) & (np.diff(matrix.indptr) > 1)
    gates, row_block = is_setup & is_gated[row], np.full(m, MASTER)
    row_block[row[gates]] = np.unique(col[gates], return_inverse=True)[1]
    return Split(row_block, column_blocks(problem, row_block))


def without_cycles(problem: Problem, rows: Ints, linking: csc_array) -> Floats:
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
    start, index, value = setups
    rows = np.append(flows.rows.ravel(), index).astype(int)
    costs = np.append(np.repeat(costs, 2), np.repeat(np.abs(fixed), np.diff(start)))
    costs += 1e-3 * costs.mean() + 1e-12
    squares = np.bincount(rows, np.append(flows.entries.ravel(), value) ** 2, n_rows)
    return np.bincount(rows, costs, n_rows) / np.where(squares > 0, squares, np.inf)
