"""Taking explicit slacks and defined totals out of a block, and putting them back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem


class Definitions:
    """A point `x` of `problem` stands for the point `mapping @ x + shift` of the block.

    Columns keep their numbers; a defined one is left as a binary that is fixed at zero.
    """

    def __init__(self, block: Problem, binary: Bools) -> None:
        self.problem, self._integer = block, block.integer
        self.is_defined: Bools = np.zeros(block.n_cols, dtype=bool)
        self.mapping, self.shift = eye_array(block.n_cols, format="csr"), np.zeros(block.n_cols)
        self._define(*self._slacks(binary))
        self._define(*self._totals(binary))

    def reduced(self, values: Floats) -> Floats:
        """Costs on the block's columns as costs on those of `problem`, but for a constant."""
        return self.mapping.T @ values if self.is_defined.any() else values

    def restored(self, points: csr_array, lower: Floats, upper: Floats) -> tuple[csr_array, Bools]:
        """The block's points, and which have their defined columns within these bounds."""
        if not self.is_defined.any():
            return points, np.ones(points.shape[0], dtype=bool)
        cols = np.flatnonzero(self.is_defined)
        values = (points @ self.mapping[cols].T).toarray() + self.shift[cols]
        fits = (values >= lower[cols] - TOLERANCE) & (values <= upper[cols] + TOLERANCE)
        fits &= ~self._integer[cols] | (np.abs(values - np.round(values)) <= TOLERANCE)
        found = csr_array(values)
        defined = csr_array((found.data, cols[found.indices], found.indptr), shape=points.shape)
        return points + defined, fits.all(axis=1)

    def _entries(self, binary: Bools) -> tuple[Ints, Ints, Floats]:
        """Those of the columns that are not binary, in equations."""
        problem, entries = self.problem, self.problem.matrix.tocoo()
        kept = (problem.row_lower == problem.row_upper)[entries.row] & ~binary[entries.col]
        return entries.row[kept], entries.col[kept], entries.data[kept]

    def _slacks(self, binary: Bools) -> tuple[Ints, Ints, Floats]:
        """Columns with no other row."""
        row, col, value = self._entries(binary)
        alone = np.flatnonzero(np.bincount(self.problem.matrix.indices)[col] == 1)
        chosen = alone[np.unique(row[alone], return_index=True)[1]]
        return row[chosen], col[chosen], value[chosen]

    def _totals(self, binary: Bools) -> tuple[Ints, Ints, Floats]:
        """Columns that equal a sum of binaries."""
        row, col, value = self._entries(binary)
        is_sum = (np.bincount(row)[row] == 1) & (np.diff(self.problem.matrix.indptr)[row] > 1)
        chosen = np.flatnonzero(is_sum)[np.unique(col[is_sum], return_index=True)[1]]
        return row[chosen], col[chosen], value[chosen]

    def _define(self, rows: Ints, cols: Ints, pivots: Floats) -> None:
        """Substitute the columns in all other rows. Their own rows take over their bounds."""
        if not len(rows):
            return
        old, is_own = self.problem, np.bincount(rows, minlength=self.problem.n_rows) > 0
        self.is_defined[cols] = True
        stays = diags_array(1.0 - self.is_defined)
        rest, terms = old.matrix @ stays, (old.matrix[rows] @ stays).tocoo()
        entries = -terms.data / pivots[terms.row], (cols[terms.row], terms.col)
        mapping = csr_array(stays + csr_array(entries, shape=stays.shape))
        shift = np.bincount(cols, old.row_upper[rows] / pivots, old.n_cols)
        matrix = diags_array(1.0 - is_own) @ old.matrix @ mapping + diags_array(1.0 * is_own) @ rest
        matrix = csr_array(matrix)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        sides = np.array([old.row_lower, old.row_upper]) - old.matrix @ shift
        bounds = np.array([old.lower, old.upper])
        sides[:, rows] = np.sort(old.row_upper[rows] - pivots * bounds[:, cols], axis=0)
        bounds[:, cols] = 0.0
        self.problem = replace(
            old,
            cost=mapping.T @ old.cost,
            matrix=matrix,
            row_lower=sides[0],
            row_upper=sides[1],
            lower=bounds[0],
            upper=bounds[1],
            integer=old.integer | self.is_defined,
        )
        self.mapping, self.shift = self.mapping @ mapping, self.mapping @ shift + self.shift
