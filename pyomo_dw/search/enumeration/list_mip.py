"""The master over listed columns as a MIP, for the compiled branch-and-bound.

On these small, degenerate programs it is several times faster than HiGHS.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Ints
from pyomo_dw.pricing.pricers.general.mip.solver import BlockMip
from pyomo_dw.search.context import Context
from pyomo_dw.search.heuristics.master_mip import offer_weights, with_integers

_MOST_ROWS = 600  # its basis inverse is dense


def search(context: Context, ids: Ints, parts: Ints, branching_rows: bool, work: float) -> float:
    """Offer the best solutions of these columns. Returns a proved bound on the improving ones."""
    form, master, progress = context.form, context.master, context.progress
    problem, links = with_integers(context, ids, parts), len(form.row_lower)
    if problem.n_rows > _MOST_ROWS:
        return -math.inf
    # A list holds the columns without a surplus too, and equations propagate far better.
    problem.row_lower[:links], problem.row_upper[:links] = form.demand.tight
    for k, row in enumerate(master.rows.added, links):
        if not (branching_rows or row.is_cut):
            problem.row_lower[k], problem.row_upper[k] = -math.inf, math.inf
    n, count = len(form.master_only), master.region.layout.count
    problem.upper[n:] = np.append(count[parts], np.full(problem.n_cols - n - len(ids), count.max()))
    mip = BlockMip(replace(problem, matrix=csr_array(problem.matrix)))
    solved = mip.solve(
        problem.cost,
        problem.lower,
        problem.upper,
        context.clock,
        budget=work,
        cutoff=progress.cutoff(strict=True) - problem.offset,
    )
    context.other_work += solved.work + 3e-7 * problem.matrix.nnz
    for values in solved.points[:1]:
        offer_weights(context, ids, parts, values)
    return solved.bound + problem.offset + 1e-9 * (1.0 + abs(problem.offset))
