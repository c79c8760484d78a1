"""A problem with rows and columns taken out, in the numbering of the user's, and the way back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Problem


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

    def compact(self) -> Problem:
        """The kept rows and columns alone."""
        if self.kept_rows.all() and self.kept_cols.all():
            return self.problem
        kept = np.flatnonzero(self.kept_rows), np.flatnonzero(self.kept_cols)
        return replace(self.problem.restrict(*kept), offset=self.problem.offset)
