"""A problem with rows and columns taken out, in the numbering of the user's, and the way back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Problem
from pyomo_dw.presolve.entries import Entries


class Step(Protocol):
    """One reduction. Both methods undo it in place."""

    def restore_values(self, x: Floats) -> None: ...

    def restore_prices(self, prices: Floats, linking: Bools) -> None: ...


@dataclass(frozen=True, eq=False)
class Reduced:
    """What is not kept is still there in `problem`, but has no entries and no cost."""

    original: Problem
    problem: Problem
    kept_rows: Bools
    kept_cols: Bools
    steps: tuple[Step, ...] = ()

    @classmethod
    def untouched(cls, problem: Problem) -> Reduced:
        return cls(problem, problem, np.ones(problem.n_rows, bool), np.ones(problem.n_cols, bool))

    def without(
        self,
        rows: Bools | None = None,
        cols: Bools | None = None,
        changed: Problem | None = None,
        step: Step | None = None,
    ) -> Reduced:
        """After a step that has `changed` the problem and needs these rows or columns no more."""
        problem = changed or self.problem
        rows = np.zeros(problem.n_rows, dtype=bool) if rows is None else rows
        cols = np.zeros(problem.n_cols, dtype=bool) if cols is None else cols
        if not (rows.any() or cols.any()) and (changed is None or step is not None):
            return self
        entries = Entries(problem.matrix)
        matrix = entries.with_values(entries.a * ~(entries.spread(rows) | cols[entries.col]))
        matrix.eliminate_zeros()
        problem = replace(
            problem,
            cost=np.where(cols, 0.0, problem.cost),
            matrix=matrix,
            row_lower=np.where(rows, -np.inf, problem.row_lower),
            row_upper=np.where(rows, np.inf, problem.row_upper),
        )
        steps = self.steps if step is None else (*self.steps, step)
        return Reduced(
            self.original, problem, self.kept_rows & ~rows, self.kept_cols & ~cols, steps
        )

    def compact(self) -> Problem:
        """The kept rows and columns alone."""
        if self.kept_rows.all() and self.kept_cols.all():
            return self.problem
        kept = np.flatnonzero(self.kept_rows), np.flatnonzero(self.kept_cols)
        return replace(self.problem.restrict(*kept), offset=self.problem.offset)
