"""First-stage binaries that switch second-stage variables off, as a site does its deliveries.

A variable behind such a *gate* is at most its own bound times the binary, even where the model has
only one capacity row for all of them. The scenario LPs take that as a bound, which needs no row.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.presolve.implied_bounds import implied_bounds
from pyomo_dw.search.volume.recognition import without_cycles
from pyomo_dw.structure.gates import Gates, find_gates


def first_stage_gates(problem: Problem, is_first: Bools, in_scenario: Bools) -> Gates:
    """With upper bounds that some optimum keeps, all at once."""
    gates = find_gates(problem, is_first)
    if problem.integer[gates.gate >= 0].all():
        return gates
    flows = _flow_bounds(problem, is_first, np.flatnonzero(in_scenario & ~gates.is_gate))
    upper = implied_bounds(replace(problem, upper=np.minimum(gates.upper, flows)), np.inf, 0.0)[1]
    return gates._replace(upper=np.where(gates.gate >= 0, upper, gates.upper))


def _flow_bounds(problem: Problem, is_first: Bools, rows: Ints) -> Floats:
    """Where these rows are all that asks for more of a variable."""
    balances = csc_array(problem.matrix[rows])
    is_flow = ~is_first & ~problem.integer & (problem.lower == 0)
    if np.diff(balances.indptr).max() > 2:
        return problem.upper
    return np.where(
        is_flow, without_cycles(replace(problem, integer=~is_flow), rows, balances), np.inf
    )
