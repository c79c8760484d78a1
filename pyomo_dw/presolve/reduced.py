"""A problem with rows and columns taken out, in the numbering of the user's, and the way back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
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
    open_rows: Bools  # kept with the user's own sides, on whose values no reduction rests
    steps: tuple[Step, ...] = ()

    @classmethod
    def untouched(cls, problem: Problem) -> Reduced:
        rows, cols = np.ones(problem.n_rows, dtype=bool), np.ones(problem.n_cols, dtype=bool)
        return cls(problem, problem, rows, cols, rows)

    def with_sides_of(self, problem: Problem) -> Reduced | None:
        """The same reductions of a problem that differs only in the sides of open rows, or None."""
        old, moved = self.original, problem.moved_rows(self.original)
        if moved is None or not self.open_rows[moved].all() or self.problem is old:
            return None
        has_same_costs = problem.offset == old.offset and np.array_equal(problem.cost, old.cost)
        if not (has_same_costs and np.array_equal(_senses(problem), _senses(old))):
            return None
        lower = np.where(self.open_rows, problem.row_lower, self.problem.row_lower)
        upper = np.where(self.open_rows, problem.row_upper, self.problem.row_upper)
        reduced = replace(self.problem, row_lower=lower, row_upper=upper)
        return replace(self, original=problem, problem=reduced)

    def without(
        self,
        rows: Bools | None = None,
        cols: Bools | None = None,
        changed: Problem | None = None,
        step: Step | None = None,
        closes: Ints | Bools | None = None,
    ) -> Reduced:
        """After a step that has `changed` the problem and needs these rows or columns no more.

        It `closes` the rows whose sides it has moved or drawn conclusions from; by default, all.
        """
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
        kept, open_rows = (self.kept_rows & ~rows, self.kept_cols & ~cols), self.open_rows & ~rows
        open_rows[slice(None) if closes is None else closes] = False
        return Reduced(self.original, problem, *kept, open_rows, steps)

    def compact(self) -> Problem:
        """The kept rows and columns alone."""
        return self._compact

    @cached_property
    def _compact(self) -> Problem:
        if self.kept_rows.all() and self.kept_cols.all():
            return self.problem
        kept = np.flatnonzero(self.kept_rows), np.flatnonzero(self.kept_cols)
        return replace(self.problem.restrict(*kept), offset=self.problem.offset)


def _senses(problem: Problem) -> Bools:
    lower, upper = problem.row_lower, problem.row_upper
    return np.array([np.isinf(lower), np.isinf(upper), lower == upper])
