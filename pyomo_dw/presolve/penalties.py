"""Penalties that one choice decides, such as the tardiness of a job with a binary per start time.

In `T >= sum(end[t] * x[t]) - due` exactly one `x[t]` is 1, so `T` costs `max(end[t] - due, 0)`
with it. That goes into the cost of `x[t]`, which is also stronger than the row (Sousa and Wolsey,
1992). Earliness and tardiness in one equation are treated alike.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.presolve.entries import Entries, snapped
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.presolve.rows import is_binary


@dataclass(frozen=True, eq=False)
class _Penalties:
    cols: Ints
    values: csr_array  # per penalty: what it is with each binary of its choice

    def restore_values(self, x: Floats) -> None:
        x[self.cols] = self.values @ x

    def restore_prices(self, prices: Floats, linking: Bools) -> None:
        pass


def fold_penalties(reduced: Reduced, free: Bools) -> Reduced:
    """Move such penalties into the costs of their choices, and drop their rows, if `free`."""
    problem, binary = reduced.problem, is_binary(reduced.problem)
    uses = np.bincount(problem.matrix.indices, minlength=problem.n_cols)
    is_penalty = (uses == 1) & ~binary & (problem.cost > 0) & (problem.lower == 0)
    if not is_penalty.any():
        return reduced
    entries = Entries(problem.matrix)
    choice, members = _choices(problem, entries, binary)
    penalty, own = is_penalty[entries.col], choice[entries.col]
    chosen = entries.reduce(np.maximum, own, -1)
    rows = free & (chosen >= 0) & ~entries.any(~penalty & (own != entries.spread(chosen)))
    for sign, side in ((1.0, problem.row_lower), (-1.0, problem.row_upper)):
        rows &= entries.sum(penalty & (sign * entries.a > 0)) == np.isfinite(side)
    at = np.flatnonzero(penalty & entries.spread(rows))
    if not len(at):
        return reduced

    row, cols, pivots = entries.row[at], entries.col[at], entries.a[at]
    options = Entries(members[chosen[row]])
    sides = np.where(pivots > 0, problem.row_lower[row], problem.row_upper[row])
    missing = options.spread(sides) - problem.matrix[options.spread(row), options.col]
    values = np.maximum(snapped(missing / options.spread(pivots)), 0.0)
    is_unfit = options.max(values) > problem.upper[cols]
    is_unfit |= problem.integer[cols] & options.any(values != np.round(values))
    rows[row[is_unfit]] = False
    step = _Penalties(cols[rows[row]], options.with_values(values)[rows[row]])
    changed = replace(problem, cost=problem.cost + problem.cost[step.cols] @ step.values)
    return reduced.without(
        rows, np.bincount(step.cols, minlength=problem.n_cols) > 0, changed, step
    )


def _choices(problem: Problem, entries: Entries, binary: Bools) -> tuple[Ints, csr_array]:
    """Per column, its row of those that set exactly one binary, or -1; and those rows."""
    side = problem.row_upper
    is_choice = (problem.row_lower == side) & (entries.lengths > 1)
    is_choice &= ~entries.any(~binary[entries.col] | (entries.a != entries.spread(side)))
    members, choice = problem.matrix[is_choice], np.full(problem.n_cols, -1)
    choice[members.indices] = Entries(members).row
    return choice, members
