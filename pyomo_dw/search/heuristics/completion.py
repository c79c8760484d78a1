"""The best continuous values for given integers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import Bools, Floats, Problem

_PASSES = 3


class Completion:
    """Builds that LP small: set-ups and SOS bits at zero shut off most weights and flows."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._rises, self._falls = (
            (problem.matrix > 0).astype(float),
            (problem.matrix < 0).astype(float),
        )

    def complete(self, x: Floats, run: Callable[[Solver], Outcome]) -> Floats | None:
        """`x` with its whole integers and the best values for the rest, if there are any."""
        lp, values, free = self._remaining(x)
        if free.any():
            solver = Solver(lp)
            if run(solver) is not Outcome.OPTIMAL or (solution := solver.values()) is None:
                return None
            values[free] = solution
        return values

    def _remaining(self, x: Floats) -> tuple[Problem, Floats, Bools]:
        """The LP over the columns that are still free, the others' values, and which are free."""
        problem = self._problem
        free = ~problem.integer
        values = np.where(free, 0.0, x)
        activity = problem.matrix @ values
        lower, upper = problem.row_lower - activity, problem.row_upper - activity
        for _ in range(_PASSES):
            # A row with no room left forces its terms to zero, if none of them can be negative.
            either_sign = free & (problem.lower != 0)
            signed = self._rises @ either_sign + self._falls @ either_sign
            capped = (upper == 0) & (signed + self._falls @ free == 0)
            floored = (lower == 0) & (signed + self._rises @ free == 0)
            free = free & (capped @ self._rises + floored @ self._falls == 0)
        cols = np.flatnonzero(free)
        lp = problem.restrict(np.arange(problem.n_rows), cols)
        return replace(lp, row_lower=lower, row_upper=upper), values, free
