"""What recognisers ask of a problem's rows, whatever factor each row is written with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem

NOISE = 1e-9  # what scaling a row or adding up demands may do to a quantity


def snapped(values: Floats) -> Floats:
    """The values, with those that are whole but for noise made whole."""
    whole = np.round(values)
    return np.where((values >= whole - NOISE) & (values <= whole + NOISE), whole, values)


def implied_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """The variables' bounds, tightened by the rows that have a single entry."""
    matrix, lower, upper = problem.matrix, problem.lower.copy(), problem.upper.copy()
    rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    entries = matrix.indptr[rows]
    sides = snapped(
        np.array([problem.row_lower[rows], problem.row_upper[rows]]) / matrix.data[entries]
    )
    sides = np.where(matrix.data[entries] > 0, sides, sides[::-1])
    np.maximum.at(lower, matrix.indices[entries], sides[0])
    np.minimum.at(upper, matrix.indices[entries], sides[1])
    whole = problem.integer
    lower[whole], upper[whole] = (
        np.ceil(lower[whole] - TOLERANCE),
        np.floor(upper[whole] + TOLERANCE),
    )
    return lower + 0.0, upper + 0.0


def entry_rows(matrix: csr_array) -> Ints:
    """Per stored entry: its row."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def per_row(operation: np.ufunc, values: np.ndarray, matrix: csr_array) -> np.ndarray:
    """Combine `values`, one per stored entry, over each row. An empty row gets zero."""
    filled = np.flatnonzero(np.diff(matrix.indptr))
    result = np.zeros(matrix.shape[0], dtype=values.dtype)
    result[filled] = operation.reduceat(values, matrix.indptr[filled])
    return result


def selection(cols: Ints, width: int) -> csr_array:
    """A row for each of the columns, with a one in it."""
    return csr_array((np.ones(len(cols)), cols, np.arange(len(cols) + 1)), shape=(len(cols), width))


def appended(problem: Problem, rows: csr_array, lower: Floats, upper: Floats) -> Problem:
    return replace(
        problem,
        matrix=vstack([problem.matrix, rows], format="csr"),
        row_lower=np.append(problem.row_lower, lower),
        row_upper=np.append(problem.row_upper, upper),
    )


class UnitRows:
    """Each row divided by its first entry. An attribute has an entry per row."""

    def __init__(self, problem: Problem) -> None:
        matrix = problem.matrix
        self.length: Ints = np.diff(matrix.indptr)
        self.scale: Floats = np.ones(problem.n_rows)
        self.scale[self.length > 0] = matrix.data[matrix.indptr[:-1][self.length > 0]]
        least, most = (per_row(op, matrix.data, matrix) for op in (np.minimum, np.maximum))
        self.plain: Bools = (least == most) & (self.length > 0)  # a sum of its variables
        smallest = per_row(np.minimum, np.abs(matrix.data), matrix)
        self.signed: Bools = (least == -most) & (smallest == most) & (most > 0)  # a difference
        sides = snapped(np.array([problem.row_lower, problem.row_upper]) / self.scale)
        self.lower, self.upper = np.where(self.scale > 0, sides, sides[::-1])

    @property
    def unit(self) -> Bools:
        return self.plain | self.signed
