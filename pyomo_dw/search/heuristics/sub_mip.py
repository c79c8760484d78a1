"""The original model as a small MIP around the master's solution (RENS, and RINS)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_dw.highs.solver import LEAN_MIP, Solver
from pyomo_dw.master.solution import Optimum
from pyomo_dw.model.problem import TOLERANCE
from pyomo_dw.search.context import Context

_MOST_FREE = 0.6  # of the integers; with more, the sub-MIP is as hard as the problem
_MOST_FREE_COUNT = 1_500


def sub_mip(context: Context, optimum: Optimum, nodes: int) -> None:
    """Keep each integer between its value in the master and, where comparable, in the incumbent."""
    progress, problem = context.progress, context.progress.problem
    if problem.nonlinear is not None:
        return
    x = optimum.primal.disaggregate()
    context.form.put_in_order(x)
    x = x[: problem.n_cols]
    low, high = np.floor(x + TOLERANCE), np.ceil(x - TOLERANCE)
    # Identical blocks may be in any order in the incumbent, so it says nothing about them.
    incumbent = None if context.form.is_aggregated else progress.x
    most = min(max(_MOST_FREE * problem.integer.sum(), 30), _MOST_FREE_COUNT)
    if incumbent is not None:
        wider = np.minimum(low, incumbent), np.maximum(high, incumbent)
        fits = (wider[0] < wider[1])[problem.integer].sum() <= most
        low, high = wider if fits or not context.lacks_solution(optimum.value) else (low, high)
    if (low < high)[problem.integer].sum() > most:
        return
    lower = np.where(problem.integer, np.maximum(low, problem.lower), problem.lower)
    upper = np.where(problem.integer, np.minimum(high, problem.upper), problem.upper)
    options = {**LEAN_MIP, "mip_max_nodes": nodes, "mip_rel_gap": 0.2 * progress.rel_gap}
    solver = Solver(replace(problem, lower=lower, upper=upper), **options)
    if progress.x is not None:
        solver.set(objective_bound=progress.cutoff(strict=True))
    context.run(solver)
    solution = solver.values()
    if solution is not None:
        progress.offer(solution, context.method)
