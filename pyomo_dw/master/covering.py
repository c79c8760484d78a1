"""Demand rows that may be read as `>=` or as `=` without changing the optimum.

Take a row `sum(x) >= d` or `sum(x) == d` over integers that cost nothing to lower and that no
other row holds up. A surplus can then always be trimmed away. So the master uses `>=`, whose
prices have a sign and converge sooner, while propagation and branching assume `=`.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem


class DemandRows:
    """Describes the given rows of the problem; every attribute has an entry per such row."""

    def __init__(self, problem: Problem, rows: Ints) -> None:
        self._matrix = matrix = problem.matrix[rows]
        owner = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))

        def everywhere(holds: Bools) -> Bools:
            return np.bincount(owner[~holds], minlength=len(rows)) == 0

        self._unit = np.append(matrix.data, 1.0)[matrix.indptr[:-1]]
        counts = problem.integer & (problem.lower == 0)
        plain = everywhere((matrix.data == self._unit[owner]) & counts[matrix.indices])
        lower, upper, positive = problem.row_lower[rows], problem.row_upper[rows], self._unit > 0
        self._demand = np.where(positive, lower, upper) / self._unit
        lowerable = (problem.cost >= 0) & (_down_locks(problem) == 1)
        self._flexible = plain & everywhere(lowerable[matrix.indices]) & (self._demand > 0)
        self._flexible &= (self._demand == np.round(self._demand)) & (problem.nonlinear is None)

        from_below, from_above = self._flexible & positive, self._flexible & ~positive
        self.loose = np.where(from_above, -np.inf, lower), np.where(from_below, np.inf, upper)
        self.tight = np.where(from_above, upper, lower), np.where(from_below, lower, upper)
        self.at_most_one = plain & (np.where(positive, *self.tight[::-1]) / self._unit < 2 - 1e-6)

    def unmet(self, activity: Floats) -> Floats:
        """What each row can still take without a surplus; infinite for the other rows."""
        missing = self._demand * np.abs(self._unit) - np.abs(activity)
        return np.where(self._flexible, np.maximum(missing, 0.0), np.inf)

    def trim(self, x: Floats) -> None:
        """Take the surplus out of an integral `x`."""
        matrix = self._matrix
        surplus = np.round(matrix @ x / self._unit - np.where(self._flexible, self._demand, np.inf))
        for row in np.flatnonzero(surplus > 0):
            cols = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
            x[cols] -= np.diff(np.minimum(np.cumsum(x[cols]), surplus[row]), prepend=0.0)


def _down_locks(problem: Problem) -> Ints:
    """Per variable: the rows that lowering it might violate."""
    entries = problem.matrix.tocoo()
    side = np.where(
        entries.data > 0, problem.row_lower[entries.row], problem.row_upper[entries.row]
    )
    return np.bincount(entries.col[np.isfinite(side)], minlength=problem.n_cols)
