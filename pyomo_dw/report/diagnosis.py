"""Why a problem is infeasible: crossed bounds, a block by itself, or the rows that link them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array, hstack

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import LEAN_MIP, Outcome, Solver, SolverFailure
from pyomo_dw.model.problem import TOLERANCE, Floats, Ints, Problem
from pyomo_dw.presolve.magnitudes import magnitudes
from pyomo_dw.presolve.scaling import scale
from pyomo_dw.runtime import in_worker
from pyomo_dw.structure.copies import copy_linking_variables
from pyomo_dw.structure.split import SHARED, Split

_SECONDS = 4.0  # for the whole diagnosis
_BATCH = 2000  # nonzeros


def _none() -> Ints:
    return np.zeros(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The first kind of cause that was found. All is empty if none was, in the time allowed."""

    crossed_cols: Ints = field(default_factory=_none)  # no value lies between their bounds
    crossed_rows: Ints = field(default_factory=_none)  # no activity lies between their sides
    blocks: Ints = field(default_factory=_none)  # proved infeasible by themselves
    disputed_cols: Ints = field(default_factory=_none)  # linking variables the blocks disagree on
    # The linking rows (any rows, without a split) that the closest integral point found misses,
    # worst first, and by how much: positive above the upper side, negative below the lower.
    rows: Ints = field(default_factory=_none)
    amounts: Floats = field(default_factory=lambda: np.zeros(0))
    is_least: bool = False  # whether no point has a smaller sum of absolute amounts


def diagnose(problem: Problem, split: Split | None, clock: Clock) -> Diagnosis:
    """Explain an infeasible problem, in a few seconds at most. Nonlinear rows are left out."""
    scaled, scaling = scale(problem, magnitudes(problem), rounds=False)
    cols = np.flatnonzero(scaled.lower > scaled.upper + TOLERANCE)
    rows = np.flatnonzero(scaled.row_lower > scaled.row_upper + TOLERANCE)
    if len(cols) or len(rows):
        return Diagnosis(crossed_cols=cols, crossed_rows=rows)
    budget = Clock(min(_SECONDS, clock.remaining()))
    with clock.interrupting(budget.stop):
        try:
            found = in_worker(lambda: _search(scaled, scaling.rows, split, budget))
        except SolverFailure:
            return Diagnosis()
    return found if problem.nonlinear is None else replace(found, is_least=False)


def _search(problem: Problem, factors: Floats, split: Split | None, clock: Clock) -> Diagnosis:
    if split is None or not split.n_blocks:
        return _least_violation(problem, np.arange(problem.n_rows), factors, clock, 1.0)
    # Any point that breaks linking rows alone also shows that every block is feasible.
    found = _least_violation(problem, split.linking_rows, factors, clock, 0.7)
    if len(found.rows):
        return found
    blocks = _infeasible_blocks(problem, split, clock)
    if len(blocks) or not (split.col_block == SHARED).any():
        return Diagnosis(blocks=blocks)
    return Diagnosis(disputed_cols=_disputed(problem, split, clock))


def _solve(solver: Solver, clock: Clock, share: float) -> Outcome:
    """Run for at most this share of the time that is left."""
    if clock.expired():
        return Outcome.LIMIT
    part = Clock(share * clock.remaining())
    with clock.interrupting(part.stop):
        return solver.run(part)


def _least_violation(
    problem: Problem, rows: Ints, factors: Floats, clock: Clock, share: float
) -> Diagnosis:
    """Minimise by how much `rows` are missed, in the units they had before `factors`."""
    if not len(rows):
        return Diagnosis()
    solver = Solver(_elastic(problem, rows, factors[rows].max() / factors[rows]), mip_rel_gap=0.0)
    outcome = _solve(solver, clock, share)
    x = solver.values()
    if x is None:
        return Diagnosis()
    activity = (problem.matrix @ x[: problem.n_cols])[rows]
    missed = activity - activity.clip(problem.row_lower[rows], problem.row_upper[rows])
    amounts = missed / factors[rows]
    order = np.argsort(-np.abs(amounts), kind="stable")
    order = order[np.abs(missed[order]) > TOLERANCE]
    is_least = outcome is Outcome.OPTIMAL and len(order) > 0
    return Diagnosis(rows=rows[order], amounts=amounts[order], is_least=is_least)


def _elastic(problem: Problem, rows: Ints, weights: Floats) -> Problem:
    """The problem with a priced shortfall and excess on each of `rows`, and no other cost."""
    count = len(rows)
    slack = csr_array((np.ones(count), (rows, np.arange(count))), shape=(problem.n_rows, count))
    return Problem(
        np.r_[np.zeros(problem.n_cols), weights, weights],
        hstack([problem.matrix, slack, -slack], format="csr"),
        problem.row_lower,
        problem.row_upper,
        np.r_[problem.lower, np.zeros(2 * count)],
        np.r_[problem.upper, np.full(2 * count, math.inf)],
        np.r_[problem.integer, np.zeros(2 * count, dtype=bool)],
    )


def _infeasible_blocks(problem: Problem, split: Split, clock: Clock) -> Ints:
    """Small blocks are tried together, and a batch that is not shown feasible is halved."""
    aimless = replace(problem, cost=np.zeros(problem.n_cols))
    block_rows, found = split.block_rows(), []
    lengths = np.diff(problem.matrix.indptr)
    batch = np.cumsum([lengths[rows].sum() for rows in block_rows]) // _BATCH
    waiting = np.split(np.arange(split.n_blocks), np.flatnonzero(np.diff(batch)) + 1)[::-1]
    while waiting and not clock.expired():
        share, blocks = max(1.0 / (len(waiting) + 1), 0.2), waiting.pop()
        rows = np.concatenate([block_rows[block] for block in blocks])
        # With column 0 whatever the rows hold, as HiGHS ignores the rows of a model without any.
        cols = np.union1d(problem.matrix[rows].indices, [0])
        outcome = _solve(Solver(aimless.restrict(rows, cols), **LEAN_MIP), clock, share)
        if outcome is not Outcome.OPTIMAL and len(blocks) > 1:
            waiting += np.array_split(blocks, 2)[::-1]
        elif outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):  # the same, without costs
            found.append(blocks[0])
    return np.array(found, dtype=int)


def _disputed(problem: Problem, split: Split, clock: Clock) -> Ints:
    """The linking variables whose copies differ when the blocks come as close as they can."""
    copied, _, source = copy_linking_variables(problem, split)
    lower, upper = copied.row_lower.copy(), copied.row_upper.copy()
    lower[split.linking_rows], upper[split.linking_rows] = -math.inf, math.inf
    unlinked = replace(copied, row_lower=lower, row_upper=upper)
    ties = np.arange(problem.n_rows, copied.n_rows)
    found = _least_violation(unlinked, ties, np.ones(copied.n_rows), clock, 1.0)
    return np.unique(source[problem.n_cols + found.rows - problem.n_rows])
