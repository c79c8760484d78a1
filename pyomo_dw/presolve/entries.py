"""A problem's matrix entry by entry, with the sums and extremes by row that presolve needs."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Bools, Floats, Ints

NOISE = 1e-13  # relative: what a few multiplications and sums may do to a number


class Entries:
    def __init__(self, matrix: csr_array) -> None:
        self.matrix, self.a, self.col = matrix, matrix.data, matrix.indices
        self.lengths = np.diff(matrix.indptr)
        self._filled = self.lengths > 0
        self._starts = matrix.indptr[:-1][self._filled]

    @cached_property
    def row(self) -> Ints:
        return self.spread(np.arange(len(self.lengths)))

    @cached_property
    def size(self) -> Floats:
        return np.abs(self.a)

    def spread(self, by_row: np.ndarray) -> np.ndarray:
        """A value per row, repeated for each of its entries."""
        return np.repeat(by_row, self.lengths)

    def reduce(self, operation: np.ufunc, values: np.ndarray, empty: float) -> np.ndarray:
        result = np.full(len(self.lengths), empty, dtype=values.dtype)
        if len(values):
            result[self._filled] = operation.reduceat(values, self._starts)
        return result

    def sum(self, values: Floats | Bools) -> Floats:
        return self.reduce(np.add, values.astype(float, copy=False), 0.0)

    def max(self, sizes: Floats) -> Floats:
        return self.reduce(np.maximum, sizes, 0.0)

    def min(self, sizes: Floats) -> Floats:
        return self.reduce(np.minimum, sizes, np.inf)

    def any(self, holds: Bools) -> Bools:
        return self.reduce(np.logical_or, holds, False)

    def highest(self, lower: Floats, upper: Floats) -> Floats:
        """Per entry: the most that its term can be within these bounds."""
        return self.a * np.where(self.a > 0, upper[self.col], lower[self.col])

    def with_values(self, values: Floats) -> csr_array:
        """A matrix with other values in the same places."""
        arrays = values, self.col.copy(), self.matrix.indptr.copy()  # SciPy sorts in place
        return csr_array(arrays, shape=self.matrix.shape)


def snapped(values: Floats) -> Floats:
    """The values, with those that are whole but for rounding noise made whole."""
    whole = np.round(values)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - whole) <= 2e-15 * np.abs(values), whole, values) + 0.0


def unified(*arrays: Floats) -> None:
    """Make equal, in place, the numbers that only rounding noise tells apart."""
    loose = [array != np.round(array) for array in arrays]
    sizes = np.unique(np.abs(np.hstack([a[where] for a, where in zip(arrays, loose, strict=True)])))
    leaders = sizes[np.diff(sizes, prepend=0.0) > 1e-15 * sizes]
    for array, where in zip(arrays, loose, strict=True):
        nearest = leaders[np.searchsorted(leaders, np.abs(array[where]), side="right") - 1]
        array[where] = np.copysign(nearest, array[where])
