"""Dual values for every row of an LP that column generation has solved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import Floats
from pyomo_dw.search.context import Context


def lp_duals(context: Context) -> Floats | None:
    """The optimal prices on the linking rows, and the blocks' own duals at those prices."""
    form, problem, clock = context.form, context.form.problem, Clock()
    assert context.centre is not None
    duals = np.zeros(problem.n_rows)
    duals[form.linking_rows] = context.centre.prices
    rows = np.setdiff1d(np.arange(problem.n_rows), form.linking_rows)
    cols = np.setdiff1d(np.arange(problem.n_cols), form.master_only)
    priced = replace(problem, cost=problem.cost - duals @ problem.matrix)
    blocks = Solver(priced.restrict(rows, cols))
    if blocks.run(clock) is Outcome.OPTIMAL:
        duals[rows] = blocks.duals()
        return duals[: context.progress.problem.n_rows]
    # Rounding in the prices can leave a block just unbounded.
    whole = Solver(context.progress.problem)
    return whole.duals() if whole.run(clock) is Outcome.OPTIMAL else None
