"""A problem's rows as one-sided inequalities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.structure.rows import per_row


class Sides(NamedTuple):
    """Rows as `matrix @ x <= limit`; an equation gives two."""

    matrix: csr_array
    limit: Floats

    @staticmethod
    def of(problem: Problem) -> Sides:
        above, below = (
            np.flatnonzero(np.isfinite(s)) for s in (problem.row_upper, problem.row_lower)
        )
        return Sides(
            vstack([problem.matrix[above], -problem.matrix[below]], format="csr"),
            np.r_[problem.row_upper[above], -problem.row_lower[below]],
        )

    def entries(self, cols: Bools) -> Ints:
        return per_row(np.add, cols[self.matrix.indices].astype(int), self.matrix)

    def among(self, chosen: Bools) -> Sides:
        return Sides(self.matrix[np.flatnonzero(chosen)], self.limit[chosen])
