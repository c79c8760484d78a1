"""What the batch pricers of flow blocks share: reading the rows, and packing up the answers."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.structure.region import Layout, Region, ranges

NOISE = 1e-9  # what scaling a row or adding up demands may do to a quantity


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
    return lower, upper


def snapped(values: Floats) -> Floats:
    """The values, with those that are whole but for noise made whole."""
    whole = np.round(values)
    return np.where((values >= whole - NOISE) & (values <= whole + NOISE), whole, values)


def unit_rows(problem: Problem, kept: Bools) -> tuple[Ints, Ints, Floats, Floats] | None:
    """The kept equalities, scaled to entries of 1 and -1, if they can be.

    Returns each entry's row (counting the kept ones), column and sign, and each row's side.
    """
    matrix = problem.matrix
    sizes, first = np.diff(matrix.indptr)[kept], matrix.indptr[:-1][kept]
    entries, row = ranges(first, sizes), np.repeat(np.arange(len(sizes)), sizes)
    scale = np.abs(matrix.data[first])
    sign = matrix.data[entries] / scale[row]
    if (np.abs(sign) != 1).any():
        return None
    return row, matrix.indices[entries], sign, snapped(problem.row_lower[kept] / scale)


class Domains:
    """Per compact variable: what its block allows, rows with a single entry included."""

    def __init__(self, layout: Layout) -> None:
        self.lower, self.upper = np.zeros((2, len(layout.compact)))
        self.integer = np.zeros(len(layout.compact), dtype=bool)

    def record(self, span: slice, problem: Problem) -> None:
        self.lower[span], self.upper[span] = implied_bounds(problem)
        self.integer[span] = problem.integer


class Stack:
    """The variables of some parts, one part after another."""

    def __init__(self, domains: Domains, region: Region, parts: Ints) -> None:
        layout = region.layout
        sizes = layout.start[parts + 1] - layout.start[parts]
        variables = ranges(layout.start[parts], sizes)
        self.region, self.parts, self.first = region, parts, np.cumsum(sizes) - sizes
        self.owner = np.repeat(np.arange(len(parts)), sizes)
        self.compact = layout.compact[variables]
        self.lower = np.maximum(region.lower[variables], domains.lower[self.compact])
        self.upper = np.minimum(region.upper[variables], domains.upper[self.compact])
        self.integer = domains.integer[self.compact]

    def anywhere(self, holds: Bools) -> Bools:
        """Per part: whether it holds for one of its variables."""
        return np.logical_or.reduceat(holds, self.first)

    def fits(self, x: Floats) -> Bools:
        """Per part: whether `x` keeps to its bounds and is whole where it must be."""
        wrong = (x < self.lower - NOISE) | (x > self.upper + NOISE)
        return ~self.anywhere(wrong | (self.integer & (x != np.round(x))))

    def answers(self, bounds: Floats, x: Floats, width: int, work: float) -> Answers:
        """Given optima of relaxations: a part is settled if its own fits, or if there is none."""
        solved = np.isfinite(bounds) & self.fits(x)
        kept = np.flatnonzero((x != 0) & solved[self.owner])
        indptr = np.append(np.searchsorted(kept, self.first[solved]), len(kept))
        columns = csr_array((x[kept], self.compact[kept], indptr), shape=(len(indptr) - 1, width))
        return Answers(bounds, solved | (bounds == np.inf), columns, self.parts[solved], work)
