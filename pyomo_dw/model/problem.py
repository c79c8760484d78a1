"""A mixed-integer linear program as sparse arrays: all that pricing, master and search see."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Ints = NDArray[Any]  # of any width: SciPy's indices have 32 bits or 64
Bools = NDArray[np.bool_]

TOLERANCE = 1e-6  # on rows, bounds and integrality
# Allowances relative to a row's terms. A continuous value comes out of an LP. A whole one is
# exact, so that a big M or a large weight earns no more than its own last digit.
_COMPUTED, _EXACT = 1e-11, 1e-15


@dataclass(frozen=True, eq=False)
class NonlinearRows:
    """Rows that the matrix holds only as a pattern: ones, between infinite sides."""

    rows: Ints
    satisfied: Callable[[Floats], bool]  # given all columns, whether these rows hold


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `cost @ x + offset` with `row_lower <= matrix @ x <= row_upper`.

    Absent bounds are infinite. The matrix has sorted indices and no stored zeros.
    """

    cost: Floats
    matrix: csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    offset: float = 0.0
    nonlinear: NonlinearRows | None = None

    @property
    def n_rows(self) -> int:
        return len(self.row_lower)

    @property
    def n_cols(self) -> int:
        return len(self.cost)

    @cached_property
    def _magnitudes(self) -> csr_array:
        return abs(self.matrix)

    def objective(self, x: Floats) -> float:
        return float((self.cost * x).sum()) + self.offset  # `@` would wake BLAS's threads

    def is_feasible(self, x: Floats, tolerance: float = TOLERANCE) -> bool:
        """Whether `x` meets every bound, integrality condition and row."""
        if not np.isfinite(x).all():
            return False
        slack = tolerance + _COMPUTED * np.abs(x)
        if (x < self.lower - slack).any() or (x > self.upper + slack).any():
            return False
        if (np.abs(x - np.round(x))[self.integer] > TOLERANCE).any():
            return False
        if len(self.broken_rows(x, tolerance)):
            return False
        return self.nonlinear is None or self.nonlinear.satisfied(x)

    def broken_rows(self, x: Floats, tolerance: float = TOLERANCE) -> Ints:
        activity = self.matrix @ x
        excess = np.maximum(self.row_lower - activity, activity - self.row_upper)
        rows = np.flatnonzero(excess > tolerance)
        if not len(rows):
            return rows
        noise = self._magnitudes @ (np.abs(x) * np.where(self.integer, _EXACT, _COMPUTED))
        return rows[excess[rows] > tolerance + noise[rows]]

    def moved_rows(self, earlier: Problem) -> Ints | None:
        """The rows whose sides moved since `earlier`; None if more than sides and costs differ."""
        ours, theirs = (
            (p.lower, p.upper, p.integer, p.matrix.indptr, p.matrix.indices, p.matrix.data)
            for p in (self, earlier)
        )
        if self.nonlinear or earlier.nonlinear or not all(map(np.array_equal, ours, theirs)):
            return None
        is_moved = (self.row_lower != earlier.row_lower) | (self.row_upper != earlier.row_upper)
        return np.flatnonzero(is_moved)

    def restrict(self, rows: Ints, cols: Ints) -> Problem:
        """The linear problem on these rows and columns alone, in the order given."""
        matrix = self.matrix[rows][:, cols]
        matrix.sort_indices()
        return Problem(
            self.cost[cols],
            matrix,
            self.row_lower[rows],
            self.row_upper[rows],
            self.lower[cols],
            self.upper[cols],
            self.integer[cols],
        )
