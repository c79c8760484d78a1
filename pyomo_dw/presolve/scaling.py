"""Bring badly scaled rows and objectives to where absolute tolerances mean something."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_dw.model.problem import TOLERANCE, Floats, Problem
from pyomo_dw.presolve.propagation import rounded_sides, row_steps

_LEAST_STEP = 2.0**-13  # about a hundred times the tolerance


@dataclass(frozen=True, eq=False)
class Scaling:
    """Powers of two, so that nothing is lost to rounding. Columns are never scaled."""

    rows: Floats
    cost: float


def scale(problem: Problem) -> tuple[Problem, Scaling]:
    """An equivalent problem, scaled and with whole bounds on its integer variables."""
    matrix, lengths = problem.matrix.copy(), np.diff(problem.matrix.indptr)
    rows = np.ones(problem.n_rows)
    if matrix.nnz:
        sizes, starts = np.abs(matrix.data), matrix.indptr[:-1][lengths > 0]
        least, most = np.minimum.reduceat(sizes, starts), np.maximum.reduceat(sizes, starts)
        rows[lengths > 0] = _factors(least, most)
    # A row of whole numbers must not sink so far that a step beyond its side is within tolerance.
    lowered = np.flatnonzero(rows < 1)
    row_lower, row_upper = rounded_sides(problem, lowered)
    steps = row_steps(problem, lowered)
    whole, floor = lowered[steps > 0], _LEAST_STEP / 2.0 ** np.floor(np.log2(steps[steps > 0]))
    rows[whole] = np.maximum(rows[whole], floor)
    matrix.data = matrix.data * np.repeat(rows, lengths)
    costs = np.abs(problem.cost[problem.cost != 0])
    cost = (
        float(_factors(costs.min(keepdims=True), costs.max(keepdims=True))[0])
        if len(costs)
        else 1.0
    )
    scaled = replace(
        problem,
        cost=problem.cost * cost,
        offset=problem.offset * cost,
        matrix=matrix,
        row_lower=row_lower * rows,
        row_upper=row_upper * rows,
        lower=np.where(problem.integer, np.ceil(problem.lower - TOLERANCE), problem.lower) + 0.0,
        upper=np.where(problem.integer, np.floor(problem.upper + TOLERANCE), problem.upper) + 0.0,
    )
    return scaled, Scaling(rows, cost)


def _factors(least: Floats, most: Floats) -> Floats:
    """Raise what is small throughout, and lower what is large throughout.

    A row with both small and large entries, as a big-M row has, is left alone: lowering it would
    let its small entries hide inside the tolerance.
    """
    up, down = -np.floor(np.log2(most)), -np.floor(np.log2(least)) + 2
    return 2.0 ** np.where(most < 0.25, up, np.where(least > 1024, down, 0.0))
