"""Whether the continuous variables that cost something are whole in some optimal solution.

With the integers fixed, their rows then form a network matrix with whole sides, whose vertices
are whole (Hoffman and Kruskal, 1956). Shortfalls in a roster and a makespan are examples. The
objective then moves in steps, and bounds can be rounded up.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import block_array

from pyomo_dw.model.problem import Bools, Floats, Problem
from pyomo_dw.presolve.entries import Entries


def has_whole_optimum(problem: Problem) -> bool:
    from scipy.sparse.csgraph import connected_components

    cols = np.flatnonzero(~problem.integer)
    costly = problem.cost[cols] != 0
    if not costly.any():
        return True
    terms = Entries(problem.matrix[:, cols])
    odd_rows = terms.any(terms.size != 1) | Entries(problem.matrix).any(_odd(problem.matrix.data))
    odd_rows |= _odd(problem.row_lower) | _odd(problem.row_upper)
    odd_cols = _odd(problem.lower[cols]) | _odd(problem.upper[cols])
    odd_cols[terms.col[terms.spread(odd_rows)]] = True
    if problem.nonlinear is not None or odd_cols[costly].any():
        return False

    # Each connected part must have at most one 1 and one -1 in every row, or in every column.
    # A row with a single entry is a bound, and counts for neither.
    crowded_rows = (terms.sum(terms.a > 0) > 1) | (terms.sum(terms.a < 0) > 1)
    in_network = terms.spread(terms.lengths > 1)
    crowded_cols = np.zeros(len(cols), dtype=bool)
    for sign in (terms.a > 0, terms.a < 0):
        crowded_cols |= np.bincount(terms.col[in_network & sign], minlength=len(cols)) > 1
    graph = block_array([[None, terms.matrix], [terms.matrix.T, None]])
    row_part, col_part = np.split(connected_components(graph, directed=False)[1], [problem.n_rows])
    failing = np.intersect1d(row_part[crowded_rows], col_part[crowded_cols])
    return not np.isin(col_part[costly], np.r_[failing, col_part[odd_cols]]).any()


def _odd(values: Floats) -> Bools:
    return values != np.round(values)
