"""The restricted master as a MIP, then polished: section 3.4 of Gunnerud et al. (2009)."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array

from pyomo_dw.highs.solver import LEAN_MIP, Solver
from pyomo_dw.master.solution import MasterSolution, Optimum, assignment_classes
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.search.context import Context

_POLISHED = 3  # of the MIP's improving solutions, the last few


def master_mip(context: Context, optimum: Optimum, nodes: int, columns: int | None = None) -> None:
    """Choose an integer assignment for each block, from those of the most promising columns."""
    ids, parts = _promising(context, optimum, columns or 300 + 10 * len(context.master.rows))
    progress, problem = context.progress, with_integers(context, ids, parts)
    options = {**LEAN_MIP, "mip_pscost_minreliable": 1, "mip_improving_solution_save": True}
    solver = Solver(problem, mip_max_nodes=nodes, mip_rel_gap=0.1 * progress.rel_gap, **options)
    if context.form.problem.integer.all() and math.isfinite(progress.cutoff()):
        solver.set(objective_bound=progress.cutoff(strict=True))
    context.run(solver)
    earlier = [np.array(s.col_value) for s in solver.api.getSavedMipSolutions()[-_POLISHED:-1]]
    for values in [] if (best := solver.values()) is None else [best, *earlier]:
        offer_weights(context, ids, parts, values)


def offer_weights(context: Context, ids: Ints, parts: Ints, values: Floats) -> None:
    """Offer a solution of the master MIP: master-only values, then a weight per column."""
    master, n = context.master, len(context.form.master_only)
    weights = values[n : n + len(ids)]
    used = weights > 1e-9
    chosen = values[:n], ids[used], parts[used], weights[used]
    primal = MasterSolution(context.form, master.pool, master.region, *chosen)
    context.polish(primal.disaggregate(rounding=True))


def _promising(context: Context, optimum: Optimum, most: int) -> tuple[Ints, Ints]:
    """The pool's columns of least reduced cost, with their parts."""
    master, pool = context.master, context.master.pool
    ids, parts = master.candidates(np.arange(len(pool)), np.arange(master.region.layout.n_parts))
    columns, is_ray = pool.columns(ids), pool.is_ray[ids]
    reduced = (
        master.rows.values(pool.view(ids), optimum.prices) - optimum.convexity[parts] * ~is_ray
    )
    reduced[is_ray & (columns @ context.form.integer_hash != 0)] = np.inf
    best = np.argsort(reduced, kind="stable")[: most + 2 * master.region.layout.n_parts]
    best = best[np.isfinite(reduced[best])]
    if context.form.problem.integer.all():
        best = best[
            reduced[best] <= context.progress.cutoff(strict=True) - context.generation.centre.value
        ]
    return ids[best], parts[best]


def with_integers(context: Context, ids: Ints, parts: Ints) -> Problem:
    """Points that share their integer values may mix; their total weight must be whole."""
    form, pool = context.form, context.master.pool
    lp = context.master.as_problem(ids, parts, np.ones(len(ids), dtype=bool), artificial=False)
    n, points = len(form.master_only), np.flatnonzero(~pool.is_ray[ids])
    _, classes = assignment_classes(form, pool.columns(ids[points]), parts[points])
    if form.problem.nonlinear is not None:
        classes = np.arange(len(points))
    alone = np.bincount(classes, minlength=1)[classes] == 1
    integer = np.append(form.integer[:n], np.zeros(len(ids), dtype=bool))
    integer[n + points[alone]] = True
    shared, row = np.unique(classes[~alone], return_inverse=True)
    if not len(shared):
        return replace(lp, integer=integer)
    sums = csr_array((np.ones(len(row)), (row, n + points[~alone])), shape=(len(shared), lp.n_cols))
    zeros = np.zeros(len(shared))
    return Problem(
        np.append(lp.cost, zeros),
        block_array([[lp.matrix, None], [sums, -eye_array(len(shared))]], format="csr"),
        np.append(lp.row_lower, zeros),
        np.append(lp.row_upper, zeros),
        np.append(lp.lower, zeros),
        np.append(lp.upper, zeros + np.inf),
        np.append(integer, zeros == 0),
        lp.offset,
    )
