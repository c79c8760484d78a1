"""First-stage binaries that switch second-stage variables off, as a site does its deliveries.

A variable behind such a *gate* is at most its own bound times the binary, even where the model has
only one capacity row for all of them. The scenario LPs take that as a bound, which needs no row.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.presolve.entries import Entries
from pyomo_dw.presolve.implied_bounds import implied_bounds
from pyomo_dw.search.volume.recognition import without_cycles


class Gates(NamedTuple):
    gate: Ints  # per column: the column of its binary, or -1
    upper: Floats  # per column: finite behind a gate; some optimum keeps them all
    is_spare: Bools  # per row: whether the gates say all that it does


def find_gates(problem: Problem, is_first: Bools, in_scenario: Bools) -> Gates:
    entries, gate = Entries(problem.matrix), np.full(problem.n_cols, -1)
    is_binary = problem.integer & (problem.lower >= 0) & (problem.upper <= 1)
    sign = 1.0 * ((problem.row_upper == 0) & (problem.row_lower == -np.inf))
    sign -= (problem.row_lower == 0) & (problem.row_upper == np.inf)
    a, col = entries.a * entries.spread(sign), entries.col
    opens = (a < 0) & (is_first & is_binary)[col]
    uses = (a > 0) & (~is_first & (problem.lower == 0))[col]
    is_gate = in_scenario & (entries.sum(opens) == 1) & (entries.sum(uses) == entries.lengths - 1)
    if not is_gate.any():
        return Gates(gate, problem.upper, is_gate)
    uses &= entries.spread(is_gate)
    binary = entries.sum(opens * col).astype(int)
    gate[col[uses]] = binary[entries.row[uses]]
    upper = problem.upper.copy()
    np.minimum.at(upper, col[uses], entries.sum(-a * opens)[entries.row[uses]] / a[uses])
    if not problem.integer[gate >= 0].all():
        flows = _flow_bounds(problem, is_first, np.flatnonzero(in_scenario & ~is_gate))
        bounded = replace(problem, upper=np.minimum(upper, flows))
        upper = np.where(gate >= 0, implied_bounds(bounded, np.inf, 0.0)[1], upper)
    is_own = entries.any(uses & (gate[col] == entries.spread(binary)))
    return Gates(gate, upper, is_own & (entries.lengths == 2))


def _flow_bounds(problem: Problem, is_first: Bools, rows: Ints) -> Floats:
    """Where these rows are all that asks for more of a variable."""
    balances = csc_array(problem.matrix[rows])
    is_flow = ~is_first & ~problem.integer & (problem.lower == 0)
    if np.diff(balances.indptr).max() > 2:
        return problem.upper
    return np.where(
        is_flow, without_cycles(replace(problem, integer=~is_flow), rows, balances), np.inf
    )
